"""Annealed importance sampling (Neal 2001) and tempered SMC (Del Moral, Doucet and Jasra 2006)."""
