"""Counts and resources of the CUDA kernels, which need no GPU."""
