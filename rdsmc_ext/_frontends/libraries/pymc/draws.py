"""Draws from a PyMC model: its prior given its data, and new data given its parameters."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...jax.tracing import Arrays, Shapes, precise
from ...priors.check import draws_wanted
from .graphs import Graph, compiled, has_scan, in_python
from .variables import is_flat, op_of

_MOST_DRAWS = 1280  # which PyTensor makes one at a time
_LONG_SERIES = 100  # elements, from which a scan is worth compiling


def prior_draws(
    model: Any, rvs: Mapping[str, Any], start: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Returns the values, and the names of the variables that could not be drawn.

    Those start near PyMC's initial point, and the others are drawn given them. They are the flat ones.
    If that fails, they are also those that PyMC does not draw in one step, or in the end all.
    """
    flat = [name for name, rv in rvs.items() if is_flat(rv)]
    doubtful = [name for name, rv in rvs.items() if name in flat or not _is_drawn_directly(rv)]
    for undrawn in (flat, doubtful):
        with contextlib.suppress(Exception):
            return _draws(model, rvs, start, undrawn), undrawn
    return _draws(model, rvs, start, list(rvs)), list(rvs)


def _is_drawn_directly(rv: Any) -> bool:
    op = op_of(rv)
    custom = "Custom" in "".join(kind.__name__ for kind in type(op).__mro__)
    return not custom and (hasattr(op, "rng_fn") or "LKJ" in type(op).__name__)


def _draws(
    model: Any, rvs: Mapping[str, Any], start: Mapping[str, np.ndarray], undrawn: list[str]
) -> dict[str, np.ndarray]:
    from pymc.logprob.utils import replace_rvs_by_values
    from pymc.pytensorf import replace_rng_nodes

    given = [*(rvs[name] for name in undrawn), *model.observed_RVs]
    values = replace_rvs_by_values(
        list(rvs.values()),
        rvs_to_values={rv: model.rvs_to_values[rv] for rv in given},
        rvs_to_transforms={rv: model.rvs_to_transforms[rv] for rv in given},
    )
    inputs = {name: model.rvs_to_values[rvs[name]] for name in undrawn}
    shapes = {name: u.shape for name, u in start.items()}
    graph = Graph(inputs, dict(zip(rvs, values, strict=True)), shapes)
    outputs = replace_rng_nodes(graph.outputs)
    count = min(_MOST_DRAWS, draws_wanted(sum(u.size for u in start.values())))

    def draw(function: Any) -> dict[str, np.ndarray]:
        random = np.random.default_rng(0)
        rows = []
        for _ in range(count):
            near = (start[name] + random.uniform(-2, 2, shapes[name]) for name in undrawn)
            rows.append(
                function(*(np.asarray(u, v.dtype) for u, v in zip(near, graph.inputs, strict=True)))
            )
        return dict(zip(rvs, map(np.stack, zip(*rows, strict=True)), strict=True))

    if any(start[name].size >= _LONG_SERIES and has_scan(rv.owner) for name, rv in rvs.items()):
        with contextlib.suppress(Exception), precise():
            return draw(compiled(graph.inputs, outputs, "JAX"))
    return draw(in_python(graph.inputs, outputs))


def simulator(
    model: Any, rvs: Mapping[str, Any], shapes: Shapes
) -> Callable[[Arrays, int], Arrays]:
    """From rows of free coordinates and a seed to new values of the observed variables."""
    from pymc.logprob.utils import replace_rvs_by_values
    from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs

    inputs = {name: model.rvs_to_values[rv] for name, rv in rvs.items()}
    observed = replace_rvs_by_values(
        model.observed_RVs,
        rvs_to_values={rv: model.rvs_to_values[rv] for rv in rvs.values()},
        rvs_to_transforms={rv: model.rvs_to_transforms[rv] for rv in rvs.values()},
    )
    names = [rv.name for rv in model.observed_RVs]
    graph = Graph(inputs, dict(zip(names, observed, strict=True)), shapes)
    outputs = functools.cache(lambda: replace_rng_nodes(graph.outputs))
    function = functools.cache(lambda: graph.in_pytensor(outputs(), in_python))

    def simulate(free: Arrays, seed: int) -> Arrays:
        if not names:
            return {}
        built = function()
        reseed_rngs(find_rng_nodes(outputs()), seed)
        return dict(zip(names, built(free), strict=True))

    return simulate
