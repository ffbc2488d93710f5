"""The transport of formats 2 and 3 that is made of several, each fitted to one mode.

A stored result's reference can be sampled from again, so it stays a working transport.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch

from .trees import storable

Tensor = torch.Tensor

_SLAB = 32.0  # in standard deviations, so that no map needs what lies outside its own


@storable("Glued")
@dataclass(frozen=True, eq=False)
class Glued:
    """Map k takes slab k of the first coordinate to the points that are nearest centre k.

    Where it leads elsewhere, the Jacobian counts as zero, so that no point is reached twice.
    """

    maps: list[Any]  # transports
    centres: Tensor  # (K, d)
    metric: Tensor  # (d,), for a sum of absolute differences, which heavy tails cannot sway

    def nearest(self, x: Tensor) -> Tensor:
        return self._distances(x).argmin(1)

    @property
    def origins(self) -> Tensor:
        """(K, d): the middle of each slab."""
        origins = torch.zeros_like(self.centres)
        origins[:, 0] = _SLAB * torch.arange(len(origins), device=origins.device)
        return origins

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        slab = (y[:, :1].detach() / _SLAB + 0.5).floor().clamp(0, len(self.maps) - 1)
        own = torch.cat([y[:, :1] - _SLAB * slab, y[:, 1:]], 1)
        x, log_det = self.maps[0].forward(own)
        for k, part in enumerate(self.maps[1:], 1):
            other, other_log_det = part.forward(own)
            x = other.where(slab == k, x)
            log_det = other_log_det.where(slab[:, 0] == k, log_det)
        distances = self._distances(x.detach())
        mine = distances.gather(1, slab.nan_to_num(0).long())[:, 0]
        return x, log_det.where(mine <= distances.amin(1), -math.inf)

    def inverse(self, x: Tensor) -> Tensor:
        nearest = self.nearest(x)
        y = torch.empty_like(x)
        for k, (part, origin) in enumerate(zip(self.maps, self.origins, strict=True)):
            if len(own := x[nearest == k]):
                own = part.inverse(own)
                own[:, 0].clamp_(-0.499 * _SLAB, 0.499 * _SLAB)
                y[nearest == k] = origin + own
        return y

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y = self.inverse(x)
        return y, self.forward(y)[1]

    def kinds(self) -> list[str]:
        return self.maps[0].kinds()

    def scale_coordinates(self) -> list[int]:
        return self.maps[0].scale_coordinates()

    def _distances(self, x: Tensor) -> Tensor:
        return torch.stack([(x - centre).abs() @ self.metric for centre in self.centres], 1)
