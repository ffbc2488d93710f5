"""The inner loops, which samplers call by name through `Kernels` in interface.py."""
