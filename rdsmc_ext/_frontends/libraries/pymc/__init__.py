"""PyMC models as targets."""
