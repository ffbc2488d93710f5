"""NumPyro models as targets."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

from .._messages import TargetError, optional
from .jax.model import Translated, traced
from .jax.translate import as_tensor, translated
from .layout import ModelTarget
from .priors.check import draws_wanted

Sites = dict[str, dict[str, Any]]


def _layers(fn: Any) -> list[Any]:
    """The distribution, and what it wraps in masks, batch axes and event axes."""
    wraps = type(fn).__name__ in ("MaskedDistribution", "ExpandedDistribution", "Independent")
    return [fn, *(_layers(fn.base_dist) if wraps else ())]


def _is_improper(fn: Any) -> bool:
    masked = any(getattr(layer, "_mask", None) is False for layer in _layers(fn))
    return masked or type(_layers(fn)[-1]).__name__ == "ImproperUniform"


def _unmasked(fn: Any) -> Any:
    """Takes the masks off a latent site. A padded or hidden element then keeps its prior, which
    integrates to 1.
    """
    kind = type(fn).__name__
    if kind == "MaskedDistribution" and fn._mask is not False:
        return _unmasked(fn.base_dist).expand(fn.batch_shape)
    if kind == "Independent":
        return _unmasked(fn.base_dist).to_event(fn.reinterpreted_batch_ndims)
    return _unmasked(fn.base_dist).expand(fn.batch_shape) if kind == "ExpandedDistribution" else fn


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _kind(name: str, site: dict[str, Any]) -> str:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise TargetError(
            f"The plate {name!r} subsamples, so the density is random. Drop subsample_size."
        )
    if site["type"] != "sample":
        return site["type"]
    bare = type(_layers(site["fn"])[-1]).__name__
    if site["is_observed"]:
        return "factor" if bare == "Unit" else "observed"
    if bare == "Delta":
        raise TargetError(f"The site {name!r} is a Delta. Make it a numpyro.deterministic.")
    if not site["fn"].support.is_discrete:
        return "improper" if _is_improper(site["fn"]) else "continuous"
    if not site["fn"].has_enumerate_support:
        raise TargetError(
            f"The site {name!r} is discrete, and NumPyro cannot enumerate it. Give it a finite "
            "support, or sum it out in the model."
        )
    return "discrete"


def _translate(run: Callable[[], Any], jax: Any) -> Translated:
    numpyro = optional("numpyro", "numpyro")
    util = optional("numpyro.infer.util", "numpyro")
    handlers = numpyro.handlers
    biject_to = numpyro.distributions.biject_to

    class Unmask(numpyro.primitives.Messenger):  # type: ignore[name-defined]
        def process_message(self, site: dict[str, Any]) -> None:
            if _is_latent(site) and any(hasattr(layer, "_mask") for layer in _layers(site["fn"])):
                site["fn"] = _unmasked(site["fn"])
            elif site["type"] == "sample" and site["name"].endswith("_log_det"):
                # NumPyro adds a Jacobian as a site, which no mask or scale may touch.
                site["fn"] = _layers(site["fn"])[-1].expand(site["fn"].batch_shape)
                site["scale"] = None

    def start(site: dict[str, Any]) -> Any:
        improper = _is_latent(site) and type(_layers(site["fn"])[-1]).__name__ == "ImproperUniform"
        return numpyro.infer.init_to_uniform(site) if improper else None

    def sites_at(values: dict[str, Any], key: Any = 0) -> Sites:
        """Traces the model at these values. Any other site is drawn."""
        given = handlers.substitute(handlers.seed(model, key), data=values)
        return handlers.trace(
            given if values else handlers.substitute(given, substitute_fn=start)
        ).get_trace()

    model = Unmask(run)
    kinds = {}
    value_shapes = {}
    shapes = {}
    dims = {}
    nesting = [0]

    scanned: list[str] = []  # latent sites whose elements may depend on each other
    obstacles: list[str] = []  # to summing discrete sites out

    def survey() -> None:
        for name, site in sites_at({}).items():
            kinds[name] = _kind(name, site)
            frames = {f.dim: f.name for f in site.get("cond_indep_stack", ()) if f.dim is not None}
            nesting.extend(-axis for axis in frames)
            if site["type"] == "sample":
                batch = jax.numpy.shape(site["value"])[: -site["fn"].event_dim or None]
                dims[name] = [frames.get(axis) for axis in range(-len(batch), 0)]
                loose = any(n > 1 and not axis for n, axis in zip(batch, dims[name], strict=True))
                if "_control_flow_done" in site:
                    if _is_latent(site):
                        scanned.append(name)
                elif loose:
                    obstacles.append(
                        f"{name!r} has a batch axis that no plate or to_event declares"
                    )
                if kinds[name] == "discrete" and site["scale"] is not None:
                    obstacles.append(f"{name!r} is scaled")
            if kinds[name] in ("continuous", "improper"):
                value_shapes[name] = jax.numpy.shape(site["value"])
                shapes[name] = tuple(
                    biject_to(site["fn"].support).inverse_shape(value_shapes[name])
                )

    def named(*wanted: str) -> list[str]:
        return [name for name, kind in kinds.items() if kind in wanted]

    jax.eval_shape(survey)
    if not shapes:
        raise TargetError("A NumPyro model needs a continuous latent sample site.")
    summed = model
    if discrete := named("discrete"):
        if obstacles:
            raise TargetError(f"NumPyro cannot sum out {discrete}, because {obstacles[0]}.")
        funsor = optional("numpyro.contrib.funsor", "numpyro")
        summed = funsor.enum(funsor.config_enumerate(model), -1 - max(nesting))

    def values(free: dict[str, Any]) -> dict[str, Any]:
        return util.constrain_fn(handlers.seed(model, 0), (), {}, free, return_deterministic=True)

    def free(values: dict[str, Any]) -> dict[str, Any]:
        sites = sites_at(values)
        return {k: biject_to(sites[k]["fn"].support).inv(values[k]) for k in shapes}

    def log_prob(site: dict[str, Any]) -> Any:
        return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])

    def terms(free: dict[str, Any]) -> dict[str, Any]:
        sites = sites_at({k: v for k, v in values(free).items() if k in shapes})
        found = {name: log_prob(sites[name]) for name in named("factor", "continuous")}
        for name in named("continuous"):
            site = sites[name]
            jacobian = biject_to(site["fn"].support).log_abs_det_jacobian(free[name], site["value"])
            found[name] += jacobian.sum(range(found[name].ndim, jacobian.ndim))
        return {name: term.sum() if name in scanned else term for name, term in found.items()}

    def where_possible(function: Callable[..., Any], example: Any, names: list[str]) -> Any:
        """Translates those of a function's results that need no draw of a discrete site, and names
        them.
        """
        kept = []
        for name in names if discrete else ():
            with contextlib.suppress(TargetError):
                translated(lambda x, k=name: function(x)[k], example)
                kept.append(name)
        kept = kept if discrete else names
        return translated(
            lambda x: {k: v for k, v in function(x).items() if k in kept}, example
        ), kept

    def at_observed(read: Callable[[dict[str, Any]], Any]) -> Any:
        def function(values: dict[str, Any]) -> dict[str, Any]:
            return {k: read(site) for k, site in sites_at(values).items() if kinds[k] == "observed"}

        return where_possible(function, value_shapes, named("observed"))[0]

    constrain, shown = where_possible(values, shapes, [*shapes, *named("deterministic")])
    if moving := [name for name in shapes if name not in shown]:
        raise TargetError(
            f"The support of {moving[0]!r} depends on a discrete site. Sum that out in the model."
        )
    count = draws_wanted(sum(map(math.prod, shapes.values())))
    draw = jax.jit(
        jax.vmap(lambda key: {k: s["value"] for k, s in sites_at({}, key).items() if k in shapes})
    )
    draws = {k: as_tensor(v) for k, v in draw(jax.random.split(jax.random.key(0), count)).items()}
    found = Translated(
        shapes=shapes,
        value_shapes=value_shapes,
        log_density=translated(
            lambda u: -util.potential_energy(summed, (), {}, u, enum=bool(discrete)), shapes
        ),
        values=constrain,
        free=translated(free, value_shapes),
        pointwise=at_observed(log_prob),
        derived=[name for name in shown if name not in shapes],
        observed=at_observed(lambda site: site["value"])({k: v[0] for k, v in draws.items()}),
        dims=dims,
        coords={},
    )
    # Sites that take turns in a scan have no density given the others.
    alone = [k for k in named("factor", "continuous") if k not in scanned or len(scanned) == 1]
    prior, checked = where_possible(terms, shapes, alone)
    found.check_prior(draws, prior, checked, named("improper"), {})
    return found


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A target for the posterior of a NumPyro model, whose log Z is the model's evidence.

    Args:
        model: A NumPyro model with no subsampling. Discrete latent sites are summed out.
        *args: Passed to the model, whose data are read now.
        **kwargs: Passed to the model.
    """
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, not {type(model).__name__}")
    return ModelTarget(
        traced("NumPyro model", functools.partial(_translate, lambda: model(*args, **kwargs)))
    )
