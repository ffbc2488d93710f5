"""A triangular transport with polynomial conditional means, for curved targets."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch

from .._storage.trees import storable
from .._target.transport import Transport

Tensor = torch.Tensor

POWER_RANGE = 4.5  # deviations, beyond which the powers stop growing


def powers_of(s: Tensor) -> Tensor:
    """(B, d, 3): each coordinate, its square and its cube."""
    near = s.clamp(-POWER_RANGE, POWER_RANGE)
    return torch.stack([s, near * near, near * near * near], -1)


@storable("Polynomial")
@dataclass(frozen=True, eq=False)
class Polynomial(Transport):
    """In this order, each standardised coordinate is a cubic in the earlier ones plus noise.

    The log scale of the noise is linear in them and in their absolute values. So is its mean, in
    units of that scale, which thus vanishes down a neck. Column j of a table holds coordinate j's terms.
    """

    order: Tensor
    centre: Tensor
    scale: Tensor
    means: Tensor  # (1 + 3 d, d)
    log_scales: Tensor  # (1 + d, d)
    bends: Tensor  # (d, d): the log scales' terms in the absolute values
    offsets: Tensor  # (1 + 2 d, d): the constant, the linear terms, and those too

    @functools.cached_property
    def _noise(self) -> Tensor:
        """(1 + 2 d, 2 d): the terms of the log scales and the offsets, side by side."""
        return torch.cat([torch.cat([self.log_scales, self.bends]), self.offsets], 1)

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        dim = len(self.order)
        columns = []
        mean = self.means[:1]
        noise = self._noise[:1]
        for j in range(dim):
            s = mean[:, j] + noise[:, j].exp() * (noise[:, dim + j] + y[:, j])
            near = s.clamp(-POWER_RANGE, POWER_RANGE)
            mean = mean.addmm(powers_of(s), self.means[1 + 3 * j : 4 + 3 * j])
            noise = noise.addmm(torch.stack([near, near.abs()], 1), self._noise[1 + j :: dim])
            columns.append(s)
        x = self.centre + self.scale * torch.stack(columns, 1)[:, self.order.argsort()]
        return x, noise[:, :dim].sum(1) + self.scale.log().sum()

    def inverse(self, x: Tensor) -> Tensor:
        return self.pull_back(x)[0]

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """y, and the forward map's log determinant there, without its loop."""
        s = ((x - self.centre) / self.scale)[:, self.order]
        mean = self.means[0] + powers_of(s).flatten(1) @ self.means[1:]
        near = s.clamp(-POWER_RANGE, POWER_RANGE)
        noise = self._noise[0] + torch.cat([near, near.abs()], 1) @ self._noise[1:]
        log_scale, offset = noise.chunk(2, 1)
        return (s - mean) / log_scale.exp() - offset, log_scale.sum(1) + self.scale.log().sum()
