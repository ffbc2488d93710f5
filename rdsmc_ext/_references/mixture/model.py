"""A mixture of Gaussians as a reference: each bijection is affine."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from ..._backends.gaussians import Gaussians
from ..._backends.problem import Problem
from ..._storage.trees import storable

Tensor = torch.Tensor


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Gaussians):
    """Shape k in size j has the label k J + j."""

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def cost(self) -> float:
        return 2 * self.colour.numel() + 100 * len(self.means)

    @property
    def label_log_weights(self) -> Tensor:
        return self.log_weights.flatten()

    @property
    def transport(self) -> None:
        return None

    def shape_of(self, label: Tensor) -> Tensor:
        return label // len(self.radii)

    def place(self, label: Tensor, z: Tensor) -> Tensor:
        return self.from_white(self.shape_of(label), self._radius_of(label) * z.double())

    def locate(self, label: Tensor, x: Tensor) -> Tensor:
        return self.to_white(self.shape_of(label), x) / self._radius_of(label)

    def pose(
        self, problem: Problem, label: Tensor, centre: Tensor | None = None, spread: float = 1.0
    ) -> Problem:
        radius = self._radius_of(label)
        return replace(
            problem,
            reference=self,
            label=self.shape_of(label)[:, None],
            centre=None if centre is None else radius * centre,
            spread=radius * spread,
        )

    def _radius_of(self, label: Tensor) -> Tensor:
        return self.radii[label % len(self.radii), None]
