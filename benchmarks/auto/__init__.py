"""Whole runs with no settings: accuracy, verdicts and time."""
