"""Pyro models as targets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch.distributions import biject_to, constraints

from .._messages import TargetError, describe, optional
from .params import Param


class _PyroTarget:
    def __init__(self, run: Callable[[], Any]) -> None:
        self._run, self._poutine = run, optional("pyro", "pyro").poutine
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with torch.random.fork_rng(devices=gpus):
            torch.default_generator.manual_seed(0)
            try:
                traces = [self._sites({}) for _ in range(2)]
            except TargetError:
                raise
            except Exception as error:
                raise TargetError(
                    f"The Pyro model raised {describe(error)}. Check its arguments."
                ) from error
        first, second = (
            {n: s for n, s in sites.items() if not s["is_observed"]} for sites in traces
        )
        if not first or first.keys() != second.keys():
            raise TargetError(
                "A Pyro model needs latent sample sites, and the same ones in every run."
            )
        self.params = {name: _param(name, site, second[name]) for name, site in first.items()}

    def _sites(self, values: dict[str, torch.Tensor]) -> dict[str, Any]:
        model = self._poutine.condition(self._run, data=values)
        sites = {}
        for name, site in self._poutine.trace(model).get_trace().nodes.items():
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
        terms = []
        for name, site in self._sites(values).items():
            if name in values and self.params[name].constraint is constraints.real:
                torch._is_all_true(site["fn"].support.check(site["value"]))  # the guard's mask
            log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
            terms.append(scale_and_mask(log_prob, site["scale"], site["mask"]).sum())
        return sum(terms[1:], terms[0])


def _param(name: str, site: dict[str, Any], other: dict[str, Any]) -> Param:
    """A support that moves with other parameters is left to the density, as a hard boundary."""
    support, shape = site["fn"].support, tuple(site["value"].shape)
    if support.is_discrete:
        raise TargetError(
            f"The site {name!r} is discrete. Sum it out, with MixtureSameFamily for example."
        )
    param = Param(shape, support)
    free = site["value"].new_ones(biject_to(support).inverse_shape(shape))
    fixed = torch.equal(biject_to(support)(free), biject_to(other["fn"].support)(free))
    return param if fixed else Param(shape)


def from_pyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Callable[..., torch.Tensor]:
    """A target for the posterior of a Pyro model, whose log Z is the model's evidence.

    Args:
        model: A Pyro model with continuous latent sites and no subsampling.
        *args: Passed to the model.
        **kwargs: Passed to the model.

    Returns:
        A target with a `params` attribute, which `sample` reads: one `Param` for each latent site.
    """
    if not callable(model):
        raise TypeError(f"model must be a Pyro model function, not {type(model).__name__}")
    return _PyroTarget(lambda: model(*args, **kwargs))
