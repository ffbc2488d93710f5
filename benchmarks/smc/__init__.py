"""The samplers themselves, and measures of a weighted sample."""
