"""The thin layer: the samplers themselves, given kernels and settings. Start at rdsmc.py."""
