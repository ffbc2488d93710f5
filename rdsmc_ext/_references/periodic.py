"""A transport that turns periodic coordinates, so that a mode on the seam becomes whole."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .._storage.trees import storable

Tensor = torch.Tensor


@storable
@dataclass(frozen=True, eq=False)
class Turn:
    """Each coordinate is the probit of a place on a circle, which moves by a fraction of a turn."""

    turns: Tensor  # (d,)

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x = _turned(y, self.turns)
        return x, (x.square() - y.square()).sum(1) / 2  # it keeps the standard normal

    def inverse(self, x: Tensor) -> Tensor:
        return _turned(x, -self.turns)


def _turned(z: Tensor, turns: Tensor) -> Tensor:
    place = ((torch.special.ndtr(z) + turns) % 1).clamp(2**-53, 1 - 2**-53)
    return torch.where(turns == 0, z, torch.special.ndtri(place))


def fit_turn(x: Tensor, weights: Tensor, periodic: list[int]) -> Turn:
    """Brings each circular mean to the middle, if the points lean enough to have one."""
    angle, turns = 2 * math.pi * torch.special.ndtr(x[:, periodic]), torch.zeros_like(x[0])
    sine, cosine = weights @ angle.sin(), weights @ angle.cos()
    turns[periodic] = (torch.atan2(sine, cosine) / (2 * math.pi) - 0.5) * (sine.hypot(cosine) > 0.3)
    return Turn(turns)
