"""A sparse triangular map, for latent values on a chain or a graph (Vecchia 1988).

Level by level, each coordinate is its own input plus a weighted sum of a few parents from earlier
levels. On a chain, that is Lévy's construction of a Brownian path from coarse to fine. The weights are
smooth functions of the scale hyperparameters, if there are any. Those pass through unchanged, and so
does every volume.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch

from .._storage.trees import storable
from .._target.transport import Transport

Tensor = torch.Tensor


@storable("Level")
@dataclass(frozen=True, eq=False)
class Level:
    parents: Tensor  # (n, m), as places in the map's order
    weights: Tensor  # (n, m, features)


@storable("Sparse")
@dataclass(frozen=True, eq=False)
class Sparse(Transport):
    order: Tensor  # the hyperparameters, any others without parents, and then each level's own
    centre: Tensor  # in that order. A parent counts by its distance from there
    spread: Tensor  # of the hyperparameters
    levels: list[Level]

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each point is a column here, so that torch gathers whole rows."""
        x, *inputs = self._split(y.T[self.order] - self.centre[:, None])
        features = self.features(x)
        for level, own in zip(self.levels, inputs, strict=True):
            x = torch.cat([x, own + _pull(level, features, x)])
        return (x + self.centre[:, None])[self.order.argsort()].T, y.new_zeros(len(y))

    def inverse(self, x: Tensor) -> Tensor:
        x = x.T[self.order] - self.centre[:, None]
        features = self.features(x)
        roots, *rest = self._split(x)
        inputs = [
            own - _pull(level, features, x) for level, own in zip(self.levels, rest, strict=True)
        ]
        return (torch.cat([roots, *inputs]) + self.centre[:, None])[self.order.argsort()].T

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.inverse(x), x.new_zeros(len(x))

    def features(self, offsets: Tensor) -> Tensor:
        """From offsets (d, B) in the map's order. They are bounded, as the weights should be."""
        if not len(self.spread):
            return offsets.new_ones(1, 1)
        standard = offsets[: len(self.spread)] / self.spread[:, None]
        bounded = standard * (9 + standard.square()).rsqrt()
        return torch.cat([offsets.new_ones(1, offsets.shape[1]), bounded, bounded.square()])

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        sizes = [len(level.parents) for level in self.levels]
        return values.split([len(values) - sum(sizes), *sizes])


def _pull(level: Level, features: Tensor, x: Tensor) -> Tensor:
    return (level.weights @ features * x[level.parents]).sum(1)
