"""NumPy likelihoods, counted in calls."""
