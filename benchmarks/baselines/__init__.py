"""Other implementations, for the ratios."""
