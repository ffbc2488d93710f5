"""SciPy's distributions, frozen ones and random variables alike, as torch ones that compile."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import distributions as D
from torch.distributions import Distribution, constraints

from ..transforms import Circle, PositiveDefinite, constrainer_for
from .laws import Site, plain, wishart
from .table import tabulated

Tensor = torch.Tensor
Array = np.ndarray


@dataclass(frozen=True)
class Variable:
    """The random variable loc + scale X. The other members describe X, which no shift has rounded."""

    logpdf: Callable[[Array], Array]
    ppf: Callable[[Array], Array]
    isf: Callable[[Array], Array]
    low: Array
    high: Array
    loc: Any = 0.0
    scale: Any = 1.0
    jumps: Any = ()  # of the density, where they are known

    @functools.cached_property
    def median(self) -> Array:
        return self.ppf(np.array(0.5))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, (self.median, self.loc, self.scale)))


def _classes(given: Any) -> set[str]:
    return {c.__name__ for c in type(given).__mro__ if c.__module__.startswith("scipy.stats")}


def is_scipy(given: Any) -> bool:
    return bool(_classes(given))


def _quietly(function: Callable[..., Any], *shapes: Any) -> Callable[[Array], Array]:
    """Wraps a SciPy function to give NaN where it would warn or raise, as some do far out."""

    def call(x: Array) -> Array:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return np.asarray(function(x, *shapes), float)
        except (ArithmeticError, ValueError, RuntimeError):
            if x.ndim and len(x) > 1:
                return np.concatenate([call(half) for half in np.array_split(x, 2)])
            return np.full(np.broadcast_shapes(x.shape, *map(np.shape, shapes)), np.nan)

    return call


def variable_of(name: str, given: Any) -> Variable | None:
    """Reads one of SciPy's distributions of one variable. Anything else gives None."""
    classes = _classes(given)
    if classes & {"rv_discrete_frozen", "DiscreteDistribution"}:
        raise ValueError(
            f"The prior of {name!r} must be continuous. Sum the parameter out in the likelihood."
        )
    if "rv_histogram" in classes:
        return variable_of(name, given())
    if "rv_frozen" in classes:
        family = given.dist
        shapes, loc, scale = family._parse_args(*given.args, **given.kwds)
        functions: Any = (_quietly(f, *shapes) for f in (family.logpdf, family.ppf, family.isf))
        rest: Any = (*family.support(*shapes), np.asarray(loc), np.asarray(scale))
        variable = replace(Variable(*functions, *rest), jumps=getattr(family, "_hbins", ()))
    elif "_ProbabilityDistribution" in classes:
        functions = (_quietly(f) for f in (given.logpdf, given.icdf, given.iccdf))
        variable = Variable(*functions, *given.support())
    else:
        return None
    valid = np.isfinite(variable.loc) & np.isfinite(variable.scale) & (variable.scale > 0)
    if not (valid & (variable.low < variable.high)).all():
        arguments = (given.args, given.kwds) if hasattr(given, "args") else (given,)
        raise ValueError(f"The prior of {name!r} has invalid arguments: {arguments}")
    return variable


def _tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float64, device="cpu")


def as_torch(name: str, given: Any) -> Distribution:
    if isinstance(given, Distribution):
        return given
    kind = type(given).__name__
    family = getattr(getattr(given, "dist", None), "name", None)
    if kind == "multivariate_normal_frozen":
        return D.MultivariateNormal(_tensor(given.mean), _tensor(given.cov))
    if kind == "dirichlet_frozen":
        return D.Dirichlet(_tensor(given.alpha))
    if kind in ("wishart_frozen", "invwishart_frozen"):
        inverse = kind.startswith("inv")
        factor = torch.linalg.cholesky(
            _tensor(np.linalg.inv(given.scale) if inverse else given.scale)
        )
        site = Site(PositiveDefinite(inverse), wishart(_tensor(given.df), factor))
        return _OnSite(site, constraints.positive_definite, (), factor.shape)
    if (variable := variable_of(name, given)) is None:
        if is_scipy(given) and "frozen" in kind:
            raise ValueError(
                f"The prior of {name!r} is a {kind.removesuffix('_frozen')}. Of SciPy's multivariate "
                "families, only multivariate_normal, dirichlet, wishart and invwishart work."
            )
        raise TypeError(
            f"The prior of {name!r} must be a torch distribution or a frozen scipy.stats one, such "
            f"as Normal(0, 1) or norm(0, 1), or a number, or a function of other names, not {given!r}"
        )
    loc, scale = torch.broadcast_tensors(_tensor(variable.loc), _tensor(variable.scale))
    if family == "norm":
        return D.Normal(loc, scale)
    if family == "vonmises":
        kappa = _tensor(given.dist._parse_args(*given.args, **given.kwds)[0][0]).clamp(min=1e-12)
        angle = D.VonMises(torch.zeros(variable.shape, dtype=torch.float64, device="cpu"), kappa)
        site = Site(Circle(loc, scale), plain(angle, Circle()).law)
        return _OnSite(site, constraints.real, variable.shape)
    law = tabulated(
        name, variable, constrainer_for(support := _support(name, variable.low, variable.high))
    )
    if support is constraints.real:
        law = law.moved(loc, scale)
    elif not isinstance(support, constraints.interval):
        law = law.moved(scale.log())
    bounds = (variable.loc + variable.scale * end for end in (variable.low, variable.high))
    support = _support(name, *bounds)
    found = _OnSite(Site(constrainer_for(support), law), support, variable.shape)
    found.loc = loc + scale * _tensor(variable.median)
    return found


def _support(name: str, low: Array, high: Array) -> constraints.Constraint:
    finite = np.isfinite(np.broadcast_arrays(low, high)).reshape(2, -1)
    if (finite != finite[:, :1]).any():
        raise ValueError(
            f"The prior of {name!r} bounds only some of its elements. Split it in two."
        )
    below, above = finite[:, 0]
    ends = (_tensor(low), _tensor(high))
    if below:
        return constraints.interval(*ends) if above else constraints.greater_than(ends[0])
    return constraints.less_than(ends[1]) if above else constraints.real


class _OnSite(Distribution):
    """A distribution that is known by the law of its free coordinates."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    loc: Tensor  # the median

    def __init__(self, site: Site, support: Any, batch_shape: Any, event_shape: Any = ()) -> None:
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)
        self._site = site
        self._support = support

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._site.constrainer.constrain(self._site.law.draw(tuple(sample_shape)))[0]

    def log_prob(self, value: Tensor) -> Tensor:
        u = self._site.constrainer.free(value)
        inside = self._site.law.log_prob(u) - self._site.constrainer.constrain(u)[1]
        return inside.nan_to_num(-math.inf, -math.inf, -math.inf)
