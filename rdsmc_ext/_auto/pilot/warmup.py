"""Warm-up in windows of growing length, as in Stan.

After each window every mode gets a new metric. Chains that do not mix are sorted into modes again.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._diagnostics.mixing import Trace, r_hat_of_each_mode, split_r_hat
from ..._kernels.inner import Moves
from ..._runtime.budget import few_enough, gradient_cost
from ..._smc.steps import jittered
from ..._thresholds import LARGEST_DENSE, SETTLED_R_HAT, SPLIT_R_HAT, typical_drop
from ..._weights import log_mean
from ..chains.ensemble import run_chains
from ..chains.explorers import Chains
from ..chains.trajectories import TURN, moves_of_length
from ..findings import PilotRun
from ..fits.fisher import fit_gaussians
from ..fits.laplace import laplace_gaussian
from .breaks import find_breaks
from .grouping import group, rows_of_modes
from .modes import Modes, chains_each
from .starts import PLATEAU_DEPTH, check_chains

Tensor = torch.Tensor

_EIGH_COST = 40  # times the cube of the axes, for one metric
_ALWAYS_TRIED = 256  # axes. More are tried only where the last metric had a use for many
_MOST_GROWTH = 16  # times the axes of that metric
_EXACT = 0.1  # a Fisher divergence that no better metric would repay


def window_size(number: int) -> float:
    """The number of moves in this window."""
    return 8 * 1.6**number


def warm_up(
    run: PilotRun, modes: Modes, share: float, windows: int = 14, keep_modes: bool = False
) -> Modes:
    """Runs two windows, and then more until the chains mix, their modes prove negligible, or this
    share of the gradient budget is spent.
    """
    spent = 0.0
    while True:
        confirmed = modes.settled and (modes.windows > 1 or modes.fisher_divergence < _EXACT)
        if modes.seem_light(run).all():  # each of them needs a bound, whatever it weighs
            done = (modes.r_hats < SETTLED_R_HAT) | modes.negligible(run)
            confirmed = modes.windows > 1 and bool(done.all())
        if confirmed or (modes.windows > 1 and (spent > share or modes.windows >= windows)):
            break
        before = run.counts.calls
        modes = run_window(run, modes, keep_modes)
        spent += (run.counts.calls - before) / modes.budget(run)
        run.progress.show(modes.windows)
    return modes


def try_as_one_mode(run: PilotRun, modes: Modes, share: float) -> Modes | None:
    """Warms all the chains up under one metric. It returns None if they do not mix.

    The valley test splits a curved ridge or a funnel into parts, and this joins them again. A real
    mode that is lost on the way comes back through the ledger.
    """
    order = run.random.uniform(len(modes.chains)).argsort()
    one = replace(Modes.of(run, modes.chains[order], 0 * order), breaks=modes.breaks)
    one = warm_up(run, one, share, 4, keep_modes=True)
    if one.r_hat < 1.5 * SPLIT_R_HAT:
        one = warm_up(run, one, share, 8, keep_modes=True)
    if not one.r_hat < (SETTLED_R_HAT + SPLIT_R_HAT) / 2:
        return None
    return one


def tune_moves(run: PilotRun, modes: Modes) -> tuple[Moves, Tensor]:
    """Adapts the step to the present metric. It also returns the chains' new whitened positions."""
    gradient_free = run.density.gradient_free
    z = modes.gaussians.whitened(modes.x[:, :, -1])
    short = jittered(modes.step, 1 if gradient_free else 3)
    trace = run_chains(run, modes.gaussians, z, short, 1, 10, True, not modes.climbing, modes.blind)
    moves = moves_of_length(_shared_step(modes, trace), 0 if gradient_free else modes.length)
    return moves, trace.z[:, :, -1]


def _shared_step(modes: Modes, trace: Trace) -> float:
    """One that most chains can take. A mode without mass has no say, once two windows have weighed it:
    the others would keep its short step after it has been dropped.
    """
    steps = trace.step[~modes.weightless] if modes.windows > 1 else trace.step
    return float(steps.quantile(0.4))


