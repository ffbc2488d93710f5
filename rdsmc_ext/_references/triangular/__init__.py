"""A triangular transport for hierarchies, latent series and dense Gaussians."""
