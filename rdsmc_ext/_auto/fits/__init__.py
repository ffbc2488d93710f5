"""Fits of references that use the target's gradient."""
