"""A library's log density, as a translation and as an oracle."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..._messages import describe, optional
from ..._target.mapping import Named
from ..._target.oracle import Oracle
from ..jax.tracing import Traced
from ..jax.translate import Translation
from ..layout import split
from ..transforms import Shape
from .bridge import ValueAndGrad, as_density

Tensor = torch.Tensor

VALUE = "log density"  # the name of the one result of a traced density

_JAX_POINTS = 256  # in one check. Once it is compiled, they cost next to nothing


@dataclass(frozen=True)
class LogDensity:
    oracle: Oracle
    translation: Translation | None
    obstacle: str | None = None  # why there is no translation

    @classmethod
    def of(cls, trace: Callable[[], Traced], oracle: Oracle) -> LogDensity:
        """Any failure to translate is ours, since the library can run the model."""
        try:
            translation = Translation(trace())
        except NotImplementedError as error:
            return cls(oracle, None, str(error))
        except Exception as error:
            return cls(oracle, None, f"its translation failed ({describe(error)})")
        if translation.rounding is not None:
            oracle = replace(oracle, rounding=translation.rounding)
        return cls(oracle, translation)

    def __call__(self, free: Named) -> Tensor:
        assert self.translation is not None
        return self.translation({name: u.double() for name, u in free.items()})[VALUE]


def in_jax(traced: Traced, shapes: Mapping[str, Shape]) -> LogDensity:
    """For a density that JAX defines. `shapes` has the parameters in the order of a point."""
    differentiated = functools.cache(lambda: _differentiated(traced, shapes))

    def build(optimised: bool) -> ValueAndGrad:
        function = differentiated().on_rows(optimised)

        def value_and_grad(x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            found = function({"x": x})
            return found[VALUE], found.get("gradient")

        return value_and_grad

    compiled = as_density(lambda: build(optimised=True))
    quick = as_density(lambda: build(optimised=False))
    return LogDensity.of(lambda: traced, Oracle(compiled, quick, _JAX_POINTS))


def _differentiated(traced: Traced, shapes: Mapping[str, Shape]) -> Traced:
    """The value and gradient: in reverse mode, or in forward mode, or else the value alone."""
    jax = optional("jax", "jax")

    def value(x: Any) -> Any:
        return traced(split(x, shapes))[VALUE]

    def reverse(point: Any) -> Any:
        return dict(zip((VALUE, "gradient"), jax.value_and_grad(value)(point["x"]), strict=True))

    def forward(point: Any) -> Any:
        return {VALUE: value(point["x"]), "gradient": jax.jacfwd(value)(point["x"])}

    size = {"x": (sum(map(math.prod, shapes.values())),)}
    for function in (reverse, forward):
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            return Traced(function, size)
    return Traced(lambda point: {VALUE: value(point["x"])}, size)
