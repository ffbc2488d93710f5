"""Reverse Diffusion SMC."""
