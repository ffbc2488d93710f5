"""A host emulator of CUDA: it runs the real kernel source, and stands in for the driver."""
