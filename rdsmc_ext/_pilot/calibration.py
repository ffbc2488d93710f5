"""Chooses how long the annealing paths are and how many, from short trials in both directions.

Every choice is ranked by one loss: the variance of log Z, plus a price on the work. So a light
target gets a small error bar, and a costly one a wider bar in less time.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from .._mcmc.steps import Moves
from .._references.interface import Reference, reference_cap
from .._references.transported import base_of, through
from .._references.trials import (
    Annealing,
    ChainDraws,
    anneal_back,
    bennett,
    overlap,
    path_of,
    unreached,
)
from .._runtime.budget import few_enough
from .._runtime.run import Run
from .._thresholds import (
    LARGEST_DRIFT,
    LARGEST_PLANNED_ERROR,
    LARGEST_R_HAT,
    PRICE,
    SMALLEST_PLANNED_ERROR,
)

Tensor = torch.Tensor

_USUAL_COUNT = 4096  # choices are made for so many particles, so that the error falls with N
_CHAINS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_MOST_CAPS = 8.0  # that the final run may spend
_TRIALS = 5


def calibrate(
    run: Run,
    reference: Reference,
    own: bool,
    moves: Moves,
    draws: ChainDraws,
    pool: bool,
    anneal: bool = True,
) -> Annealing:
    """The best paths from a reference. The pilot's `own` has a shape for each mode, and is reweighted."""
    moves = moves.for_annealing()
    pool = pool and own and draws.r_hat is not None and draws.r_hat <= LARGEST_R_HAT
    best, gap, wanted = _trial(run, reference, own, moves, 0, draws, False)
    if own and len(draws.masses) > 1 and best.variance > 0.5:  # once more, with better weights
        draws = replace(draws, masses=best.masses)
        best, gap, wanted = _trial(run, reference, own, moves, 0, draws, False)
    cap = min(_most_caps(draws) * reference_cap(run, reference), run.meter.left / 2)
    most = max(1, int(cap / (_USUAL_COUNT * (1 + pool) * moves.leapfrogs)))
    levels, last = min(most, int(min(48, max(6, 1.5 * gap)))), best
    for _ in range(_TRIALS * anneal):
        if best.loss < 2 * SMALLEST_PLANNED_ERROR**2 or (not best.levels and best.variance < 1):
            break
        last, gap, wanted = _trial(
            run, reference, own, moves, levels, replace(draws, masses=last.masses), pool
        )
        if levels > 8 * best.levels > 0 and last.loss > best.loss and gap < 2:
            break  # what is left of the variance is not the kind that more levels remove
        longer = min(most, math.ceil(levels * min(8, max(1, wanted, gap / 3))))
        if longer <= 2.5 * levels and gap < 8:  # near enough to take on trust
            work = last.work * longer / levels
            loss = (last.loss - PRICE * last.work) * levels / longer + PRICE * work
            last = replace(last, levels=longer, work=work, loss=loss) if longer > levels else last
            longer = levels
        best = min(best, last, key=lambda each: each.loss) if gap < 8 else last
        if longer <= levels:
            break
        levels = longer
    return best


