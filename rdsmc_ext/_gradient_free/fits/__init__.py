"""Fits of references that use weighted points alone."""
