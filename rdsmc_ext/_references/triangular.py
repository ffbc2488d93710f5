"""A Knothe-Rosenblatt map whose conditionals are Gaussian, for hierarchies.

Block by block, x = shift + scale (offset + y). The shift is linear in earlier coordinates. The log
scale and the offset are linear in smooth features of the scale hyperparameters. So a coordinate can
follow its group's mean exactly while its spread shrinks to nothing, which is the partial non-centring
of Papaspiliopoulos, Roberts and Sköld (2007).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch

from .._storage.trees import storable
from .._target.transport import Transport

Tensor = torch.Tensor

_KNOTS = (-3.0, -1.5, 0.0, 1.5, 3.0)  # in standard deviations of a hyperparameter


@storable("Block")
@dataclass(frozen=True, eq=False)
class Block:
    """Coordinates that are independent given the first `leading` ones in the map's order."""

    leading: int
    shift: Tensor  # these three hold a row of weights for each coordinate
    offset: Tensor
    log_scale: Tensor


@storable("Triangular")
@dataclass(frozen=True, eq=False)
class Triangular(Transport):
    order: Tensor  # the target's coordinates, with the scale hyperparameters first
    hyperparameters: int  # how many of those there are
    centre: Tensor  # these two standardise the coordinates, in the map's order
    spread: Tensor
    blocks: list[Block]

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x = y[:, :0]
        log_det = y.new_zeros(len(y))
        for block, z in zip(self.blocks, self._split(y), strict=True):
            shift, offset, log_scale = self._conditional(block, x)
            x = torch.cat([x, shift + log_scale.exp() * (offset + z)], 1)
            log_det = log_det + log_scale.sum(1)
        return x[:, self.order.argsort()], log_det

    def inverse(self, x: Tensor) -> Tensor:
        x = x[:, self.order]
        parts = []
        for block, own in zip(self.blocks, self._split(x), strict=True):
            shift, offset, log_scale = self._conditional(block, x)
            parts.append((own - shift) * (-log_scale).exp() - offset)
        return torch.cat(parts, 1)

    def scale_coordinates(self) -> list[int]:
        return self.order[: self.hyperparameters].tolist()

    def features(self, leading: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The linear and the smooth regressors, from so many of the first coordinates."""
        if not leading:
            constant = x.new_ones(1, 1)
            return constant, constant
        standard = (x[:, :leading] - self.centre[:leading]) / self.spread[:leading]
        linear = torch.cat([x.new_ones(len(x), 1), standard], 1)
        scales = standard[:, : self.hyperparameters]
        bounded = scales * (4 + scales.square()).rsqrt()
        # Like natural splines, these are linear far out, as the log of a scale is.
        hinges = (1 + (scales[:, :, None] - x.new_tensor(_KNOTS)).square()).sqrt()
        pairs = torch.triu_indices(scales.shape[1], leading, 1, device=x.device)
        pairs = pairs[:, pairs[1] < 2 * self.hyperparameters + 2]
        products = bounded[:, pairs[0]] * standard[:, pairs[1]]
        smooth = torch.cat([linear[:, : 1 + self.hyperparameters], hinges.flatten(1), products], 1)
        return linear, smooth

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.split([len(block.shift) for block in self.blocks], -1)

    def _conditional(self, block: Block, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The block's shift, offset and log scale, given the earlier coordinates."""
        linear, smooth = self.features(block.leading, x)
        return linear @ block.shift.T, smooth @ block.offset.T, smooth @ block.log_scale.T
