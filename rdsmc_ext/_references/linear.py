"""Affine transports."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from .._storage.trees import storable
from .._target.transport import Transport

Tensor = torch.Tensor


@storable("Linear")
@dataclass(frozen=True, eq=False)
class Linear(Transport):
    """x = centre + y basis."""

    centre: Tensor
    basis: Tensor
    turn: Tensor  # its inverse
    log_det: Tensor

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.centre + y @ self.basis, self.log_det.expand(len(y))

    def inverse(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self.turn

    def kinds(self) -> list[str]:
        return []  # it only turns the axes for another map


@storable("Stretch")
@dataclass(frozen=True, eq=False)
class Stretch(Transport):
    """Multiplies lengths along one axis by a factor."""

    axis: Tensor  # a unit vector
    factor: Tensor

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._by(self.factor, y), self.factor.log().expand(len(y))

    def inverse(self, x: Tensor) -> Tensor:
        return self._by(1 / self.factor, x)

    def kinds(self) -> list[str]:
        return []  # it only completes another map

    def _by(self, factor: Tensor, x: Tensor) -> Tensor:
        return x + (x @ self.axis * (factor - 1))[:, None] * self.axis
