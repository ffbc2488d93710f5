"""Adaptive importance sampling: draw a batch, raise the temperature, refit, and at last freeze.

Where the fits keep missing a tail, the moves of walk.py take over from the batches.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import torch

from .._limits import OutOfTime
from .._references.interface import Reference
from .._references.mixture import Mixture
from .._runtime.run import Run
from .._settings import ImportanceSampling
from .._smc.draws import empty_history
from .._target.coordinates import centre_and_scale
from .._thresholds import AMPLE_EFFICIENCY, TOP_WEIGHT_SPAN, TRUSTED_TAIL
from .._weights import ess, log_mean, tail_index
from . import basins
from .archive import Archive
from .pace import Pace
from .stages import MOST_STAGES, next_stage
from .state import MOST_FREEZES, Adaptation, Sizes, with_batch
from .walk import advance_walk, begin_walk, last_states

Tensor = torch.Tensor

_COVERED = 0.05  # the efficiency from which an earlier proposal is a start
_MISSED = 0.02  # of Z, which its draws may leave to the search's
_MOST_MISSES = 3  # before moves take over
_BATCHES_TO_WALK = 100  # that the calls must still pay for
_SAME_VALUE = 1e-3  # at a stored point, for a target to count as the one that was stored


def adapt(
    run: Run,
    settings: ImportanceSampling,
    count: int,
    earlier: Reference | None,
    pool: bool,
    pace: Pace,
) -> Adaptation:
    """Runs until the frozen proposal's draws can be trusted, or the calls or the time run out.

    With `pool`, the estimate will take in the chains' draws, if there are any.
    """
    effective = (settings.effort or 1) * (400 + 2 * run.dim**2)
    effective = max(4 * run.dim + 8, min(effective, run.meter.limit / (20 + 2 * run.dim)))
    batch = int(2 * effective)
    sizes = Sizes(count, settings.M, effective, batch)
    run.begin("sampling")
    run.counts.watching = run.density.costly  # other targets are tried far outside any prior
    state = run.recall("adaptation", lambda: _first_state(run, settings, sizes))
    _check_same_target(run, state)
    pace.begin()
    if settings.reference is None and _can_search_better(run, state):
        earlier = state.proposal if state.beta == 1 else earlier
        state = _first_state(run, settings, sizes)
    elif settings.reference is None and run.meter.left >= count + 4 * batch:
        state = _unfreeze_if_early(state, sizes)
    drawn = state  # the last state that held any draws
    with contextlib.suppress(OutOfTime):
        while run.meter.left >= 1:
            _show_progress(run, state, sizes)
            if state.walk and not state.frozen:
                state = run.keep("adaptation", _move_chains(run, state, sizes, pool))
                pace.update()
                continue
            if len(state.x) >= state.wanted:
                affordable = run.meter.left > _BATCHES_TO_WALK * batch
                may_walk = affordable and not (state.walk or settings.reference)
                if state.frozen and _may_stop(run, state, batch, may_walk):
                    break
                state = next_stage(run, state, sizes)
                if (
                    earlier
                    and len(state.rows) == 1
                    and not state.frozen
                    and run.meter.left > 2 * batch
                ):
                    state = run.keep("adaptation", _with_earlier(run, state, sizes, earlier))
                    if state.refit:
                        continue
                if may_walk and (state := _start_chains_if_stalled(run, state, effective)).walk:
                    continue
            run.counts.watching |= state.frozen
            size = min(max(batch, state.wanted // 8), state.wanted - len(state.x))
            size = int(min(size, run.meter.left, pace.largest_batch))
            state = drawn = run.keep("adaptation", with_batch(run, state, size))
            pace.update()
    _show_progress(run, state, sizes)
    return state if len(state.x) else drawn


def _can_search_better(run: Run, state: Adaptation) -> bool:
    """Whether a resumed run has the calls for the search that a far lower limit cut down."""
    draws = basins.first_draws(run)
    if not (draws and state.frozen and run.meter.limit > 2 * state.limit):
        return False
    return not state.searched or state.archive.counts[0] < draws / 2


def _unfreeze_if_early(state: Adaptation, sizes: Sizes) -> Adaptation:
    """A resumed run goes on if a lower limit on calls made it freeze too early."""
    unmixed = state.walk is not None and not state.walk.finished
    if not (state.frozen and (state.beta < 1 or state.wanted < sizes.count or unmixed)):
        return state
    if state.walk:
        archive = state.archived() if len(state.x) else state.archive
        return replace(state.emptied(archive), frozen=False)
    wanted = max(len(state.x), 0 if state.beta else 3 * sizes.batch)
    return replace(state, frozen=False, freezes=0, wanted=wanted)


def _first_state(run: Run, settings: ImportanceSampling, sizes: Sizes) -> Adaptation:
    x = run.zeros(0, run.dim)
    none = run.zeros(0)
    batch = sizes.batch
    proposal = settings.reference or first_proposal(run, settings.init)
    archive = Archive([], [], x, none, none, none)
    wanted = max(3 * batch, basins.first_draws(run))
    state = Adaptation(
        archive, proposal, x, none, wanted, empty_history(run), limit=run.meter.limit
    )
    if settings.reference is not None:
        return replace(state, beta=1.0).frozen_at(sizes.last_draws(1), for_good=True)
    too_few_to_adapt = run.meter.left < 8 * batch
    return state.frozen_at(run.meter.left) if too_few_to_adapt else state


def _with_earlier(run: Run, state: Adaptation, sizes: Sizes, earlier: Reference) -> Adaptation:
    """Skips the tempering, if an earlier result's proposal covers all that the search has found."""
    batch = sizes.batch
    trial = replace(state, proposal=earlier, beta=1.0, wanted=batch, refit=True)
    trial = with_batch(run, trial, batch)
    effective = ess(trial.log_weights)
    missed = trial.archived().log_weights(1.0).logsumexp(0) - log_mean(trial.log_weights)
    if not (effective > _COVERED * batch and missed < _MISSED + effective.rsqrt()):
        return state
    if effective > 0.7 * batch and not state.climbed:  # these draws need no repeat
        return replace(trial, freezes=1).frozen_at(max(sizes.count, batch))
    return trial


