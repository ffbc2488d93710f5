"""References: distributions near the target, as weighted maps from N(0, I)."""
