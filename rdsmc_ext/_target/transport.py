"""A density seen through a change of variables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import torch

from .._storage.trees import moved
from .coordinates import Coordinates
from .density import Density, as_values

Tensor = torch.Tensor


class Transport(Protocol):
    """A smooth bijection of R^d: a storable dataclass, written in ops that compile.

    A subclass must give `forward` and `inverse`.
    """

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Returns x and log |det dx/dy|, for points (B, d)."""
        ...

    def inverse(self, x: Tensor) -> Tensor: ...

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the inverse, and the forward map's log determinant there."""
        y = self.inverse(x)
        return y, self.forward(y)[1]

    def kinds(self) -> list[str]:
        """The names of the maps in it, as a result prints them."""
        return [type(self).__name__.lower()]

    def scale_coordinates(self) -> list[int]:
        """The scale hyperparameters whose funnels it straightens, if it is a hierarchy's map."""
        return []


def pulled_back(density: Density, transport: Transport) -> Density:
    """The density of y, which has the same normalising constant."""
    transport = moved(transport, density.device, density.dtype)

    def function(y: Tensor) -> Any:
        x, log_det = transport.forward(y.reshape(-1, density.dim))
        rows = len(y) if y.dim() == 2 else None
        value = as_values(density.function(x.reshape(y.shape)), rows, y)
        return value + log_det.reshape(value.shape)

    def remote(y: Tensor) -> Tensor:
        assert density.remote is not None
        return density.remote(transport.forward(y.to(dtype))[0])

    dtype = density.dtype
    return replace(
        density,
        function=function,
        coordinates=Coordinates(),
        oracle=None,
        remote=density.remote and remote,
        elements=density.elements + 40 * density.dim,
    )
