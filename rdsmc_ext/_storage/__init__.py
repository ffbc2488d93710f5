"""Files, checkpoints and their migrations."""
