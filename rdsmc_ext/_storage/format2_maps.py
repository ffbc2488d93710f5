"""The triangular maps of format 2, which today's `Triangular` cannot express.

A stored result's reference can be sampled from again, so these stay a working transport. Block by
block, x = shift + scale (offset + mixing y). Each coordinate may depend on a few parents of its own,
besides the "hubs", which is that format's name for the scale hyperparameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from .trees import storable

Tensor = torch.Tensor

_KNOTS = (-3.0, -1.5, 0.0, 1.5, 3.0)  # in standard deviations of a hub


@dataclass(frozen=True)
class Features:
    """Regressors that a whole block shares, (B, F), and those of each coordinate, (B, n, P)."""

    shared: Tensor
    own: list[Tensor]

    def times(self, weights: Tensor) -> Tensor:
        """(B, n), for weights (n, F + the sum of P)."""
        if not self.own:
            return self.shared @ weights.T
        shared, *own = weights.split([self.shared.shape[1], *(t.shape[2] for t in self.own)], 1)
        total = self.shared @ shared.T
        for features, part in zip(self.own, own, strict=True):
            total = total + (features * part).sum(2)
        return total


Regressors = tuple[Features, Features, Features]  # of the shift, the offset and the log scale


@storable("Format2Block")
@dataclass(frozen=True, eq=False)
class Format2Block:
    """n coordinates that are independent given the earlier ones, or else share a `mixing`."""

    parents: Tensor  # (n, P) places in the map's order
    present: Tensor  # (n, P): 0 where a coordinate has fewer parents, else 1
    leading: int  # so many of the first coordinates are parents of all
    curved: bool  # whether the offset is quadratic in the parents
    shift: Tensor  # these three hold a row of weights for each coordinate
    offset: Tensor
    log_scale: Tensor
    mixing: Tensor | None
    log_det: Tensor  # of the mixing


@storable("Format2Triangular")
@dataclass(frozen=True, eq=False)
class Format2Triangular:
    order: Tensor  # the target's coordinates, hubs first
    hubs: int
    centre: Tensor  # these two standardise the coordinates, in the map's order
    spread: Tensor
    blocks: list[Format2Block]

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x = y[:, :0]
        log_det = y.new_zeros(len(y))
        for block, z in zip(self.blocks, self.split(y), strict=True):
            shift, offset, log_scale = self.conditional(block, x)
            mixed = z if block.mixing is None else z @ block.mixing.T
            x = torch.cat([x, shift + log_scale.exp() * (offset + mixed)], 1)
            log_det = log_det + log_scale.sum(1) + block.log_det
        return x[:, self.order.argsort()], log_det

    def inverse(self, x: Tensor) -> Tensor:
        x = x[:, self.order]
        parts = []
        for block, own in zip(self.blocks, self.split(x), strict=True):
            shift, offset, log_scale = self.conditional(block, x)
            z = (own - shift) * (-log_scale).exp() - offset
            parts.append(z if block.mixing is None else torch.linalg.solve(block.mixing, z.T).T)
        return torch.cat(parts, 1)

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y = self.inverse(x)
        return y, self.forward(y)[1]

    def kinds(self) -> list[str]:
        return ["triangular"]

    def scale_coordinates(self) -> list[int]:
        return self.order[: self.hubs].tolist()

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.split([len(block.parents) for block in self.blocks], -1)

    def features(self, block: Format2Block, x: Tensor) -> Regressors:
        """From the earlier coordinates."""
        if not (block.leading or block.parents.shape[1]):
            return (Features(x.new_ones(len(x), 1), []),) * 3
        first = slice(block.leading)
        leading = (x[:, first] - self.centre[first]) / self.spread[first]
        linear = torch.cat([x.new_ones(len(x), 1), leading], 1)
        hubs = leading[:, : self.hubs]
        bounded = hubs * (4 + hubs.square()).rsqrt()
        # Like natural splines, these are linear far out, as the log of a scale is.
        hinges = (1 + (hubs[:, :, None] - x.new_tensor(_KNOTS)).square()).sqrt()
        pairs = torch.triu_indices(hubs.shape[1], block.leading, 1, device=x.device)
        pairs = pairs[:, pairs[1] < 2 * self.hubs + 2]
        products = bounded[:, pairs[0]] * leading[:, pairs[1]]
        smooth = torch.cat([linear[:, : 1 + self.hubs], hinges.flatten(1), products], 1)
        if not block.parents.shape[1]:
            return Features(linear, []), Features(smooth, []), Features(smooth, [])
        places = block.parents
        parents = (x[:, places] - self.centre[places]) * (block.present / self.spread[places])
        varying = [parents * hub[:, None, None] for hub in bounded.unbind(1)]
        if not block.curved:
            return Features(linear, [parents]), Features(smooth, varying), Features(smooth, [])
        return (
            Features(linear, [parents]),
            Features(smooth, [*varying, parents.square()]),
            Features(smooth, [parents]),
        )

    def conditional(self, block: Format2Block, x: Tensor) -> Iterator[Tensor]:
        """The block's shift, offset and log scale."""
        tables = block.shift, block.offset, block.log_scale
        return map(Features.times, self.features(block, x), tables)