def _trial(
    run: Run,
    reference: Reference,
    own: bool,
    moves: Moves,
    levels: int,
    draws: ChainDraws,
    pool: bool,
) -> tuple[Annealing, float, float]:
    """The best use of paths of this length, the gap between the log weights of the two directions,
    and how many times longer the paths should be."""
    problem, modes = path_of(moves, levels), len(draws.masses) if own else 1
    # Where modes overlap, the chains drew from shares of the target that the weights define.
    free = own and (draws.apart or not levels)
    reference = _weighted(reference, draws.masses, not levels) if free else reference
    cap = reference_cap(run, reference)
    count = int(
        min(few_enough(run, 512 if levels else 2048, 4), max(128, cap / 100 / problem.evaluations))
    )
    count = max(count, 16 * modes)
    # The same number of forward paths for every mode.
    log_weights = reference.label_log_weights.view(modes, -1)
    label = run.resample(log_weights.log_softmax(1).flatten(), count)
    ahead = run.anneal(reference.pose(replace(problem, particles=count), label)).log_mean
    x, chain, masses = draws.spread(count)
    if not own:
        rows = run.resample(masses.log(), count)
        x, chain = x[rows], chain[rows]
    back, back_label = anneal_back(
        run, reference, problem, x, chain // draws.x.shape[1] if own and levels else None
    )
    mode = torch.cat([label, back_label]) // log_weights.shape[1]
    ahead, back, mode, chain, log_shares = (
        t.cpu().numpy() for t in (ahead, back, mode, chain, log_weights.logsumexp(1))
    )

    joined, back_mode = bennett(ahead, back, mode, chain, modes), mode[count:]
    log_z = np.logaddexp.reduce(log_masses := joined.log_means + log_shares)
    shares = np.exp(log_masses - log_z)
    mass = shares[back_mode] / np.bincount(back_mode)[back_mode] + 1e-300
    mass, ratios = mass / mass.sum(), back - joined.log_means[back_mode]
    # Paths that start outside the support are lost however long they are.
    inside = (ahead - joined.log_means[mode[:count]])[ahead > -1e20]
    gap = float(np.median(ratios) - np.median(inside)) if len(inside) else 0.0

    def loss_of(variance: float, paths: int) -> tuple[float, float]:
        work = _USUAL_COUNT * paths * problem.evaluations / cap
        excess = max(0, variance - LARGEST_PLANNED_ERROR**2)
        return max(variance, SMALLEST_PLANNED_ERROR**2) + 10 * excess + PRICE * work, work

    def forward_variance(paths: float) -> float:
        """Mass at weights that so many paths do not reach counts as bias."""
        weights = np.exp(ratios.clip(max=math.log(paths)))
        variance = max(0, mass @ (weights * (weights < paths / 2)) - 1)
        # A large variance comes from a tail, of which the trial has seen only the start.
        return variance * (1 + variance / 4) / paths + unreached(ratios, mass, paths) ** 2

    if pool:
        chains, variance = 1, 2 * max(0, 1 / max(overlap(ratios, mass), 1e-9) - 1) / _USUAL_COUNT
    else:
        affordable = [m for m in _CHAINS if m == 1 or loss_of(0, m)[1] <= _most_caps(draws)]
        chains = min(affordable, key=lambda m: loss_of(forward_variance(_USUAL_COUNT * m), m)[0])
        variance = forward_variance(_USUAL_COUNT * chains)
    loss, work = loss_of(variance, chains + pool)
    # With a variance of a / levels and a price of b levels, the least loss is where they are equal.
    goal = min(
        LARGEST_PLANNED_ERROR**2, max(SMALLEST_PLANNED_ERROR**2, math.sqrt(variance * PRICE * work))
    )
    masses = draws.masses.new_tensor(shares) if own else draws.masses
    found = Annealing(
        _weighted(reference, masses, not levels) if free and modes > 1 else reference,
        moves,
        levels,
        chains,
        pool,
        float(mass @ np.exp(ratios.clip(max=14))) - 1,
        work,
        loss,
        masses,
        float(log_z),
        float(np.linalg.norm(shares * joined.errors)),
        float(max(ahead.max(), np.quantile(back, 0.99, method="lower"))),
    )
    return found, gap, max(variance / goal, min(2.0, chains / 2) * (found.variance > 1))


def _most_caps(draws: ChainDraws) -> float:
    """No work will save a run whose chains have failed their check."""
    mixed = (draws.r_hat or 1) <= LARGEST_R_HAT and (draws.drift or 1) <= LARGEST_DRIFT
    return _MOST_CAPS if mixed else _MOST_CAPS / 32


def _weighted(reference: Reference, masses: Tensor, tails: bool) -> Reference:
    """Wider copies serve importance sampling. An annealing chain would be confined to its own."""
    return through(reference.transport, base_of(reference).weighted(masses, tails))
