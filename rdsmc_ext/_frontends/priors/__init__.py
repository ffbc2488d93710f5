"""Priors as densities of unconstrained coordinates, exact to the edge of their support."""
