"""What the models of NumPyro and PyMC have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from ..._target.mapping import Named
from ..caveats import Caveat
from ..interface import Model
from ..jax.translate import as_tensor
from ..transforms import Shape
from .bridge import Rows, on_tensors
from .density import LogDensity

Tensor = torch.Tensor


SEED = "(seed)"  # the name of an input on which only random draws depend


class LibraryModel(Model):
    """A library's model. Its own transforms apply, and it computes all but the translated density."""

    def __init__(
        self,
        *,
        shapes: dict[str, Shape],
        value_shapes: dict[str, Shape],
        density: LogDensity,
        corrections: dict[str, float],
        values: Rows,
        free: Rows,
        pointwise: Rows,
        simulate: Rows,
        derived: list[str],
        observed: Callable[[], Mapping[str, Any]],
        constants: Mapping[str, Any],
        draws: dict[str, np.ndarray],
        undrawn: list[str],
        start: Mapping[str, np.ndarray],
        caveats: list[Caveat],
        dims: dict[str, Any],
        coords: dict[str, Any],
    ) -> None:
        """`values` takes free coordinates. `free`, `pointwise` and `simulate` take values, the last
        with a `SEED`. The `draws` and the `start` are free coordinates. The `density` does not yet
        hold the `corrections`.
        """
        self.shapes = shapes
        self.value_shapes = value_shapes
        self.supports = {}
        self.corrections = corrections
        self.derived = derived
        self.undrawn = undrawn
        self.start = {name: as_tensor(u) for name, u in start.items()}
        self.caveats = caveats
        self.dims = dims
        self.coords = coords
        self._offset = offset = sum(corrections.values(), 0.0)
        self.oracle = density.oracle.wrapped(lambda function, x: function(x) + offset)
        self.obstacle = density.obstacle
        self._density = density
        self._values = on_tensors(values, shapes)
        self._free = on_tensors(free, value_shapes)
        self._pointwise = on_tensors(pointwise, value_shapes)
        self._simulate = on_tensors(simulate, {**value_shapes, SEED: ()})
        self._observed = observed
        self.constants = constants
        self._draws = {name: as_tensor(u) for name, u in draws.items()}

    def log_density(self, free: Named) -> Tensor:
        return self._density(free) + self._offset

    def values(self, free: Named) -> Named:
        found = self._values(free)
        return {name: found[name] for name in (*self.shapes, *self.derived)}

    def free(self, values: Named) -> Named:
        return self._free(values)

    def pointwise(self, values: Named) -> Named:
        return self._pointwise(values)

    def simulate(self, values: Named) -> Named:
        like = next(iter(values.values()))
        seed = torch.rand((), dtype=like.dtype, device=like.device) * 2**31
        return self._simulate(values | {SEED: seed.floor()})

    def observed(self) -> Mapping[str, Any]:
        return self._observed()

    def draw(self, count: int) -> Named | None:
        rows = torch.randperm(len(next(iter(self._draws.values()))), device="cpu")[:count]
        return {name: values[rows] for name, values in self._draws.items()}
