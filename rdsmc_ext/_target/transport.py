"""A density seen through a change of variables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import torch

from .._storage.trees import moved
from .density import Density, as_values

Tensor = torch.Tensor


class Transport(Protocol):
    """A smooth bijection of R^d: a storable dataclass, written in ops that compile."""

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """x and log |det dx/dy|, for points (B, d)."""
        ...

    def inverse(self, x: Tensor) -> Tensor: ...


def pulled_back(density: Density, transport: Transport) -> Density:
    """The density of y, which has the same normalising constant."""
    transport = moved(transport, density.device, density.dtype)

    def function(y: Tensor) -> Any:
        x, log_det = transport.forward(y.reshape(-1, density.dim))
        rows = len(y) if y.dim() == 2 else None
        value = as_values(density.function(x.reshape(y.shape)), rows, y)
        return value + log_det.reshape(value.shape)

    return replace(
        density, function=function, layout=None, elements=density.elements + 40 * density.dim
    )
