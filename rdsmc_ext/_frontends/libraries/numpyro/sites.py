"""Runs a NumPyro model to find what its sites are."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...._messages import TargetError, optional
from ...jax.tracing import in_float64
from ...transforms import Shape

Site = dict[str, Any]

_WRAPPERS = ("MaskedDistribution", "ExpandedDistribution", "Independent")
_FAMILIES = tuple(f"numpyro.distributions.{m}" for m in ("continuous", "truncated", "directional"))


def layers(fn: Any) -> list[Any]:
    """The distribution, and what it wraps in masks, batch axes and event axes."""
    return [fn, *(layers(fn.base_dist) if type(fn).__name__ in _WRAPPERS else ())]


def family(site: Site) -> str:
    return type(layers(site["fn"])[-1]).__name__


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_masked(site: Site) -> bool:
    return any(getattr(layer, "_mask", True) is not True for layer in layers(site["fn"]))


def sites_at(
    model: Callable[[], Any], values: dict[str, Any], seed: Any, undrawn: set[str] | None = None
) -> dict[str, Site]:
    """Traces the model at these values. Any other site is drawn, by a key made of the float `seed`.

    One that cannot be drawn starts as it does in NUTS, and its name is added to `undrawn`.
    """
    jax = optional("jax", "numpyro")
    numpyro = optional("numpyro", "numpyro")
    handlers = numpyro.handlers

    def draw(site: Site) -> Any:
        if not is_latent(site) or site["name"] in values:
            return None
        try:
            return site["fn"](*site["args"], **site["kwargs"])
        except Exception:  # it has no sampler, or that needs a package which the density does not
            if undrawn is not None:
                undrawn.add(site["name"])
            return numpyro.infer.init_to_uniform(site)

    key = jax.random.key(jax.numpy.asarray(seed).astype("uint32"))
    given = handlers.substitute(handlers.seed(model, key), data=values)
    return handlers.trace(handlers.substitute(given, substitute_fn=draw)).get_trace()


class Survey:
    """The kind and the shape of each site."""

    def __init__(self, model: Callable[[], Any]) -> None:
        self.kinds: dict[str, str] = {}
        self.shapes: dict[str, Shape] = {}
        self.value_shapes: dict[str, Shape] = {}
        self.dims: dict[str, list[str | None]] = {}
        self.undrawn: set[str] = set()
        self.masked: list[str] = []  # of the latent sites
        self.standard: set[str] = set()  # those of NumPyro's own scalar families
        self.nesting = 0  # of plates
        self.obstacles: list[str] = []  # to summing discrete sites out

        def visit() -> None:
            for name, site in sites_at(model, {}, 0, self.undrawn).items():
                self._note(name, site)

        in_float64(lambda jax: jax.eval_shape(lambda: visit()))

    def named(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def _note(self, name: str, site: Site) -> None:
        kind = self.kinds[name] = _kind(name, site)
        frames = {f.dim: f.name for f in site.get("cond_indep_stack", ()) if f.dim is not None}
        self.nesting = max([self.nesting, *(-axis for axis in frames)])
        if site["type"] != "sample":
            return
        shape = np.shape(site["value"])
        batch = shape[: -site["fn"].event_dim or None]
        axes = self.dims[name] = [frames.get(axis) for axis in range(-len(batch), 0)]
        loose = any(n > 1 and not axis for n, axis in zip(batch, axes, strict=True))
        if loose and "_control_flow_done" not in site:
            self.obstacles.append(f"{name!r} has a batch axis that no plate or to_event declares")
        if kind == "discrete" and site["scale"] is not None:
            self.obstacles.append(f"{name!r} is scaled")
        if is_latent(site) and is_masked(site):
            self.masked.append(name)
        if kind in ("continuous", "improper"):
            biject_to = optional("numpyro.distributions", "numpyro").biject_to
            self.value_shapes[name] = shape
            self.shapes[name] = tuple(biject_to(site["fn"].support).inverse_shape(shape))
            bare = layers(site["fn"])[-1]
            own = type(bare).__module__ in _FAMILIES
            if own and not bare.event_shape and site["scale"] is None:
                self.standard.add(name)


def _kind(name: str, site: Site) -> str:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise TargetError(
            f"The plate {name!r} subsamples, so the density is random. Drop subsample_size."
        )
    if site["type"] != "sample":
        return site["type"]
    if site["is_observed"]:
        return "factor" if family(site) == "Unit" else "observed"
    if family(site) == "Delta":
        raise TargetError(f"The site {name!r} is a Delta. Make it a numpyro.deterministic.")
    if not site["fn"].support.is_discrete:
        return "improper" if family(site) == "ImproperUniform" else "continuous"
    if not site["fn"].has_enumerate_support:
        raise TargetError(
            f"The site {name!r} is discrete, and NumPyro cannot enumerate it. Give it a finite "
            "support, or sum it out in the model."
        )
    return "discrete"
