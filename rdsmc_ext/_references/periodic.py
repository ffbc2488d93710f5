"""A transport that turns periodic coordinates, so that a mode on the seam becomes whole."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from .._storage.trees import storable
from .._target.transport import Transport

Tensor = torch.Tensor


@storable("Turn")
@dataclass(frozen=True, eq=False)
class Turn(Transport):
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
