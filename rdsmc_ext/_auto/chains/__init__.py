"""The pilot's HMC chains."""
