"""The arguments with which samplers call the kernels: where chains start, and how they move.

Chains work in a standardised point e. With z = centre + spread e, they anneal from N(0, I) toward
N(0, I) h(e), where

    without a mixture     h = target(z) exp(tilt . e)
    with a mixture r      h = target(u) / r(u), and u is z in the component's own coordinates

So the mean AIS weight estimates the mean of h under N(0, I).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch

from .._target.transport import Transport
from .gaussians import Gaussians

Tensor = torch.Tensor


def _rows_of(value: Any, rows: Tensor) -> Any:
    """These rows of a value that has one for each particle. Any other value is shared by all."""
    by_particle = isinstance(value, Tensor) and value.dim() == 2 and len(value) > 1
    return value[rows] if by_particle else value


@dataclass(frozen=True)
class InnerProposal:
    """The Gaussian that each particle's chains start from, which also defines their h.

    Tensors broadcast to (particles, d), or to (particles, 1) for `spread` and `component`.
    """

    particles: int
    centre: Tensor | None = None
    spread: Tensor | float = 1.0
    tilt: Tensor | None = None
    mixture: Gaussians | None = None
    component: Tensor | None = None
    transport: Transport | None = None  # applied after the mixture, and compiled with the target
    first_particle: int = 0  # the number of the first, which keys the random streams

    def rows(self, rows: Tensor, first_particle: int) -> InnerProposal:
        """The proposal for these particles, which may repeat."""
        return replace(
            self,
            particles=len(rows),
            centre=_rows_of(self.centre, rows),
            spread=_rows_of(self.spread, rows),
            tilt=_rows_of(self.tilt, rows),
            component=_rows_of(self.component, rows),
            first_particle=first_particle,
        )


@dataclass(frozen=True)
class Moves:
    """HMC moves in units of e. With one leapfrog step, a move is MALA."""

    step: Tensor | float  # it broadcasts to (particles, d)
    leapfrogs: int = 1
    jitter: float = 0.0  # each move shrinks its step by a uniform fraction of at most this
    short_steps: float = 0.0  # this share of the moves shrinks it further, by up to ten times

    def rows(self, rows: Tensor) -> Moves:
        return replace(self, step=_rows_of(self.step, rows))


@dataclass(frozen=True)
class AnnealingPath:
    """The densities N(0, I) h^beta that AIS passes through, and the moves that it makes on each."""

    levels: int = 1
    moves_per_level: int = 0
    moves: Moves = Moves(0.0)
    beta_from: float = 0.0
    beta_to: float = 1.0
    eased: bool = False  # beta follows a smoothstep, with short steps at both ends, and not a line

    @property
    def evaluations(self) -> int:
        """How often one chain evaluates the target."""
        return 1 + self.levels * self.moves_per_level * self.moves.leapfrogs

    def reversed(self) -> AnnealingPath:
        return replace(self, beta_from=self.beta_to, beta_to=self.beta_from)


NO_MOVES = AnnealingPath()  # along this path, AIS is plain importance sampling
