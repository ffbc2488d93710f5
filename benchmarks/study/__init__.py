"""The experiments of Wu et al. (2025), beside their published figures."""
