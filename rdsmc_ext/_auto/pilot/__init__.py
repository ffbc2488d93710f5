"""Finds where a target's mass is, and fits a reference to it. Start at pilot.py."""
