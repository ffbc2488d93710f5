"""Adds small components where a good reference still has holes.

A fit to a few thousand points cannot see a region that one draw in 100,000 reaches, such as the
neck of a funnel. The final run makes that many draws, and one there would outweigh the rest.
"""

from __future__ import annotations

import torch

from ..._backends.problem import Problem
from ..._mcmc.scouts import at, explore
from ..._runtime.budget import population
from ..._runtime.run import Run
from ..._thresholds import HOLE, WORKABLE_EFFICIENCY
from ..._weights import ess, log_mean
from ..interface import allocate
from .gaussians import Gaussian, best_fit, mixture_of
from .model import Mixture

Tensor = torch.Tensor

_ROUNDS, _AT_ONCE, _CLONES = 3, 3, 128
_WEIGHT = 0.01  # of each patch
_ROWS = 2048


def patched(run: Run, reference: Mixture, effort: float | None) -> Mixture:
    chains = population(run, effort, 4, 2 * _ROWS, 1 << 18) // _ROWS
    for _ in range(_ROUNDS):
        label = allocate(run, reference, _ROWS)
        outcome = run.anneal(reference.pose(Problem(_ROWS, chains, moves=0), label))
        excess, rows = (outcome.pick_log_h - log_mean(outcome.log_mean)).topk(_AT_ONCE)
        rows = rows[excess > HOLE]
        usual = outcome.log_mean.clamp(max=outcome.log_mean.topk(2 * _AT_ONCE).values[-1])
        if not len(rows) or _ROWS / ess(usual) - 1 > 1 / (WORKABLE_EFFICIENCY * chains):
            break
        holes = reference.place(label[rows], outcome.pick[rows])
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
