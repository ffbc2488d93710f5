"""What is learnt about a target before the run: where its mass is, and a reference."""
