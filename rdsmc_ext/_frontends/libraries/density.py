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
from ..._target.density import Function
from ..._target.mapping import Named
from ..._target.oracle import Oracle
from ..jax.loops import has_while, run_limited
from ..jax.tracing import Arrays, Traced
from ..jax.translate import Translation
from ..layout import split
from ..transforms import Shape
from .bridge import Rows, ValueAndGrad, as_density

Tensor = torch.Tensor

VALUE = "log density"  # the name of the one result of a traced density

JAX_POINTS = 256  # in one check. Once it is compiled, they cost next to nothing
_PATIENCE = 20  # times the usual steps, after which a point's loops are cut short
_MOST_USUAL_STEPS = 1e5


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
    if has_while(traced.jaxpr):
        return LogDensity.of(lambda: traced, _LimitedLoops(differentiated).oracle(_PATIENCE))
    compiled = as_density(lambda: _of_points(differentiated().on_rows(optimised=True)))
    quick = in_jax_quickly(lambda: traced, shapes)
    return LogDensity.of(lambda: traced, Oracle(compiled, (quick,), JAX_POINTS))


def in_jax_quickly(trace: Callable[[], Traced], shapes: Mapping[str, Shape]) -> Function:
    """The density as JAX computes it, compiled without optimising."""
    return as_density(lambda: _of_points(_differentiated(trace(), shapes).on_rows()))


def _of_points(function: Rows) -> ValueAndGrad:
    def value_and_grad(x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        found = function({"x": x})
        return found[VALUE], found.get("gradient")

    return value_and_grad


class _LimitedLoops:
    """A density that is NaN wherever its while loops take many times their usual steps."""

    def __init__(self, differentiated: Callable[[], Traced]) -> None:
        self._differentiated = differentiated

    def oracle(self, patience: float) -> Oracle:
        def within_the_limit(rows: Arrays) -> Arrays:
            return self._function(rows | {"steps": np.full(len(rows["x"]), patience * self._usual)})

        function = as_density(lambda: _of_points(within_the_limit))
        more_patient = functools.partial(self.oracle, patience * _PATIENCE)
        return Oracle(function, (function,), JAX_POINTS, more_patient=more_patient)

    @functools.cached_property
    def _function(self) -> Rows:
        jnp = optional("jax.numpy", "jax")
        traced = self._differentiated()

        def limited(point: Arrays) -> Arrays:
            results, left = run_limited(traced, [point["x"]], point["steps"])
            found = {
                k: jnp.where(left > 0, v, np.nan)
                for k, v in zip(traced.results, results, strict=True)
            }
            return found | {"steps": point["steps"] - left}

        return Traced(limited, {**traced.shapes, "steps": ()}).on_rows(optimised=True)

    @functools.cached_property
    def _usual(self) -> float:
        """The median number of steps around the origin, where a library's own sampler starts."""
        x = np.random.default_rng(0).uniform(-2, 2, (15, *self._differentiated().shapes["x"]))
        steps = self._function({"x": x, "steps": np.full(len(x), _MOST_USUAL_STEPS)})["steps"]
        return max(float(np.median(steps)), 10.0)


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
