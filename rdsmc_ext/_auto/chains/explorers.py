"""HMC chains that each adapt a diagonal metric of their own, which find where the mass is.

They are never resampled by weight, so a small mode survives. They are chains and not optimisers,
since a high point may hold no mass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from ..._kernels.inner import Moves
from ..findings import PilotRun

Tensor = torch.Tensor

SHORT_TRAJECTORY = 5  # leapfrog steps
FAST_FORGETTING = 0.35  # the metric then follows the last three points, as a descending chain needs


@dataclass(frozen=True)
class Chains:
    """A set of chains, with a row for each. All but `x` and `value` describe its last run of moves."""

    x: Tensor
    value: Tensor  # the log density at x
    rise: Tensor  # of that value
    width: Tensor  # (B, d): how far the density is flat around it
    centre: Tensor  # its mean position
    spread: Tensor  # its mean absolute deviation from that

    @property
    def log_mass(self) -> Tensor:
        """A rough measure of the mass around each chain."""
        return self.value + self.width.log().sum(1)

    @property
    def log_mass_bound(self) -> Tensor:
        """An upper bound on the mass of the region that each chain has been moving in.

        That is the mean log density plus the entropy. No law with a given mean absolute deviation has
        more entropy than Laplace's. A chain's running deviation is about half of the true one.
        """
        return self.value + (4 * math.e * self.spread.maximum(self.width)).log().sum(1)

    def among(self, others: Chains) -> Tensor:
        """Whether each is also one of those."""
        return torch.isin(self.value + self.x.sum(1), others.value + others.x.sum(1))

    @classmethod
    def together(cls, parts: list[Chains]) -> Chains:
        return sum(parts[1:], parts[0])

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> Chains:
        if isinstance(rows, Tensor) and rows.dtype == torch.bool:  # one wait on a GPU, not six
            rows = rows.nonzero()[:, 0]
        return Chains(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: Chains) -> Chains:
        return Chains(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))


def start_at(run: PilotRun, x: Tensor, length: Tensor) -> Chains:
    """Chains at those of these points that are in the support.

    Their first trajectory goes no further than about `length`, and less where the slope is steep.
    """
    value, gradient, _ = run.kernels.evaluate(x)
    steep = (length * gradient).abs().amax(1, keepdim=True).rsqrt()
    width = (length * steep.clamp(max=1) / SHORT_TRAJECTORY).expand_as(x)
    return Chains(x, value, 0 * value, width, x, width)[value.isfinite()]


def explore(
    run: PilotRun,
    chains: Chains,
    moves: int,
    leapfrogs: int = SHORT_TRAJECTORY,
    forgetting: float = FAST_FORGETTING,
    beta: float = 1.0,
) -> Chains:
    """Makes so many moves on target^beta, in one launch. csrc/kernels/warmup.h has the adaptation."""
    widths = (chains.width * beta**-0.5).clone(memory_format=torch.contiguous_format)
    acceptance = 0.6
    if run.density.gradient_free:  # a trajectory is then no better than one step
        moves *= leapfrogs
        leapfrogs = 1
        acceptance = 0.4
    outcome = run.kernels.adaptive_hmc(
        chains.x, Moves(widths, leapfrogs, jitter=0.5), moves, beta, acceptance, forgetting
    )
    x = outcome.pick.double()
    value = outcome.pick_log_h
    centre, spread, *_, width = outcome.moments
    run.findings.note(x, value)
    width = width * (beta * outcome.pick_step).sqrt()
    return Chains(x, value, value - chains.value, width, centre, spread)