def run_window(run: PilotRun, modes: Modes, keep_modes: bool) -> Modes:
    """With `keep_modes`, none is split or set aside."""
    if modes.windows in (1, 3) and not (modes.settled or run.density.gradient_free):
        draws = modes.x[modes.log_masses.argmax(), :, -1]
        modes = replace(
            modes, breaks=modes.breaks if any(modes.breaks) else find_breaks(run, draws)
        )
    metrics = modes.gaussians
    moves, z = tune_moves(run, modes)
    count, each = modes.x.shape[:2]
    # An early metric is far from the last, so long trajectories in it would be wasted.
    moves = replace(moves, leapfrogs=min(moves.leapfrogs, 16 * 2**modes.windows))
    # Moves that no gradient guides, or that walls cut short, explore as slowly as a random walk.
    confined_by_walls = modes.breaks.walls and modes.length < TURN / 2
    size = window_size(modes.windows) * (8 if run.density.gradient_free or confined_by_walls else 1)
    # The metric gets as many axes as cost no more to fit than the window does to run. Each needs
    # two draws from each half of the chains.
    work = max(4e8, count * each * size * moves.leapfrogs * (gradient_cost(run) + metrics.cost))
    axes = max(2, min(run.dim, int((work / count / _EIGH_COST) ** (1 / 3))))
    axes = min(axes, max(_ALWAYS_TRIED, _MOST_GROWTH * metrics.rank))
    wanted = max(min(size, 16), min(2 * size, 4.2 * axes / each))
    kept = 2 * math.ceil(max(4, min(wanted, few_enough(run, 1 << 30, 32) / count / each)) / 2)
    # Chains on their way to a mode must be free to leave their Gaussian.
    thin = max(1, round(size / kept))
    confined = not modes.climbing
    trace = run_chains(run, metrics, z, moves, kept, thin, True, confined, modes.blind)
    step = _shared_step(modes, trace)
    longest = 2 * modes.longest
    if step < moves.step / 3 and moves.leapfrogs > 3:
        # It is their length that gets trajectories rejected, as at a hard boundary.
        longest = 1.5 * step * moves.leapfrogs
        step = float(moves.step)

    x = metrics.coloured(trace.z.flatten(1, 2).double()).view(count * each, kept, -1)
    gradient = metrics.gradient_from_white(trace.force.flatten(1, 2).double()).view(x.shape)
    value = trace.value.flatten(0, 1)
    centre = x.mean(1)
    height = run.values(x[:, -1])
    spread = (x - centre[:, None]).abs_().mean(1)
    rise = height - modes.chains.value
    chains = Chains(x[:, -1], height, rise, modes.chains.width, centre, spread)
    rows = _restart_stragglers(trace)
    r_hat = split_r_hat(trace, modes.masses)
    r_hats = r_hat_of_each_mode(trace)
    # The parts of light modes would each have to be weighed.
    split = not (keep_modes or modes.seem_light(run).all())
    split &= modes.windows > 1 and r_hat > (SPLIT_R_HAT if modes.windows < 6 else SETTLED_R_HAT)
    earlier = (*modes.earlier[-1:], modes.log_masses) if modes.windows > 1 else ()
    if split and not modes.too_many_modes:
        parts = _regroup(run, chains, rows)
        if r_hat > SPLIT_R_HAT or count > 1 or len(parts) == 1 or _mix_better(trace, parts, r_hat):
            rows = parts
        earlier = earlier if len(rows) == count == 1 else ()
    rows = rows.sort(1).values  # copies of a chain then fall in the same half of the fit
    if len(rows) != count:  # the trace is of each old mode's share of the target
        modes = replace(modes, distinct=False)
        r_hat = math.inf
        r_hats = run.zeros(len(rows)) + math.inf
        value, gradient = run.kernels.value_and_grad(x.flatten(0, 1))
        value = value.view(x.shape[:2])
        gradient = gradient.double().view(x.shape)
    modes = replace(modes, chains=chains[rows.flatten()], x=x[rows], step=step, longest=longest)
    modes = replace(modes, r_hat=r_hat, r_hats=r_hats, earlier=earlier)
    modes = _refit_metrics(run, modes, gradient[rows], axes)
    modes = _weigh_modes(run, replace(modes, windows=modes.windows + 1), value[rows])
    least = max(run.findings.least_log_z, modes.least_log_z)
    check_chains(run, modes.chains, least - PLATEAU_DEPTH)
    return modes if keep_modes else _without_the_light(run, modes)


