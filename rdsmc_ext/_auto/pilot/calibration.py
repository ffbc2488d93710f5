"""Chooses how long the annealing paths are and how many, from short trials in both directions.

Every choice is ranked by one loss: the variance of log Z, plus a price on the work. So a light
target gets a small error bar, and a costly one a wider bar in less time.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch

from ... import _thresholds as limit
from ..._diagnostics.overlap import overlap, unreached
from ..._gradient_free.fits.sizes import with_fitted_shares
from ..._references.transported import base_of, through
from ..._runtime.budget import USUAL_COUNT, few_enough, gradient_budget
from ..._smc.bridge import anneal_back, bennett
from ..._weights import on_host
from ..chains.trajectories import for_annealing
from ..findings import PilotRun
from .annealing import Annealing, ChainDraws
from .annealing_moves import LONG_WAY, MovesTrial, quickest_moves

Anneal = Literal["never", "if it pays", "always"]  # or else the run is importance sampling

_CHAINS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_MOST_BUDGETS = 8.0  # that the final run may spend
_TRIALS = 5
_FIRST_LEVELS = 48  # of the first trial with moves, at most
_FEWEST_LEVELS = 2
_SMALL_GAP = 0.5
_BEST_GAP = 2.5  # for a given work. Less gains little, and would leave too few paths
_LARGEST_GAP = 5.0  # beyond which paths become fewer and longer
_MOST_THINNING = 16  # which leaves 256 paths each way, for the usual N
_MOST_OVERSPENT = 3.0  # times `_MOST_BUDGETS`. An attempt that fails and another would cost as much
_WIDE_GAP = 8.0  # beyond which a trial has too few paths that meet to predict an error
_HOPELESS_GAP = 40.0  # foreseen for the longest paths. No tuning of their moves makes up for it


@dataclass(frozen=True)
class _Option:
    annealing: Annealing
    variance: float  # of log Z
    work: float  # in gradient budgets

    @property
    def gap(self) -> float:
        return self.annealing.gap

    @property
    def loss(self) -> float:
        excess = max(0, self.variance - limit.LARGEST_PLANNED_ERROR**2)
        floored = max(self.variance, limit.SMALLEST_PLANNED_ERROR**2)
        return floored + 10 * excess + limit.PRICE * self.work

    @property
    def overspent(self) -> bool:
        """Whether it takes over a whole budget, where the fewest levels would leave a small gap too.

        That happens on a costly target, whose reference misses only a tail.
        """
        factor = self.annealing.levels / _FEWEST_LEVELS
        return self.work > 1 and factor > 1 and self.gap * factor < _SMALL_GAP

    @property
    def stretch(self) -> float:
        """How much longer the paths should be. The loss is least where its two terms are equal."""
        error = (self.variance * limit.PRICE * self.work) ** 0.25
        error = min(limit.LARGEST_PLANNED_ERROR, max(limit.SMALLEST_PLANNED_ERROR, error))
        several = self.annealing.chains > 3 and self.annealing.variance > 1  # longer ones do better
        return min(8, max(2 if several else 1, self.variance / error**2, self.gap / 3))


def calibrate(
    run: PilotRun, start: Annealing, draws: ChainDraws, own: bool, anneal: Anneal
) -> Annealing:
    """Fills in the levels and chains of `start`, which holds a reference and its moves.

    If the reference is the chains' `own` Gaussians, one for each mode, each trial also updates their weights.
    """
    mixed = (draws.r_hat or 1) <= limit.LARGEST_R_HAT and (draws.drift or 1) <= limit.LARGEST_DRIFT
    budgets = (
        _MOST_BUDGETS if mixed else _MOST_BUDGETS / 32
    )  # unmixed chains fail the verdict anyway
    start = replace(start, moves=for_annealing(start.moves), pooled=start.pooled and own and mixed)
    best = last = _trial(run, replace(start, pooled=False), draws, own, budgets)
    if anneal == "always":
        best = replace(best, variance=math.inf)
    elif anneal == "never" or best.annealing.variance < 1:
        return _fit_sizes(best.annealing, draws, own)
    gradients = min(budgets * gradient_budget(run, start.reference), run.meter.left / 2)
    for_a_path = gradients / (USUAL_COUNT * (2 if start.pooled else 1))
    if start.pooled and best.gap > LONG_WAY:
        weighed = replace(start, masses=best.annealing.masses)
        gap_of = functools.partial(_gap, run, weighed, draws, budgets)
        start = replace(start, moves=quickest_moves(start.moves, for_a_path, gap_of))
    most = max(1, int(for_a_path / start.moves.leapfrogs))
    levels = min(most, _FIRST_LEVELS, max(6, int(1.5 * best.gap)))
    for _ in range(_TRIALS):
        if best.loss < 2 * limit.SMALLEST_PLANNED_ERROR**2:
            break
        paths = replace(start, levels=levels, masses=last.annealing.masses)
        last = _trial(run, paths, draws, own, budgets)
        factor = (longer := min(most, math.ceil(levels * last.stretch))) / levels
        if trusted := factor <= 2.5 and last.gap < _WIDE_GAP:  # near enough to need no trial
            paths = replace(last.annealing, levels=longer)
            last = _Option(paths, last.variance / factor, last.work * factor)
        best = last if last.loss < best.loss or last.gap > _WIDE_GAP else best
        # With a small gap, what is left of the variance is not the kind that levels remove.
        if trusted or longer == levels or (best is not last and last.gap < _SMALL_GAP):
            break
        levels = longer
    if best.overspent:
        shorter = replace(best.annealing, levels=_FEWEST_LEVELS)
        best = min(best, _trial(run, shorter, draws, own, budgets), key=lambda option: option.loss)
    if best.annealing.pooled and run.log_share is None and best.annealing.levels == most:
        return _fewer_and_longer(run, best, draws, budgets)
    return _fit_sizes(best.annealing, draws, own)


def few_long_paths(run: PilotRun, start: Annealing, draws: ChainDraws) -> Annealing | None:
    """Calibrates pooled paths, if their two directions meet only when they are few and long."""
    probe = replace(start, moves=for_annealing(start.moves), levels=_FIRST_LEVELS)
    for_a_path = _MOST_BUDGETS * gradient_budget(run, start.reference) / (2 * USUAL_COUNT)
    gap = _trial(run, probe, draws, True, _MOST_BUDGETS).gap * probe.path.evaluations / for_a_path
    if not _LARGEST_GAP < gap < _HOPELESS_GAP * _MOST_THINNING * _MOST_OVERSPENT:
        return None
    paths = calibrate(run, start, draws, True, "always")
    return paths if paths.pooled and paths.gap < _WIDE_GAP else None


def _gap(
    run: PilotRun, start: Annealing, draws: ChainDraws, budgets: float, trial: MovesTrial
) -> float:
    paths = replace(start, moves=trial.moves, levels=trial.levels, thinning=trial.thinning)
    return _trial(run, paths, draws, True, budgets).gap


def _fewer_and_longer(run: PilotRun, best: _Option, draws: ChainDraws, budgets: float) -> Annealing:
    """Spends the work on fewer paths, if the longest that all particles can afford hardly meet.

    Past a gap of a few nats, the error of a pooled estimate grows exponentially with the gap. If the
    fewest paths are still too short, it spends more, provided that this is enough.
    """
    affordable = best.annealing.levels
    while best.gap > _LARGEST_GAP and best.annealing.thinning < _MOST_THINNING:
        thinning = min(_MOST_THINNING, math.ceil(best.annealing.thinning * best.gap / _BEST_GAP))
        paths = replace(best.annealing, levels=affordable * thinning, thinning=thinning)
        best = _trial(run, paths, draws, True, budgets)
    if best.gap <= _LARGEST_GAP:
        return _as_few_as_will_do(best) if best.annealing.thinning > 1 else best.annealing
    stretch = min(best.gap / _BEST_GAP, _MOST_OVERSPENT)
    calls = USUAL_COUNT * 2 * affordable * best.annealing.moves.leapfrogs * stretch
    if best.gap < _WIDE_GAP * stretch and calls < run.meter.left / 2:
        levels = math.ceil(best.annealing.levels * stretch)
        return replace(best.annealing, levels=levels, gap=best.gap / stretch)
    return best.annealing


def _as_few_as_will_do(best: _Option) -> Annealing:
    """Fewer paths of the same length, as far as the planned error leaves room."""
    spare = limit.LARGEST_PLANNED_ERROR**2 / max(best.variance, 1e-9)
    thinning = min(_MOST_THINNING, int(best.annealing.thinning * max(1, spare)))
    return replace(best.annealing, thinning=thinning)


def _fit_sizes(paths: Annealing, draws: ChainDraws, own: bool) -> Annealing:
    """Fits the weights of the reference's wider copies to the chains' draws. All of a particle's draws
    come from one copy, so more draws would not make up for a copy that has too little weight."""
    if paths.levels or not own or paths.variance < 0.5:
        return paths
    x, _, masses = draws.spread(1024)
    transport = paths.reference.transport
    y = x if transport is None else transport.inverse(x).nan_to_num(0).clamp(-1e6, 1e6)
    return replace(
        paths, reference=through(transport, with_fitted_shares(base_of(paths.reference), y, masses))
    )


def _trial(
    run: PilotRun, paths: Annealing, draws: ChainDraws, own: bool, budgets: float
) -> _Option:
    """Runs a few paths of this length both ways, and picks the number of chains with the least loss."""
    paths = _weigh_modes(paths, draws) if own else paths
    reference = paths.reference
    path = paths.path
    modes = len(draws.masses) if own else 1
    budget = gradient_budget(run, reference)
    most = few_enough(run, 512 if paths.levels else 2048, 4)
    fewest = max(16, 128 // paths.thinning)
    count = max(16 * modes, int(min(most, max(fewest, budget / 100 / path.evaluations))))
    by_mode = reference.label_log_weights.view(modes, -1)
    label = run.kernels.resample(by_mode.log_softmax(1).flatten(), count)  # as many for every mode
    outcome = run.kernels.ais(reference.inner_proposal(label), path)
    forward = outcome.log_mean
    x, chain, masses = replace(draws, masses=paths.masses).spread(count)
    if not own:
        x = x[rows := run.kernels.resample(masses.log(), count)]
        chain = chain[rows]
    known = chain // draws.x.shape[1] if own and paths.levels else None
    reverse, reverse_label = anneal_back(run, reference, path, x, known)
    if run.log_share is not None:
        forward = forward + run.log_share(reference.from_standard(label, outcome.pick))
        reverse = reverse + run.log_share(x)

    mode = torch.cat([label, reverse_label]) // by_mode.shape[1]
    vectors = forward, reverse, by_mode.logsumexp(1), mode, chain
    ahead, back, log_shares, mode, chain = on_host(*vectors)
    joined = bennett(ahead, back, mode, chain, modes)
    log_z, shares, error = joined.total(log_shares)
    ahead_ratios, ratios = np.split(np.concatenate([ahead, back]) - joined.log_means[mode], 2)
    mass = shares[mode[count:]] / np.bincount(mode[count:])[mode[count:]] + 1e-300
    mass /= mass.sum()
    inside = ahead_ratios[ahead > -1e20]  # the others are lost however long the paths are
    gap = float(np.median(ratios) - np.median(inside)) if len(inside) else 0.0
    gap = float(np.nan_to_num(gap, nan=1e6).clip(-1e6, 1e6))
    largest = float(max(ahead.max(), np.quantile(back, 0.99, method="lower")))
    paths = replace(paths, log_z=log_z, error=error, largest=largest, gap=gap)
    paths = replace(paths, inside=(len(inside) + 2) / (len(ahead) + 2))
    paths = replace(paths, variance=float(mass @ np.exp(ratios.clip(max=14))) - 1)
    paths = _weigh_modes(replace(paths, masses=masses.new_tensor(shares)), draws) if own else paths
    planned = USUAL_COUNT / paths.thinning
    work = planned * path.evaluations / budget
    if paths.pooled:
        variance = 2 * max(0, 1 / max(overlap(ratios, mass), 1e-9) - 1) / planned
        return _Option(paths, variance, 2 * work)
    variance_with = functools.partial(_variance, ratios, mass, paths.inside)
    options = (
        _Option(replace(paths, chains=m), variance_with(USUAL_COUNT * m), m * work)
        for m in _CHAINS
        if m == 1 or m * work <= budgets
    )
    return min(options, key=lambda option: option.loss)


def _variance(log_ratios: np.ndarray, mass: np.ndarray, inside: float, paths: float) -> float:
    """The variance of log Z by forward paths alone. Mass at weights that they do not reach counts
    as bias.
    """
    weights = np.exp(log_ratios.clip(max=math.log(paths)))
    variance = max(0, mass @ np.where(weights < paths / 2, weights, 0) - 1)
    # A large variance within the support comes from a tail, of which the trial has seen only the start.
    within = max(0, (variance + 1) * inside - 1)
    return variance * (1 + within / 4) / paths + unreached(log_ratios, mass, paths) ** 2


def _weigh_modes(paths: Annealing, draws: ChainDraws) -> Annealing:
    """Gives the Gaussians their modes' masses. Importance sampling also gets wider copies of each.
    Annealing gets none, since a chain stays in the component that it starts from."""
    if paths.levels and not draws.apart:  # the weights define what each mode's chains drew from
        return paths
    base = base_of(paths.reference).weighted(paths.masses, not paths.levels)
    return replace(paths, reference=through(paths.reference.transport, base))
