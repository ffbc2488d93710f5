"""Turns named parameters, priors and other libraries' models into targets. Start at interface.py."""
