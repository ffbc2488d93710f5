"""Results: reading them, plotting them and keeping them."""
