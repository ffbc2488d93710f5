"""A log likelihood and named priors, from torch or SciPy, as one target."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.distributions import Distribution

from .._messages import describe
from .modes import tensors_in
from .params import Param
from .scipy_priors import from_scipy, is_frozen


class Posterior:
    """The unnormalised posterior, whose integral is the evidence."""

    def __init__(self, log_likelihood: Callable[..., Any], prior: Any) -> None:
        if not (isinstance(prior, Mapping) and prior and all(isinstance(k, str) for k in prior)):
            raise TypeError(
                f'prior must map names to distributions, like {{"mu": Normal(0, 1)}}, not {prior!r}'
            )
        self._log_likelihood = log_likelihood
        self._parts = {name: as_distribution(name, part) for name, part in prior.items()}
        self.params = {name: param_of(name, part) for name, part in self._parts.items()}

    def __call__(self, **values: torch.Tensor) -> Any:
        terms = [part.log_prob(values[name]).sum() for name, part in self._parts.items()]
        result = self._log_likelihood(**values)
        if result is None:
            return None
        return sum(terms, torch.as_tensor(result, device=terms[0].device))

    def draw_prior(self, count: int) -> dict[str, torch.Tensor]:
        return {name: part.sample((count,)) for name, part in self._parts.items()}


def as_distribution(name: str, given: Any) -> Distribution:
    if is_frozen(given):
        return from_scipy(name, given)
    if not isinstance(given, Distribution):
        raise TypeError(
            f"The prior of {name!r} must be a torch distribution or a frozen scipy.stats one, such "
            f"as Normal(0, 1) or norm(0, 1), not {given!r}"
        )
    _check_range(name, given)
    return given


def _check_range(name: str, distribution: Any) -> None:
    """Torch stores Python numbers in float32, where 1e50 is infinite and 1e-50 is zero."""
    held = vars(distribution)
    lost = any(t.dtype == torch.float32 and t.isposinf().any() for t in tensors_in(held))
    lost |= any(
        isinstance(held.get(n), torch.Tensor) and not held[n].all() for n in ("scale", "rate")
    )
    if lost or ("low" in held and not (held["low"] < held["high"]).all()):
        raise ValueError(
            f"The prior of {name!r}, {distribution}, has lost an argument to float32. Give it "
            "tensors with dtype=torch.float64, or use scipy.stats."
        )
    if "base_dist" in held:
        _check_range(name, held["base_dist"])


def param_of(name: str, distribution: Distribution) -> Param:
    try:
        support = distribution.support
        if support is None or support.is_discrete:
            raise ValueError("it is discrete. Sum the parameter out in the likelihood")
        if hasattr(support, "base_constraint") and "Mixture" in type(support).__name__:
            support = support.base_constraint
        shape = (*distribution.batch_shape, *distribution.event_shape)
        if not math.prod(shape):
            raise ValueError("it is empty")
        return Param(shape, support)
    except NotImplementedError as error:
        raise ValueError(f"The prior of {name!r} states no support ({describe(error)})") from None
    except ValueError as error:
        raise ValueError(f"The prior of {name!r} cannot be used: {error}") from None
