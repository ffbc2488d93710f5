"""Frozen `scipy.stats` distributions as torch ones, so that they compile and have gradients."""

from __future__ import annotations

import warnings
from typing import Any, ClassVar

import numpy as np
import torch
from torch import distributions
from torch.distributions import Distribution, biject_to, constraints

Tensor = torch.Tensor

# A table's nodes are even in asinh of the distance from the median, in quartile ranges.
_REACH, _NODES_A_UNIT = 24, 128
_NOTHING = -1e30


def is_frozen(given: Any) -> bool:
    return type(given).__module__.startswith("scipy.stats") and "frozen" in type(given).__name__


def from_scipy(name: str, frozen: Any) -> Distribution:
    kind = type(frozen).__name__
    if kind == "multivariate_normal_frozen":
        return distributions.MultivariateNormal(torch.tensor(frozen.mean), torch.tensor(frozen.cov))
    if kind == "dirichlet_frozen":
        return distributions.Dirichlet(torch.tensor(frozen.alpha, dtype=torch.float64))
    check_univariate(name, frozen)
    if frozen.dist.name == "norm":
        _, mean, scale = frozen.dist._parse_args(*frozen.args, **frozen.kwds)
        return distributions.Normal(_tensor(mean), _tensor(scale))
    return _Tabulated(name, frozen)


def check_univariate(name: str, frozen: Any) -> None:
    if not (hasattr(frozen, "ppf") and hasattr(frozen.dist, "logpdf")):
        raise ValueError(
            f"The prior of {name!r} must be continuous, and of one variable or else "
            "multivariate_normal or dirichlet. Torch has more kinds."
        )
    if not np.isfinite(frozen.median()).all():
        raise ValueError(
            f"The prior of {name!r} has invalid arguments: {frozen.args} {frozen.kwds}"
        )


def _tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float64, device="cpu")


class _Tabulated(Distribution):
    """The log density of the unconstrained coordinate, by monotone cubics (Fritsch and Butland 1984)."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, name: str, frozen: Any) -> None:
        from scipy.interpolate import PchipInterpolator

        shape = np.shape(frozen.median())
        super().__init__(torch.Size(shape), validate_args=False)
        self._frozen, self._support = frozen, _support_of(name, *map(_tensor, frozen.support()))
        self._transform = transform = biject_to(self._support)
        low, self._centre, high = (transform.inv(_tensor(frozen.ppf(q))) for q in (0.25, 0.5, 0.75))
        self._scale = (
            (high - low).abs().clamp(max=np.inf if self._support is constraints.real else 1)
        )
        grid = np.linspace(-_REACH, _REACH, 2 * _REACH * _NODES_A_UNIT + 1)
        free = self._centre + self._scale * _tensor(np.sinh(grid)).reshape(-1, *[1] * len(shape))
        value = transform(free)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            table = _tensor(frozen.logpdf(value.numpy()))
        table = table + transform.log_abs_det_jacobian(free, value) + self._scale.log()
        table = table.nan_to_num(_NOTHING, _NOTHING, _NOTHING).clamp(min=_NOTHING)
        table[[0, -1]] = _NOTHING
        columns, which = np.unique(
            table.reshape(len(grid), -1).float(), axis=1, return_inverse=True
        )
        cubics = PchipInterpolator(np.arange(len(grid)), columns.astype(float)).c
        self._cubics = _tensor(cubics).mT.flatten(1)
        self._first = torch.tensor(which, device="cpu").reshape(shape) * (len(grid) - 1)

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        uniform = torch.rand(self._extended_shape(sample_shape), dtype=torch.float64, device="cpu")
        return _tensor(self._frozen.ppf(uniform.numpy()))

    def log_prob(self, value: Tensor) -> Tensor:
        free = self._transform.inv(value)
        place = (((free - self._centre) / self._scale).asinh() + _REACH) * _NODES_A_UNIT
        place = place.clamp(0, 2 * _REACH * _NODES_A_UNIT - 1e-3)
        piece = place.detach().nan_to_num(0).floor()
        index, t = (self._first + piece.long()).reshape(-1), place - piece
        a, b, c, d = (row.gather(0, index).reshape(t.shape) for row in self._cubics)
        jacobian = self._transform.log_abs_det_jacobian(free, value)
        return ((a * t + b) * t + c) * t + d - self._scale.log() - jacobian


def _support_of(name: str, low: Tensor, high: Tensor) -> constraints.Constraint:
    finite = torch.stack(torch.broadcast_tensors(low, high)).isfinite().reshape(2, -1)
    if (finite != finite[:, :1]).any():
        raise ValueError(
            f"The prior of {name!r} bounds only some of its elements. Split it in two."
        )
    below, above = finite[:, 0].tolist()
    if below:
        return constraints.interval(low, high) if above else constraints.greater_than(low)
    return constraints.less_than(high) if above else constraints.real
