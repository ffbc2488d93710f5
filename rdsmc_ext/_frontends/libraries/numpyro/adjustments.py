"""The few ways in which a NumPyro model is adjusted, so that its density has a finite integral.

None changes the posterior of anything that the data bear on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ...._messages import optional
from ...jax.tracing import Traced
from ..density import VALUE
from .sites import Site, Survey, family, layers


def adjusted(
    model: Callable[[], Any], angles: Collection[str], padding: Mapping[str, np.ndarray]
) -> Callable[[], Any]:
    """The model with its unwrapped `angles` on one period, and no mask on the elements in `padding`."""
    numpyro = optional("numpyro", "numpyro")

    class Adjust(numpyro.primitives.Messenger):  # type: ignore[name-defined]
        def process_message(self, site: Site) -> None:
            if site["type"] != "sample":
                return
            fn = site["fn"]
            if site["name"] in angles:
                period = numpyro.distributions.Uniform(-math.pi, math.pi).mask(False)
                site["fn"] = period.expand(fn.shape()).to_event(fn.event_dim)
            elif site["name"] in padding:
                site["fn"] = _unmasked(fn, padding[site["name"]])
            elif site["name"].endswith("_log_det") and family(site) == "Unit":
                # NumPyro adds a Jacobian as a site. A mask or scale belongs to the model's own
                # densities, and would make the result depend on the choice of coordinates.
                site["fn"] = layers(fn)[-1].expand(fn.batch_shape)
                site["scale"] = None

    return Adjust(model)


def _unmasked(fn: Any, elements: np.ndarray) -> Any:
    kind = type(fn).__name__
    if kind == "Independent":
        return _unmasked(fn.base_dist, elements).to_event(fn.reinterpreted_batch_ndims)
    if kind == "ExpandedDistribution":
        base = _unmasked(fn.base_dist, elements)
        return base.expand(np.broadcast_shapes(fn.batch_shape, base.batch_shape))
    if kind == "MaskedDistribution":
        events = elements.all(tuple(range(-min(fn.event_dim, elements.ndim), 0)))
        return _unmasked(fn.base_dist, elements).mask(events | fn._mask)
    return fn


def unwrapped_angles(survey: Survey) -> dict[str, str]:
    """The sites of `CircularReparam`, each with the factor that holds its prior. NumPyro lets them run
    over the whole line, which would count every turn.
    """
    factors = {
        name: name.removesuffix("_unwrapped") + "_factor" for name in survey.named("improper")
    }
    return {
        name: factor
        for name, factor in factors.items()
        if name.endswith("_unwrapped") and survey.kinds.get(factor) == "factor"
    }


def padding_in(
    log_joint: Traced, values: Mapping[str, np.ndarray], masked: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Those of the `masked` elements that the log joint density does not depend on.

    A masked element has a flat density. If nothing else uses it, as in the padding of a ragged array,
    its integral is infinite, so it keeps its prior. One that is used stays flat, as NumPyro has it.
    """
    jax = optional("jax", "numpyro")

    def value_and_slopes(point: dict[str, Any]) -> dict[str, Any]:
        own = {name: point[name] for name in masked}
        value, slopes = jax.value_and_grad(lambda own: log_joint(point | own)[VALUE])(own)
        return {VALUE: value, **slopes}

    evaluate = Traced(value_and_slopes, log_joint.shapes).on_rows()
    found = evaluate(dict(values))
    inside = np.isfinite(found[VALUE])
    unused = {
        name: (found[name][inside] == 0).all(0) & inside.any() & masked[name] for name in masked
    }
    for name, elements in unused.items():  # a step has no slope, but it does change the value
        moved = np.where(elements, np.roll(values[name], 1, 0), values[name])
        if not np.allclose(
            evaluate({**values, name: moved})[VALUE][inside], found[VALUE][inside], 1e-12
        ):
            unused[name] = np.zeros_like(elements)
    return unused
