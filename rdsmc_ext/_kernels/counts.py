"""Counts of the target's evaluations, and of what went wrong in them."""

from __future__ import annotations

import torch
from torch.nn.functional import pad

from .._messages import TargetError, show
from .mapped_chains import MappedChains
from .outcome import INFINITE_VALUES, NAN_VALUES, Outcome
from .problem import Problem

Tensor = torch.Tensor


class Counts:
    def __init__(self, dim: int, device: torch.device) -> None:
        self.calls = 0
        self.watching = False  # whether faults count. The pilot goes where the sampler never will
        # Over the chains' first draws: their number, NaN values, bad gradients and infinities.
        self.faults = torch.zeros(4, dtype=torch.float64, device=device)
        self.witness = self.faults.new_zeros(dim)  # a point with the worst kind of fault
        # By each transport's id, some chains of the last launch that ran through it and counts.
        self.mapped: dict[int, MappedChains] = {}
        self.excess = self.faults.new_zeros(())  # of log h over the rejection estimator's bound

    @property
    def nan_at(self) -> Tensor:
        """One point (1, d) at which the log density was NaN, or none if it never was."""
        return self.witness[None][: int(self.faults[1] > 0)]

    def note_faults(self, problem: Problem, outcome: Outcome) -> None:
        if (transport := problem.transport) is not None:
            self.mapped[id(transport)] = MappedChains.of(problem, outcome)
        counts = outcome.table[:, NAN_VALUES : INFINITE_VALUES + 1]
        nan, _, infinite = counts.sign().unbind(1)
        rank, row = nan.add(infinite, alpha=2).max(0, keepdim=True)
        _, seen_nan, _, seen_infinite = self.faults.sign()
        point = outcome.witness[row].double()
        point = point if transport is None else transport.forward(point)[0]
        self.witness = point[0].where(rank > seen_nan.add(seen_infinite, alpha=2), self.witness)
        drawn = len(counts) * outcome.chains
        self.faults = self.faults + pad(counts.sum(0, dtype=torch.float64), (1, 0), value=drawn)


def infinite_at(point: Tensor) -> TargetError:
    return TargetError(
        f"The log density is plus infinity at x = {show(point)}, so it may be improper. Check its "
        "sign, and write it so that it cannot overflow (logsigmoid, logsumexp)."
    )