def first_proposal(run: Run, init: Tensor | None) -> Mixture:
    """The prior or a stand-in for it: about the origin and the given points, at many scales."""
    unit = run.zeros(1, run.dim) + 1
    if run.density.coordinates.standard_prior:
        return Mixture.of(0 * unit, unit, unit[0, :1])
    if init is None and (drawn := run.prior_draws(1024)) is not None:
        centre, scale = centre_and_scale(drawn)
        variances = scale[None].clamp(min=1e-30) ** 2
        weights = unit.new_tensor([[0.8, 0.15, 0.05]])
        radii = unit.new_tensor([1, 3, 10])
        return Mixture.of(centre[None], variances, weights, radii)
    means = 0 * unit
    if init is not None:
        means = torch.cat([means, init.double()[:: math.ceil(len(init) / 32)]])
    radii = 10 ** torch.arange(-1.0, 3.1, 0.5, dtype=torch.float64, device=run.device)
    return Mixture.of(means, torch.ones_like(means), means.new_ones(len(means), len(radii)), radii)


def _check_same_target(run: Run, state: Adaptation) -> None:
    """A resumed run spends one call to see that the target is the one whose values it holds."""
    x = torch.cat([state.x, state.archive.x])
    values = torch.cat([state.values, state.archive.values])
    if run.density.costly and values.isfinite().any():
        run.meter.calls -= 1  # it is a point that has been counted
        value = run.density.values(x[values.argmax()][None])
        if not (value - values.max()).abs() < _SAME_VALUE:
            raise ValueError(
                "The checkpoint belongs to a run with another likelihood or other data. It is left "
                "as it is. Repeat that run's call to resume it, or choose another path."
            )


def _start_chains_if_stalled(run: Run, state: Adaptation, effective: float) -> Adaptation:
    """Starts MCMC moves if the fits keep missing a tail, or have run out of stages.

    A fit to chains loses the light modes that the archive holds. So while that has enough effective
    points, chains only come in last, to bound the weights of the proposal as it is.
    """
    enough = state.beta == 1 and bool(ess(state.archive.cut_log_weights(1.0)) > effective)
    out_of_stages = state.beta < 1 and len(state.archive.counts) >= MOST_STAGES
    lost = state.misses >= _MOST_MISSES and not enough
    if not (state.beta > 0 and (lost or out_of_stages or state.freezes > MOST_FREEZES)):
        return state
    walk = begin_walk(run, state.archive, state.proposal, state.beta, effective)
    return replace(state, walk=replace(walk, adapts=not enough), frozen=False, mixed=None)


def _move_chains(run: Run, state: Adaptation, sizes: Sizes, pool: bool) -> Adaptation:
    """One round of moves. The last freezes the proposal, as does a lack of calls."""
    walk = state.walk
    left = run.meter.left
    count = sizes.count
    assert walk is not None
    if walk.r_hat is not None and (walk.finished or left < 2 * walk.calls + 2 * count):
        least = max(walk.thin / 2, 0 if walk.adapts else 1 / max(state.efficiency, 1e-3))
        wanted = sizes.last_draws(math.ceil(least) if pool else math.inf)
        for_blobs = count if state.blobs else 0  # chains keep none, so the samples are called again
        return state.frozen_at(min(wanted, left - for_blobs))
    if left < walk.calls + 3 * count:
        return replace(state, walk=None).frozen_at(min(left, sizes.last_draws()), for_good=True)
    if walk.settled:
        walk = last_states(run, walk)
        return replace(state, walk=walk, proposal=walk.proposal)
    walk = advance_walk(run, walk, state.archive.proposals[0])
    return replace(state, walk=walk, proposal=walk.proposal).with_stage(run, walk.beta)


def _may_stop(run: Run, state: Adaptation, batch: int, may_walk: bool) -> bool:
    """False if the last draws have shown a hole in the proposal, which a new fit can fill."""
    given_up = state.freezes >= (MOST_FREEZES + 1 if may_walk else MOST_FREEZES)
    if state.walk or given_up or run.meter.left < state.wanted + 2 * batch:
        return True
    log_weights = state.log_weights
    top = log_weights.topk(math.isqrt(len(log_weights))).values
    even = ess(log_weights) > AMPLE_EFFICIENCY * len(log_weights) / 2
    smooth = even or tail_index(log_weights) < TRUSTED_TAIL
    return state.beta == 1 and bool(smooth and top[0] - top[-1] < TOP_WEIGHT_SPAN)


def _show_progress(run: Run, state: Adaptation, sizes: Sizes) -> None:
    """The temperature rises about geometrically, which tells how many stages are left."""
    betas = state.rows[:, 0].tolist()[-2:]
    batch = sizes.batch
    pace = math.log(betas[1] / betas[0]) if len(betas) == 2 else 1.0
    stages = min(MOST_STAGES, -math.log(max(state.beta, 1e-6)) / max(pace, 0.1)) + 2
    left = state.wanted - len(state.x) + (0 if state.frozen else stages * batch + 2 * sizes.count)
    run.progress.expect(math.ceil((run.meter.calls + min(left, run.meter.left)) / batch))
    run.progress.show(math.ceil(run.meter.calls / batch))
