"""Turns torch and TorchScript code into one batched `Density`."""
