"""What a reference is: a density near the target, made of weighted maps from N(0, I)."""