def _refit_metrics(run: PilotRun, modes: Modes, gradient: Tensor, axes: int) -> Modes:
    """If a single mode has too few draws for a dense metric, the new fit must beat the previous one.

    In the second window it must also beat a Laplace approximation.
    """
    count, each, kept, dim = modes.x.shape
    rivals = []
    axes = 2 if modes.fisher_divergence < _EXACT and count == 1 else axes
    if count == len(modes.log_masses) == 1 and min(axes, each * kept // 4) < dim:
        rivals = [modes.gaussians]
        if modes.windows == 1 and modes.fisher_divergence > dim / 4 and dim <= LARGEST_DENSE:
            curvature = laplace_gaussian(run, modes.x[0].mean((0, 1)), modes.widths[0])
            rivals += [curvature] if curvature else []
    settled = modes.r_hat < SETTLED_R_HAT
    cost = gradient_cost(run) / count
    fit = fit_gaussians(
        modes.x, gradient, modes.widths, settled, cost, axes, rivals, any(modes.breaks)
    )
    return replace(modes, gaussians=fit.gaussians, widest=fit.widest, divergences=fit.divergences)


def _weigh_modes(run: PilotRun, modes: Modes, value: Tensor) -> Modes:
    """Estimates each mode's mass.

    Reciprocal importance sampling (Gelfand and Dey 1994) errs upward. The median weight of draws from
    the Gaussian is at most twice Z, by Markov's inequality, and nearly always less than Z.
    """
    fits = modes.gaussians
    late = slice(value.shape[2] // 2, None)
    constants = fits.log_constants - fits.log_weights
    z = fits.whitened(modes.x[:, :, late].flatten(1, 2))
    log_masses = -log_mean(constants - z.square().sum(2) / 2 - value[:, :, late].flatten(1))
    z = run.random.normal(len(modes), 256 if modes.breaks.walls else 16, run.dim)
    drawn = run.values(fits.coloured(z).flatten(0, 1)).view(z.shape[:2])
    inside = drawn > -1e20
    # With only a few inside, their number and their median would both be too noisy.
    inside &= inside.sum(1, keepdim=True) >= 8
    log_weights = (drawn - constants + z.square().sum(2) / 2).where(inside, math.nan)
    medians = log_weights.nanmedian(1).values + (inside.sum(1) / (z.shape[1] + 1)).log()
    least = max(modes.least_log_z, float(medians.nan_to_num(-math.inf).max()))
    fits = fits.weighted(log_masses.softmax(0), False)
    run.findings.note_fit(fits, least)
    return replace(modes, gaussians=fits, log_masses=log_masses, least_log_z=least)


def _without_the_light(run: PilotRun, modes: Modes) -> Modes:
    """Sets aside any mode that seems to have no mass, so that it holds up no other."""
    light = modes.weightless
    if modes.windows <= 2 or not light.any():
        return modes
    set_aside = modes.set_aside + modes.chains[:: modes.x.shape[1]][light]
    return replace(modes.only(run, ~light), set_aside=set_aside)


def _regroup(run: PilotRun, chains: Chains, rows: Tensor) -> Tensor:
    """New rows (K, C), after the valley test has sorted these chains into modes again."""
    each = rows.shape[1]
    rows = rows.flatten()
    rows = rows[chains.value[rows].argsort(descending=True, stable=True)]
    mode = group(run, chains[rows], rows // each)
    order = run.random.uniform(len(rows)).argsort()
    return rows[order][rows_of_modes(mode[order], chains_each(run, int(mode.max()) + 1))]


def _mix_better(trace: Trace, rows: Tensor, r_hat: float) -> bool:
    """Whether the groups (K, C) of one mode's chains account for most of its R-hat.

    If not, the chains are slow in many directions. To split them would only make each move dearer.
    """
    grouped = Trace(*(part[0, rows] for part in vars(trace).values()))
    return bool(r_hat_of_each_mode(grouped).max() < (1 + r_hat) / 2)


def _restart_stragglers(trace: Trace) -> Tensor:
    """(K, C): the row that each chain goes on from. That is its own, unless it is a straggler.

    A straggler lies far below the other chains of its mode, or needs many more steps than they do to
    reach the centre. It restarts from one of them.
    """
    level = trace.value[:, :, -1]
    step = trace.step
    z = trace.z[:, :, -1]
    distance = (z - z.median(1, keepdim=True).values).abs().amax(2)
    usual_level, usual_distance = (v.median(1, keepdim=True).values for v in (level, distance))
    sound = level > level.quantile(0.75, 1, keepdim=True) - typical_drop(z.shape[2])
    way = (distance / (usual_distance + 0.5)).clamp(min=1).where(level <= usual_level, 1)
    sound &= way < 6
    sound &= step / way >= step.where(sound, math.nan).nanmedian(1, keepdim=True).values / 8
    rows = torch.arange(level.numel(), device=z.device).view(level.shape)
    turns = rows[0] % sound.sum(1, keepdim=True).clamp(min=1)
    return rows.where(sound, rows[:, :1] + (~sound).argsort(dim=1, stable=True).gather(1, turns))
