"""A finite group of symmetries of a target, each of which permutes values and flips their signs.

The group cuts the space into cells of equal mass: in each cell, another element brings a point
nearest to an anchor. So it is enough to sample the identity's cell, and to multiply its mass by the
group's order.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .._storage.trees import storable
from .._target.coordinates import Coordinates

Tensor = torch.Tensor

_DISTANCES_AT_ONCE = 1 << 22


@storable("View")
@dataclass(frozen=True)
class View:
    """The vector that a symmetry acts on: the coordinates themselves, or else the named values."""

    shapes: dict[str, list[int]] | None = None

    def of(self, coordinates: Coordinates, x: Tensor) -> Tensor:
        if self.shapes is None:
            return x.double()
        values = coordinates.constrain(x.double())
        return torch.cat([values[name].reshape(len(x), -1) for name in self.shapes], 1)

    def back(self, coordinates: Coordinates, v: Tensor) -> Tensor:
        if self.shapes is None:
            return v
        pieces = v.split([math.prod(shape) for shape in self.shapes.values()], 1)
        return coordinates.unconstrain(dict(zip(self.shapes, pieces, strict=True)), v)


@storable("Symmetry")
@dataclass(frozen=True, eq=False)
class Symmetry:
    """Element g takes v to `signs[g] * v[orders[g]]`. The first is the identity."""

    view: View
    orders: Tensor  # (G, m)
    signs: Tensor  # (G, m)
    generators: list[int]  # the rows of some elements whose products give all
    anchor: Tensor  # (m,): the top or the mean of one mode
    scale: Tensor  # (m,): that mode's width

    @classmethod
    def trivial(cls, view: View, anchor: Tensor, scale: Tensor) -> Symmetry:
        """The group of the identity alone."""
        identity = torch.arange(len(anchor), device=anchor.device)
        return cls(view, identity[None], torch.ones_like(anchor)[None], [], anchor, scale)

    @property
    def order(self) -> int:
        return len(self.orders)

    def images(self, coordinates: Coordinates, x: Tensor, elements: Tensor) -> Tensor:
        """Each point under its own element."""
        v = self.view.of(coordinates, x).gather(1, self.orders[elements]) * self.signs[elements]
        return self.view.back(coordinates, v)

    def cells(self, coordinates: Coordinates, x: Tensor) -> Tensor:
        """For each point, the element that brings it nearest to the anchor."""
        precision = self.scale**-2
        # The squared distance under each element is a quadratic in v, with these coefficients.
        empty = torch.zeros_like(self.signs)
        squares = empty.scatter(1, self.orders, precision.expand_as(empty))
        slopes = empty.scatter(1, self.orders, -2 * self.signs * self.anchor * precision)
        v = self.view.of(coordinates, x).nan_to_num(0, 0, 0)
        parts = v.split(max(1, _DISTANCES_AT_ONCE // self.order))
        return torch.cat([(p.square() @ squares.T + p @ slopes.T).argmin(1) for p in parts])
