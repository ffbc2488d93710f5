"""Priors, and models from other libraries."""
