"""Markov chain moves and their step sizes."""
