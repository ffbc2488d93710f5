"""Where a launch's chains ended in a map's coordinates, which is where its kernel has to be right.

The run's samples will not do. Those of another mode can lie where the map is too steep for any dtype.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from .outcome import Outcome
from .problem import Problem

Tensor = torch.Tensor

_KEPT = 128


class MappedChains(NamedTuple):
    problem: Problem
    picks: Tensor
    log_weights: Tensor

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome) -> MappedChains:
        """Some of them, evenly spread."""
        some = slice(None, None, -(-problem.particles // _KEPT))
        return cls(problem.only(some), outcome.pick[some].clone(), outcome.log_mean[some].clone())

    def points(self) -> Tensor:
        """Those of the heavier half, since a draw with no weight may lie anywhere."""
        problem = self.problem.to(self.picks.device)
        assert problem.reference is not None and problem.label is not None
        z = self.picks.double() * problem.spread + (0 if problem.centre is None else problem.centre)
        y = problem.reference.from_white(problem.label.expand(len(z), 1)[:, 0].long(), z)
        weights = self.log_weights
        return y[(weights >= weights.nanmedian()) & weights.isfinite()]
