"""Models written in JAX, NumPyro or PyMC, run in torch ops so that they compile like any other."""
