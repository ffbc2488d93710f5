"""Fills in each method's settings from what the pilot found."""
