"""Adds small components where a good reference still has holes.

A fit to a few thousand points cannot see a region that one draw in 100,000 reaches, such as the
neck of a funnel. The final run makes that many draws, and one there would outweigh the rest.
"""

from __future__ import annotations

import math

import torch

from .._backends.mixture import Mixture
from .._backends.problem import Problem
from .budget import population
from .gaussians import Gaussian, best_fit, mixture_of
from .lifted import allocate, around, in_target_space
from .run import Run
from .scouts import at, explore
from .weights import ess, log_mean

Tensor = torch.Tensor

_HOLE = math.log(100)  # target / reference, over its mean
_GOOD = 0.05  # ESS fraction, the holes aside. A worse reference is left to the annealing chains
_ROUNDS, _AT_ONCE, _CLONES = 3, 3, 128
_WEIGHT = 0.01  # of each patch
_ROWS = 2048


def patched(run: Run, reference: Mixture, effort: float | None) -> Mixture:
    chains = population(run, effort, 4, 2 * _ROWS, 1 << 18) // _ROWS
    for _ in range(_ROUNDS):
        label = allocate(run, reference, _ROWS)
        outcome = run.anneal(around(Problem(_ROWS, chains, moves=0), reference, label))
        excess, rows = (outcome.pick_log_h - log_mean(outcome.log_mean)).topk(_AT_ONCE)
        rows = rows[excess > _HOLE]
        usual = outcome.log_mean.clamp(max=outcome.log_mean.topk(2 * _AT_ONCE).values[-1])
        if not len(rows) or _ROWS / ess(usual) - 1 > 1 / (_GOOD * chains):
            break
        holes = in_target_space(reference, label[rows], outcome.pick[rows])
        reference = _extended(reference, _fitted_around(run, reference, holes))
    return reference


def _fitted_around(run: Run, reference: Mixture, holes: Tensor) -> list[Gaussian]:
    """Scouts spread out from each hole, and the half that are still worst covered shape its patch."""
    variances = reference.covariances()
    variances = variances.diagonal(dim1=1, dim2=2) if reference.dense else variances
    x = holes.repeat_interleave(_CLONES, 0)
    scouts = explore(run, at(run, x, variances.min().sqrt().expand(len(x), 1)), 8)
    parts = []
    for begin in range(0, len(x), _CLONES):
        own = scouts[begin : begin + _CLONES]
        own = own[(own.value - reference.log_prob(own.x)).topk(_CLONES // 2).indices]
        parts.append(best_fit(*own.to_fit(run)))
    return parts


def _extended(reference: Mixture, parts: list[Gaussian]) -> Mixture:
    kept = list(map(Gaussian, reference.means, reference.covariances()))
    weights = reference.log_weights.exp()
    added = _WEIGHT * weights.sum(0).expand(len(parts), -1)
    return mixture_of(kept + parts, torch.cat([weights, added]), reference.radii)
