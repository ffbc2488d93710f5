"""What is learnt apart from the final run, to check it against. None means not measured."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch

from .._smc.draws import ReversePaths
from .._storage.trees import storable
from .overlap import unreached

Tensor = torch.Tensor


@storable("CrossChecks")
@dataclass(frozen=True)
class CrossChecks:
    # For draws that the final run never saw: the log weight of a path that ends there, and how
    # much of the mass each stands for.
    reverse_log_weights: Tensor | None = None
    reverse_masses: Tensor | None = None
    paths: int = 0  # how many the run draws forward
    pooled: ReversePaths | None = None  # the same reverse paths, where the estimate takes them in
    r_hat: float | None = None
    drift: float | None = None
    other_log_z: float | None = None  # an estimate by another method
    other_se: float = 0.0
    least_log_z: float | None = None  # from the mass around the highest point seen, or in any mode
    too_many_modes: bool = False  # there are more modes than a reference can hold
    scale: float = 1.0  # the size of the points that the user vouched for
    smallest_peak: float | None = None  # as a share of the prior, or of the mass found
    finished: bool = True  # the pilot came to its end before the calls did
    pilot_failed: bool = False
    refit: bool = False  # the pilot began from an earlier result, and searched no further
    bridged: bool = False  # the draws already hold those of chains

    @property
    def two_way(self) -> bool:
        return self.bridged or self.pooled is not None

    @functools.cached_property
    def reverse(self) -> np.ndarray | None:
        """The reverse paths' log weights and masses, on the host."""
        if self.reverse_log_weights is None or self.reverse_masses is None:
            return None
        return torch.stack([self.reverse_log_weights, self.reverse_masses]).cpu().numpy()

    def unreached(self, log_z: float, batches: int = 1) -> float:
        if self.reverse is None:
            return 0.0
        return unreached(self.reverse[0] - log_z, self.reverse[1], self.paths * batches)


def smallest_found(draws: float) -> float:
    """The share of a region that so many draws miss once in a hundred times."""
    return min(1, math.log(100) / draws)
