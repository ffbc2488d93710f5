"""The result of a run, its summaries and its plots."""
