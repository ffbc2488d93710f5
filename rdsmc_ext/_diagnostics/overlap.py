"""How well annealing in the two directions meets, from the reverse paths' weights."""

from __future__ import annotations

import numpy as np


def overlap(log_ratios: np.ndarray, masses: np.ndarray) -> float:
    """The overlap of the two directions, from the reverse paths' log(w / Z): 1 if they are alike, 0
    if apart.
    """
    return float(2 * masses @ (1 / (1 + np.exp(log_ratios.clip(max=600)))))


def unreached(log_ratios: np.ndarray, masses: np.ndarray, paths: float) -> float:
    """The share of the mass that lies at weights too large for so many forward paths to reach."""
    return float(masses @ (1 / (1 + paths * np.exp(-log_ratios.clip(min=-600)))))
