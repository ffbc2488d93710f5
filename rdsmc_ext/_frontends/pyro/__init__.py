"""Models written in Pyro."""
