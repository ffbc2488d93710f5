"""Adaptive importance sampling: draw a batch, raise the temperature, refit, and at last freeze.

Where the fits keep missing a tail, the moves of chains.py take over from the batches.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._messages import TargetError
from ..._pilot.starts import prior_draws
from ..._references.from_points import fit_to_points
from ..._references.interface import Reference
from ..._references.mixture.model import Mixture
from ..._runtime.precision import ask_for_float64
from ..._runtime.run import Run
from ..._settings import ImportanceSampling
from ..._target.cube import Cube
from ..._thresholds import AMPLE_EFFICIENCY, HEAVY_TAIL, TOP_WEIGHT_SPAN, TRUSTED_TAIL
from ..._weights import ess, largest_with, tail_index
from . import basins, chains
from .archive import Archive
from .sampler import row_at
from .state import Adaptation, with_batch

Tensor = torch.Tensor

_MOST_STAGES = 60
_MOST_DRAWS = 24  # for each sample
_MOST_FREEZES = 3
_STEEPEST = 3.0  # factor on the inverse temperature in one stage
_MOST_BATCHES = 12  # between two fits
_COVERED = 0.05  # the efficiency from which an earlier proposal is a start
_PATIENCE = 3  # fits at the last temperature that may bring no gain
_MOST_MISSES = 3  # before moves take over
_BATCHES_TO_WALK = 100  # that the calls must still pay for
_POOR = 0.1  # an efficiency
_SAME_VALUE = 1e-3  # at a stored point, for a target to count as the one that was stored


def adapt(
    run: Run, settings: ImportanceSampling, count: int, earlier: Reference | None, pool: bool
) -> Adaptation:
    """Runs until the frozen proposal's draws can be trusted, or the calls run out.

    With `pool`, the estimate will take in the chains' draws, if there are any.
    """
    effective = (settings.effort or 1) * (400 + 2 * run.dim**2)
    effective = max(4 * run.dim + 8, min(effective, run.meter.limit / (20 + 2 * run.dim)))
    batch = int(2 * effective)
    run.begin("sampling")
    run.tally.watching = run.density.costly  # other targets are tried far outside any prior
    state = _checked(
        run, run.recall("adaptation", lambda: _first(run, settings, batch, count, earlier))
    )
    if settings.reference is None and run.meter.left >= count + 4 * batch:
        state = _thawed(state, batch, count)
    while run.meter.left >= 1:
        if state.walk and not state.frozen:
            state = run.keep("adaptation", _walked(run, settings, state, count, pool))
            _show(run, state, batch, count)
            continue
        if len(state.x) >= state.wanted:
            may_walk = (
                not (state.walk or settings.reference) and run.meter.left > _BATCHES_TO_WALK * batch
            )
            if state.frozen and _settled(run, state, batch, may_walk):
                break
            state = _refitted(run, settings, state, effective, batch, count)
            if may_walk and (state := _with_chains(run, state, effective)).walk:
                continue
        run.tally.watching |= state.frozen
        size = int(min(max(batch, state.wanted // 8), state.wanted - len(state.x), run.meter.left))
        state = run.keep("adaptation", with_batch(run, state, size))
        _show(run, state, batch, count)
    return state


def _thawed(state: Adaptation, batch: int, count: int) -> Adaptation:
    """A run that a lower limit on calls made freeze too early goes on."""
    unmixed = state.walk is not None and not state.walk.finished
    if not (state.frozen and (state.beta < 1 or state.wanted < count or unmixed)):
        return state
    if state.walk:
        return replace(
            state.emptied(state.archived() if len(state.x) else state.archive), frozen=False
        )
    wanted = max(len(state.x), 0 if state.beta else 3 * batch)
    return replace(state, frozen=False, freezes=0, wanted=wanted)


def _searches(run: Run) -> bool:
    return run.dim <= basins.LARGEST and run.meter.limit >= 8 * basins.DRAWS


def _first(
    run: Run, settings: ImportanceSampling, batch: int, count: int, earlier: Reference | None
) -> Adaptation:
    nothing, none = run.zeros(0, run.dim), run.zeros(0)
    proposal = settings.reference or _start(run, settings.init)
    state = Adaptation(
        Archive([], [], nothing, none, none, none),
        proposal,
        nothing,
        none,
        max(3 * batch, basins.DRAWS * _searches(run)),
        run.zeros(0, 7),
    )
    if settings.reference is not None:
        return replace(
            state, beta=1.0, frozen=True, freezes=_MOST_FREEZES, wanted=count * (settings.M or 1)
        )
    if earlier is not None and run.meter.left > 2 * batch:
        trial = with_batch(
            run, replace(state, proposal=earlier, beta=1.0, wanted=batch, refit=True), batch
        )
        if (
            efficiency := float(ess(trial.log_weights)) / batch
        ) > 0.7:  # these draws need no repeat
            return replace(trial, frozen=True, freezes=1, wanted=max(count, batch))
        if efficiency > _COVERED:
            return trial
    if run.meter.left < 8 * batch:  # too few to adapt
        return replace(state, frozen=True, wanted=int(run.meter.left))
    return state


def _start(run: Run, init: Tensor | None) -> Mixture:
    """The prior or a stand-in for it: about the origin and the given points, at many scales."""
    unit = run.zeros(1, run.dim) + 1
    if isinstance(run.density.layout, Cube):
        return Mixture.of(0 * unit, unit, unit[0, :1])
    if init is None and (drawn := prior_draws(run, 1024)) is not None:
        low, centre, high = drawn.quantile(drawn.new_tensor([0.1, 0.5, 0.9]), 0)[:, None]
        variances = ((high - low) / 2.56).clamp(min=1e-30) ** 2
        return Mixture.of(
            centre, variances, unit.new_tensor([[0.8, 0.15, 0.05]]), unit.new_tensor([1, 3, 10])
        )
    means = (
        0 * unit if init is None else torch.cat([0 * unit, init.double()[:: -(-len(init) // 32)]])
    )
    radii = 10 ** torch.arange(-1.0, 3.1, 0.5, dtype=torch.float64, device=run.device)
    return Mixture.of(means, torch.ones_like(means), means.new_ones(len(means), len(radii)), radii)


def _checked(run: Run, state: Adaptation) -> Adaptation:
    """A resumed run spends one call to see that the target is the one whose values it holds."""
    archive = state.archive
    x = torch.cat([state.x, archive.x])
    values = torch.cat([state.values, archive.log_start + archive.log_likelihood])
    if run.density.costly and values.isfinite().any():
        run.meter.calls -= 1  # it is a point that has been counted
        value = run.density.values(x[values.argmax()][None])
        if not (value - values.max()).abs() < _SAME_VALUE:
            raise ValueError(
                "The checkpoint belongs to a run with another likelihood or other data. It is left "
                "as it is. Repeat that run's call to resume it, or choose another path."
            )
    return state


def _with_chains(run: Run, state: Adaptation, effective: float) -> Adaptation:
    """With chains to take over, if the batches have stalled.

    A fit to chains loses the light modes that the archive holds. So while that has enough effective
    points, chains only come in last, to bound the weights of the proposal as it is.
    """
    enough = state.beta == 1 and bool(ess(state.archive.cut_log_weights(1.0)) > effective)
    out_of_stages = state.beta < 1 and len(state.archive.counts) >= _MOST_STAGES
    lost = state.misses >= _MOST_MISSES and not enough
    if not (state.beta > 0 and (lost or out_of_stages or state.freezes > _MOST_FREEZES)):
        return state
    walk = chains.begun(run, state.archive, state.proposal, state.beta, effective)
    return replace(state, walk=replace(walk, refits=not enough), frozen=False, mixed=None)


def _walked(
    run: Run, settings: ImportanceSampling, state: Adaptation, count: int, pool: bool
) -> Adaptation:
    """After one round of moves. The last freezes the proposal, as does a lack of calls."""
    walk, archive = state.walk, state.archive
    assert walk is not None
    if walk.r_hat is not None and (walk.finished or run.meter.left < 2 * walk.calls + 2 * count):
        least = max(walk.thin / 2, 0 if walk.refits else 1 / max(state.efficiency, 1e-3))
        draws = settings.M or min(_MOST_DRAWS, math.ceil(least) if pool else math.inf)
        wanted = min(count * draws, run.meter.left - count * bool(state.blobs))
        return replace(state, frozen=True, wanted=int(wanted))
    if run.meter.left < walk.calls + 3 * count:
        wanted = min(run.meter.left, _MOST_DRAWS * count)
        return replace(state, walk=None, frozen=True, freezes=_MOST_FREEZES, wanted=int(wanted))
    if walk.settled:
        walk = chains.last_draws(run, walk)
        return replace(state, walk=walk, proposal=walk.proposal)
    walk = chains.advanced(run, walk, archive.proposals[0])
    rows = torch.cat(
        [state.rows, row_at(run, walk.beta, archive.log_weights(1.0) + math.log(len(archive.x)))]
    )
    return replace(state, walk=walk, proposal=walk.proposal, beta=walk.beta, rows=rows)


def _settled(run: Run, state: Adaptation, batch: int, may_walk: bool) -> bool:
    """Whether to stop here. Otherwise the draws have shown a hole, which a new fit can fill."""
    given_up = state.freezes >= _MOST_FREEZES + may_walk
    if state.walk or given_up or run.meter.left < state.wanted + 2 * batch:
        return True
    log_weights = state.log_weights
    top = log_weights.topk(math.isqrt(len(log_weights))).values
    even = ess(log_weights) > AMPLE_EFFICIENCY * len(log_weights) / 2
    smooth = even or tail_index(log_weights) < TRUSTED_TAIL
    return state.beta == 1 and bool(smooth and top[0] - top[-1] < TOP_WEIGHT_SPAN)


def _with_climbs(
    run: Run, state: Adaptation, effective: float, batch: int
) -> tuple[Adaptation, Archive]:
    """The archive, with the batch and with draws around any mass that a climb finds beyond it."""
    archive, found, beta = state.archived(), None, state.beta
    if len(archive.x) <= 8 or run.meter.left <= 4 * basins.DRAWS + 16 * run.dim**2:
        return state, archive
    log_weights = archive.log_weights(beta)
    if _searches(run) and len(archive.counts) == 1 and not state.refit:
        state, found = replace(state, searched=True), basins.peaks(run, archive)
    elif _searches(run) and ess(log_weights) < effective / 8:  # a few draws have met a new mode
        found = basins.tops_above(run, archive.x[log_weights.topk(4).indices], max(beta, 1e-9))
    elif state.climbed and 0 < beta < 1:
        found = basins.higher_peaks(run, archive, len(archive.x) - len(state.archive.x), beta)
    if found:
        state = replace(state, climbed=True, misses=0)
    elif beta and (state.misses or (beta == 1 and not state.neck_sought)):
        state, found = (
            replace(state, neck_sought=beta == 1),
            basins.neck(run, archive, state.proposal, beta),
        )
    if found:
        size = max(batch // 2 * (beta > 0), 12 * run.dim * len(found.means))
        archive = with_batch(run, replace(state.emptied(archive), proposal=found), size).archived()
    return state, archive


def _refitted(
    run: Run,
    settings: ImportanceSampling,
    state: Adaptation,
    effective: float,
    batch: int,
    count: int,
) -> Adaptation:
    own = state.own_log_weights
    # A proposal that is too wide only wastes draws, but one that misses a tail misleads the next fit.
    missed = bool(ess(own) < _POOR * len(own) and tail_index(own) > HEAVY_TAIL)
    state = replace(state, misses=(state.misses + 1) * missed)
    state, archive = _with_climbs(run, state, effective, batch)
    wanted = int(
        min(
            _MOST_BATCHES * batch,
            max(batch, effective * len(own) / 2 / max(1, float(ess(own)))),
        )
    )
    wanted = min(wanted, 2 * len(state.x)) if state.beta else batch
    fresh = replace(state.emptied(archive), wanted=wanted, frozen=False)
    last = min(count, run.meter.limit / 4)
    must_end = run.meter.left < last + batch or len(archive.counts) >= _MOST_STAGES
    if len(archive.x) < 2 * run.dim + 6:  # too few to fit to, so look further
        if not must_end:
            return fresh
        if not len(archive.x):
            ask_for_float64(run)
            raise TargetError(
                f"The log density was minus infinity or NaN at all {sum(archive.counts):,.0f} points "
                "tried. Check the data, or narrow the prior to where the model runs."
            )
        return replace(fresh, frozen=True, freezes=_MOST_FREEZES, wanted=count)
    beta = largest_with(lambda b: ess(archive.cut_log_weights(b)) >= effective, state.beta)
    # Draws on the known tops count at any temperature, and would let it leap past the other modes.
    if state.climbed and state.beta:
        heights = archive.log_likelihood.topk(min(len(archive.x), int(effective))).values
        spread = float(heights[0] - heights.where(heights > -1e20, heights[0]).min())
        harmless = 1e-3 / max(spread, 1e-3)  # as on a plateau
        beta = min(beta, max(_STEEPEST * state.beta, harmless))
    archive = archive.pruned(beta)
    values, most = archive.log_start + archive.log_likelihood, int(max(2000, 4 * effective))
    proposal = fit_to_points(
        run,
        archive.x,
        values,
        archive.log_weights(beta),
        state.proposal,
        most,
        beta == 1 or must_end,
    )
    rows = torch.cat(
        [state.rows, row_at(run, beta, archive.log_weights(1.0) + math.log(len(archive.x)))]
    )
    efficiency = float(ess(state.log_weights)) / len(state.x)
    # One more batch is worth its calls while it takes more than that off the final draws.
    saved = count / max(state.efficiency, 1e-9) - count / max(efficiency, 1e-9)
    stalls = (state.stalls + 1) * (state.beta == 1 and saved < batch / 2)
    fresh = replace(
        fresh,
        archive=archive,
        proposal=proposal,
        beta=beta,
        rows=rows,
        stalls=stalls,
        efficiency=max(efficiency, state.efficiency) * (beta == 1),
    )
    enough = efficiency > 0.7 or stalls >= (1 if efficiency > AMPLE_EFFICIENCY else _PATIENCE)
    if not (must_end or (state.beta == 1 and enough)):
        return fresh
    draws = settings.M or min(_MOST_DRAWS, round(0.2 + 1 / max(fresh.efficiency, 1e-3)))
    wanted = min(count * draws, int(min(run.meter.left, 2**62)))
    wanted -= wanted % count if wanted > count else 0
    mixed = archive.best_shares(run, proposal)
    return replace(fresh, frozen=True, freezes=state.freezes + 1, wanted=wanted, mixed=mixed)


def _show(run: Run, state: Adaptation, batch: int, count: int) -> None:
    """The temperature rises about geometrically, which tells how many stages are left."""
    betas = state.rows[:, 0].tolist()[-2:]
    pace = math.log(betas[1] / betas[0]) if len(betas) == 2 else 1.0
    stages = min(_MOST_STAGES, -math.log(max(state.beta, 1e-6)) / max(pace, 0.1)) + 2
    left = state.wanted - len(state.x) + (0 if state.frozen else stages * batch + 2 * count)
    run.progress.expect(math.ceil((run.meter.calls + min(left, run.meter.left)) / batch))
    run.progress.show(math.ceil(run.meter.calls / batch))
