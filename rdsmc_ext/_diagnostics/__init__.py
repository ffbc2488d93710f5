"""Turns the numbers of a finished run into checks and a verdict. It runs no sampler."""
