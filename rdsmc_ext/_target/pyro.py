"""Pyro models as targets."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch.distributions import biject_to, constraints
from torch.overrides import TorchFunctionMode

from .._messages import TargetError, describe, optional
from .modes import Guard
from .params import Param

_SLOW_DRAWS = 64  # from a prior that has to be run once for each


class _OwnNoise(TorchFunctionMode):
    """Distributions fill a fresh tensor in place. Under vmap, each draw needs one of its own."""

    def __init__(self, zero: torch.Tensor) -> None:
        super().__init__()
        self._zero = zero

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(function, "__name__", "") in ("normal_", "uniform_", "cauchy_", "exponential_"):
            args = (args[0] + self._zero, *args[1:])
        return function(*args, **(kwargs or {}))


class _PyroTarget:
    def __init__(self, run: Callable[[], Any]) -> None:
        self._run, self._poutine = run, optional("pyro", "pyro").poutine
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with torch.random.fork_rng(devices=gpus), Guard(None):
            torch.default_generator.manual_seed(0)
            try:
                traces = [self._sites(self._trace(run)) for _ in range(2)]
            except TargetError:
                raise
            except Exception as error:
                raise TargetError(
                    f"The Pyro model raised {describe(error)}. Check its arguments."
                ) from error
        first, second = (
            {n: s for n, s in sites.items() if not s["is_observed"]} for sites in traces
        )
        discrete = {name for name, site in first.items() if site["fn"].support.is_discrete}
        if first.keys() == discrete or first.keys() != second.keys():
            raise TargetError(
                "A Pyro model needs continuous latent sample sites, and the same ones in every run."
            )
        for name in discrete:
            if not first[name]["fn"].has_enumerate_support:
                raise TargetError(
                    f"The site {name!r} is discrete, and Pyro cannot enumerate it. Give it a finite "
                    "support, or sum it out in the model."
                )
        plates = [f.dim for s in traces[0].values() for f in s["cond_indep_stack"] if f.vectorized]
        self._nesting = -min(plates, default=0) if discrete else None
        self.params = {n: _param(first[n], second[n]) for n in first if n not in discrete}

    def _trace(self, model: Callable[[], Any]) -> Any:
        return self._poutine.trace(model).get_trace()

    def _sites(self, trace: Any) -> dict[str, Any]:
        sites = {}
        for name, site in trace.nodes.items():
            if site["type"] != "sample":
                continue
            if not self._poutine.util.site_is_subsample(site):
                sites[name] = site
            elif site["fn"].subsample_size not in (None, site["fn"].size):
                raise TargetError(
                    f"The plate {name!r} subsamples, so the density is random. Drop subsample_size."
                )
        return sites

    def __call__(self, **values: torch.Tensor) -> torch.Tensor:
        scale_and_mask = optional("pyro.distributions.util", "pyro").scale_and_mask
        model = self._poutine.condition(self._run, data=values)
        if self._nesting is not None:
            model = self._poutine.infer_config(model, _in_parallel)
            model = self._poutine.enum(model, first_available_dim=-1 - self._nesting)
        trace = self._trace(model)
        sites = self._sites(trace)
        for name, site in sites.items():
            if name in values and self.params[name].constraint is constraints.real:
                torch._is_all_true(site["fn"].support.check(site["value"]))  # the guard's mask
            value = site["value"] if name in values else _without_masked_gaps(site)
            site["unscaled_log_prob"] = site["fn"].log_prob(value, *site["args"], **site["kwargs"])
            site["log_prob"] = scale_and_mask(
                site["unscaled_log_prob"], site["scale"], site["mask"]
            )
        if self._nesting is None:
            terms = [site["log_prob"].sum() for site in sites.values()]
            return sum(terms[1:], terms[0])
        trace = self._poutine.util.prune_subsample_sites(trace)
        evaluator = optional("pyro.infer.mcmc.util", "pyro").TraceEinsumEvaluator
        return evaluator(trace, True, self._nesting).log_prob(trace)

    def draw_prior(self, count: int) -> dict[str, torch.Tensor]:
        def draw(zero: torch.Tensor) -> dict[str, torch.Tensor]:
            with Guard(None), _OwnNoise(zero):
                nodes = self._trace(self._run).nodes
            return {name: nodes[name]["value"] for name in self.params}

        with warnings.catch_warnings(action="ignore"):
            with contextlib.suppress(Exception):
                return torch.vmap(draw, randomness="different")(torch.zeros(count))
            draws = []
            for _ in range(min(count, _SLOW_DRAWS)):
                with contextlib.suppress(Exception):  # a draw may be too wild for the model
                    draws.append(draw(torch.zeros(())))
        return {
            name: torch.stack([d[name] for d in draws] or [torch.full(tuple(p.shape), torch.nan)])  # type: ignore[arg-type]
            for name, p in self.params.items()
        }


def _in_parallel(site: dict[str, Any]) -> dict[str, str]:
    latent = site["type"] == "sample" and not site["is_observed"]
    return (
        {"enumerate": "parallel"}
        if latent and getattr(site["fn"], "has_enumerate_support", False)
        else {}
    )


def _without_masked_gaps(site: dict[str, Any]) -> Any:
    """Data in which each NaN that a mask hides is a valid value, so that gradients stay finite."""
    value, fn = site["value"], site["fn"]
    masks = [site["mask"]]
    while fn is not None:
        masks.append(getattr(fn, "_mask", None))
        fn = getattr(fn, "base_dist", None)
    for mask in masks:
        if isinstance(mask, torch.Tensor) and value.is_floating_point():
            gaps = value.isnan()
            while (
                mask.dim() < value.dim() and mask.shape != value.shape[value.dim() - mask.dim() :]
            ):
                mask = mask[..., None]
            value = torch.where(gaps & ~mask, value.where(~gaps, torch.inf).min(), value)
    return value


def _param(site: dict[str, Any], other: dict[str, Any]) -> Param:
    """A support that moves with other parameters is left to the density, as a hard boundary."""
    support, shape = site["fn"].support, tuple(site["value"].shape)
    param = Param(shape, support)
    free = site["value"].new_ones(biject_to(support).inverse_shape(shape))
    fixed = torch.equal(biject_to(support)(free), biject_to(other["fn"].support)(free))
    return param if fixed else Param(shape)


def from_pyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Callable[..., torch.Tensor]:
    """A target for the posterior of a Pyro model, whose log Z is the model's evidence.

    Args:
        model: A Pyro model with no subsampling. Discrete latent sites are summed out.
        *args: Passed to the model.
        **kwargs: Passed to the model.

    Returns:
        A target with a `params` attribute, which `sample` reads: one `Param` for each continuous
        latent site.
    """
    if not callable(model):
        raise TypeError(f"model must be a Pyro model function, not {type(model).__name__}")
    return _PyroTarget(lambda: model(*args, **kwargs))
