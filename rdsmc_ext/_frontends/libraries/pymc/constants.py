"""The known constants by which PyMC leaves a proper prior unnormalised.

A transform such as `ordered` confines a variable to a part of its support, and PyMC does not divide
by that part's probability. It also drops the constant of the CAR density, and some versions have a
wrong one for LKJ.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .graphs import in_python
from .variables import is_default, is_flat, is_scalar_family, links_of

_MONOTONE = ("LogTransform", "LogOddsTransform", "Interval", "IntervalTransform", "LogExpM1")
_DRAWS = 2000  # whose quantiles, with as many even steps, divide the line into cells


def correction(model: Any, rv: Any) -> float | None:
    """What to add to a variable's log density. None if nothing is known of its normalisation."""
    parts = links_of(model.rvs_to_transforms[rv])
    if "LKJ" in type(rv.owner.op).__name__:
        return _of_lkj(rv)
    if type(rv.owner.op).__name__ == "CARRV" and not parts:
        return _of_car(rv)
    if not is_scalar_family(rv) or is_flat(rv):
        return None
    if is_default(rv, parts):
        return 0.0
    if hasattr(rv.type, "dims"):
        return None
    ordered = type(parts[-1]).__name__ == "Ordered"
    others = parts[:-1] if ordered else parts
    if any(type(part).__name__ not in _MONOTONE for part in others):
        return None
    whole_support = is_default(rv, others) and not getattr(parts[-1], "positive", False)
    if ordered and whole_support and _is_exchangeable(rv):
        *batch, length = _values_of(rv.shape)[0]
        return float(math.prod(batch) * math.lgamma(length + 1))
    if _has_parents(model, rv) or model.rvs_to_values[rv].ndim != rv.ndim:
        return None
    try:
        log_mass = _log_mass_within_reach(rv, model.rvs_to_transforms[rv], ordered)
    except (
        Exception
    ):  # it cannot be drawn or has no distribution function, which the check then says
        return None
    return -log_mass if math.isfinite(log_mass) else None


def _values_of(*variables: Any) -> list[np.ndarray]:
    from pymc.pytensorf import replace_rng_nodes

    return in_python([], replace_rng_nodes(list(variables)))()


def _has_parents(model: Any, rv: Any) -> bool:
    from pytensor.graph import ancestors

    return not set(model.basic_RVs).isdisjoint(ancestors(rv.owner.inputs))


def _is_exchangeable(rv: Any) -> bool:
    """Whether the elements along the last axis share their parameters."""
    if hasattr(rv.owner.op, "base_rv_op"):  # it is truncated
        parameters = [v for v in rv.owner.inputs[2:] if hasattr(v, "ndim")]
    else:
        parameters = rv.owner.op.dist_params(rv.owner)
    return all(not v.ndim or v.type.broadcastable[-1] for v in parameters)


def _log_mass_within_reach(rv: Any, transform: Any, ordered: bool) -> float:
    """The log probability that independent elements fall in the range of a transform."""
    import pymc
    from pymc.distributions.shape_utils import change_dist_size
    from pytensor import tensor as pt

    ends = [
        transform.backward(pt.full(rv.shape, u), *rv.owner.inputs) for u in (-np.inf, np.inf, 0.0)
    ]
    first, last, middle = _values_of(*ends)
    low, high = np.minimum(first, last), np.maximum(first, last)
    edges = np.stack([low, high])
    if ordered:
        # One set of cells for each vector, between quantiles of all its draws and at even steps.
        (draws,) = _values_of(change_dist_size(rv, _DRAWS, expand=True))
        levels = np.linspace(0, 1, _DRAWS)
        quantiles = np.quantile(draws, levels, axis=(0, -1))
        even = np.linspace(quantiles[0], quantiles[-1], _DRAWS)
        inner = np.sort(np.concatenate([quantiles, even]), 0)[..., None].clip(low, high)
        edges = np.concatenate([low[None], inner, high[None]])
    below = np.exp(_values_of(pymc.logcdf(rv, edges, warn_rvs=False))[0])
    cells = np.diff(np.where(np.isinf(edges), edges > 0, below), axis=0).clip(min=0)
    if not ordered:
        return float(np.log(cells).sum())
    rising = (middle[..., 0] <= middle[..., -1]).all()
    return _log_probability_in_order(cells if rising else cells[..., ::-1])


def _log_probability_in_order(cells: np.ndarray) -> float:
    """`cells` has each element's probability of each cell, as (cells, ..., elements).

    Elements that share a cell are taken to be in any order with equal chances.
    """
    # The probability that the elements so far are in order, with the last 1, 2, ... in this cell.
    runs: list[np.ndarray] = []
    log_scale = 0.0
    for element in np.moveaxis(cells, -1, 0):
        total = sum(runs, np.zeros_like(element))
        before = np.cumsum(total, 0) - total if runs else 1.0
        runs = [element * before, *(run * element / (k + 2) for k, run in enumerate(runs[:8]))]
        scale = np.sum(runs, (0, 1))
        runs = [run / scale for run in runs]
        log_scale += float(np.log(scale).sum())
    return log_scale


def _of_lkj(rv: Any) -> float | None:
    """The true constant (Lewandowski, Kurowicka and Joe 2009) less this version's, which is its
    log density at the identity.
    """
    import pymc
    from pymc.distributions.distribution import support_point
    from pymc.exceptions import NotConstantValueError
    from pymc.pytensorf import constant_fold

    try:
        n, eta = map(float, constant_fold(rv.owner.op.dist_params(rv.owner)[:2]))
    except NotConstantValueError:  # only the versions that have it right allow that
        return None
    log_volume = 0.0
    for k in range(1, int(n)):
        a = eta + (n - 1 - k) / 2
        log_volume += (n - k) * (
            (2 * a - 1) * math.log(2) + 2 * math.lgamma(a) - math.lgamma(2 * a)
        )
    matrices = pymc.LKJCorr.dist(n=int(n), eta=eta)
    theirs = float(_values_of(pymc.logp(matrices, support_point(matrices), warn_rvs=False))[0])
    return -log_volume - theirs


def _of_car(rv: Any) -> float:
    """The true log density at the mean, less this version's, for one choice of the parameters."""
    import pymc

    given, shape = _values_of(rv.owner.op.dist_params(rv.owner)[1], rv.shape)
    adjacent = given.toarray() if hasattr(given, "toarray") else given.reshape(given.shape[-2:])
    zeros = np.zeros(len(adjacent))
    precision = np.diag(adjacent.sum(0)) - adjacent / 2
    true = np.linalg.slogdet(precision / (2 * math.pi)).logabsdet / 2
    (theirs,) = _values_of(
        pymc.logp(pymc.CAR.dist(zeros, adjacent, 0.5, 1.0), zeros, warn_rvs=False)
    )
    return float(math.prod(shape[:-1]) * (true - theirs.real.item()))
