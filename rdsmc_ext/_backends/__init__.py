"""The inner annealing loop: fused, stepwise and eager, behind one narrow interface."""
