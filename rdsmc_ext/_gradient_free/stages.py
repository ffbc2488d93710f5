"""One stage of adaptive importance sampling: raise the temperature, refit, and decide whether to freeze."""

from __future__ import annotations

from dataclasses import replace

from .._messages import TargetError
from .._runtime.precision import ask_for_float64
from .._runtime.run import Run
from .._thresholds import AMPLE_EFFICIENCY, HEAVY_TAIL
from .._weights import ess, largest_with, tail_index
from . import basins
from .fits.from_points import fit_to_points
from .state import Adaptation, Sizes, with_batch

MOST_STAGES = 60
_STEEPEST = 3.0  # factor on the inverse temperature in one stage
_MOST_BATCHES = 12  # between two fits
_PATIENCE = 3  # fits at the last temperature that may bring no gain
_POOR = 0.1  # an efficiency


def next_stage(run: Run, state: Adaptation, sizes: Sizes) -> Adaptation:
    """Puts the draws in the archive, and fits a new proposal, which has none yet."""
    own = state.own_log_weights
    batch = sizes.batch
    count = sizes.count
    own_ess = float(ess(own))
    efficiency = float(ess(state.log_weights)) / len(own)
    # A proposal that is too wide only wastes draws, but one that misses a tail misleads the next fit.
    missed = own_ess < _POOR * len(own) and tail_index(own) > HEAVY_TAIL
    wanted = min(_MOST_BATCHES * batch, max(batch, sizes.ess * len(own) / 2 / max(1, own_ess)))
    misses = state.misses + 1 if missed else 0
    new = replace(state.emptied(state.archived()), misses=misses, frozen=False)
    new = _climb(run, new, sizes, len(new.archive.x) - len(state.archive.x))
    new = replace(new, wanted=min(int(wanted), 2 * len(own)) if state.beta else batch)
    archive = new.archive
    last = min(count, run.meter.limit / 4)
    must_end = run.meter.left < last + batch or len(archive.counts) >= MOST_STAGES
    if must_end and not len(archive.x):
        ask_for_float64(run)
        raise TargetError(
            f"The log density was minus infinity or NaN at all {sum(archive.counts):,.0f} points "
            "tried. Check the data, or narrow the prior to where the model runs."
        )
    if len(archive.x) < 2 * run.dim + 6:  # too few to fit to, so look further
        return new.frozen_at(count, for_good=True) if must_end else new

    beta = _next_beta(new, sizes.ess)
    archive = archive.pruned(beta)
    most = int(max(2000, 4 * sizes.ess))
    log_weights = archive.log_weights(beta)
    final = beta == 1 or must_end
    points = archive.x, archive.values, log_weights
    proposal = fit_to_points(run, *points, state.proposal, most, final)
    # One more batch is worth its calls while it takes more than that off the final draws.
    saved = count / max(state.efficiency, 1e-9) - count / max(efficiency, 1e-9)
    stalls = state.stalls + 1 if state.beta == 1 and saved < batch / 2 else 0
    best = max(efficiency, state.efficiency) if beta == 1 else 0.0
    new = replace(new, archive=archive, proposal=proposal, stalls=stalls, efficiency=best)
    new = new.with_stage(run, beta)
    enough = efficiency > 0.7 or stalls >= (1 if efficiency > AMPLE_EFFICIENCY else _PATIENCE)
    if not (must_end or (state.beta == 1 and enough)):
        return new
    wanted = int(min(sizes.last_draws(round(0.2 + 1 / max(best, 1e-3))), run.meter.left))
    new = replace(new, freezes=state.freezes + 1, mixed=archive.best_shares(run, proposal))
    if wanted > count:  # as many for each sample
        wanted -= wanted % count
    return new.frozen_at(wanted)


def _next_beta(state: Adaptation, least_ess: float) -> float:
    archive = state.archive
    beta = largest_with(lambda b: ess(archive.cut_log_weights(b)) >= least_ess, state.beta)
    if not (state.climbed and state.beta):
        return beta
    # Draws on the known tops count at any temperature, and would let it leap past the other modes.
    heights = archive.log_likelihood.topk(min(len(archive.x), int(least_ess))).values
    spread = float(heights[0] - heights.where(heights > -1e20, heights[0]).min())
    harmless = 1e-3 / max(spread, 1e-3)  # as on a plateau
    return min(beta, max(_STEEPEST * state.beta, harmless))


def _climb(run: Run, state: Adaptation, sizes: Sizes, fresh: int) -> Adaptation:
    """Adds draws around any mass that a climb finds. The archive's last `fresh` points are new."""
    archive = state.archive
    found = None
    beta = state.beta
    draws = basins.first_draws(run)
    search_is_due = draws and not len(state.rows) and not state.searched
    if len(archive.x) <= 8:
        return state
    log_weights = archive.log_weights(beta)
    if search_is_due:
        found, finished = basins.peaks(run, archive)
        state = replace(state, searched=finished)
    elif run.meter.left <= 4 * basins.DRAWS + 16 * run.dim**2:
        return state
    elif draws and ess(log_weights) < sizes.ess / 8:  # a few draws have met a new mode
        heaviest = archive.x[log_weights.topk(4).indices]
        found = basins.tops_above(run, archive.best(fresh), heaviest, max(beta, 1e-9))
    elif state.climbed and 0 < beta < 1:
        found = basins.higher_peaks(run, archive, fresh, beta)
    if found:
        state = replace(state, climbed=True, misses=0)
    elif beta and (state.misses or (beta == 1 and not state.neck_sought)):
        found = basins.neck(run, archive, state.proposal, beta)
        state = replace(state, neck_sought=beta == 1)
    if not found:
        return state
    size = max(sizes.batch // 2 if beta > 0 else 0, 12 * run.dim * len(found.means))
    return replace(state, archive=with_batch(run, replace(state, proposal=found), size).archived())
