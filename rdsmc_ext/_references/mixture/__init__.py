"""The Gaussian mixture reference, and how it is fitted."""
