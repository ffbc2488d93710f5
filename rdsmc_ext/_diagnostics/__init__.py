"""Cross-checks, and the verdict on a run."""
