"""Adaptive importance sampling, for likelihoods that have no gradient or are costly to call."""
