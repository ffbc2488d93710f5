"""NumPy likelihoods with their priors."""
