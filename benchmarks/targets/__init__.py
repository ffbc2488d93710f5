"""Densities with known answers, and the scripts that computed some of those answers."""
