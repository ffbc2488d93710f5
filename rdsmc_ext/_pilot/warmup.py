"""Warm-up in windows of growing length, as in Stan.

After each window the chains are sorted into modes again, and each mode gets a new metric.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from .._mcmc.chains import Chains, typical_drop
from .._mcmc.ensemble import Trace, run_chains, split_r_hat
from .._mcmc.steps import Moves
from .._references.laplace import laplace_gaussian
from .._references.mixture.fisher import fit_gaussians
from .._references.mixture.model import Mixture
from .._runtime.budget import few_enough, gradient_cap, gradient_cost
from .._runtime.run import Run
from .._thresholds import LARGEST_DENSE, NEGLIGIBLE_MASS, SETTLED_R_HAT, SPLIT_R_HAT
from .._weights import log_mean
from .grouping import evenly, group, merged
from .modes import Modes, chains_each
from .starts import check_chains

Tensor = torch.Tensor

_EIGH_COST = 40  # times the cube of the axes, for one metric
_EXACT = 0.1  # a misfit that no better metric would repay


def window_size(number: int) -> float:
    """In moves."""
    return 8 * 1.6**number


def warm_up(run: Run, modes: Modes, share: float, windows: int = 14, split: bool = True) -> Modes:
    """For two windows, and then until the chains mix or this share of the cap is spent."""
    spent = 0.0
    while not modes.negligible:
        confirmed = modes.settled and (modes.windows > 1 or modes.misfit < _EXACT)
        if confirmed or (modes.windows > 1 and (spent > share or modes.windows >= windows)):
            break
        before, modes = run.tally.calls, _window(run, modes, split)
        spent += (run.tally.calls - before) / gradient_cap(run, modes.gaussians.cost)
        check_chains(run, modes.chains)
        run.progress.show(modes.windows)
    return modes


def united(run: Run, modes: Modes, share: float) -> Modes | None:
    """As one mode, if their chains then mix. The parts of a curved ridge or a funnel do.

    A mode that may have some weight, and that no chain visits any more, stays beside it.
    """
    order = run.random.uniform(len(modes.chains)).argsort()
    one = Modes.of(run, modes.chains[order], 0 * order)
    one = warm_up(run, one, share, 4, split=False)
    if one.r_hat < 1.5 * SPLIT_R_HAT:
        one = warm_up(run, one, share, 8, split=False)
    if not one.r_hat < (SETTLED_R_HAT + SPLIT_R_HAT) / 2:
        return None
    visits = modes.gaussians.log_terms(one.x[0, :, ::2].flatten(0, 1)).softmax(1).mean(0)
    lost = (visits < 1e-3) & (modes.masses > 0.01 / len(modes))
    if not (count := int(lost.sum())):
        return one.after(modes)
    if count + 1 >= len(modes):
        return None
    mode = (lost.cumsum(0) * lost).repeat_interleave(modes.x.shape[1])
    chains, mode = one.chains + modes.chains[mode > 0], mode[mode > 0]
    mode = torch.cat([mode.new_zeros(len(one.chains)), mode])
    return Modes.of(run, chains, mode).after(one.after(modes))


def tuned_moves(run: Run, modes: Modes) -> tuple[Moves, Tensor]:
    """For the present metric, and where the short trajectories that found their step ended."""
    blind, z = run.density.gradient_free, modes.gaussians.whitened(modes.x[:, :, -1])
    short = Moves(modes.step, 1 if blind else 3)
    trace = run_chains(run, modes.gaussians, z, short, 1, 10, True, not modes.climbing)
    moves = Moves.of_length(float(trace.step.quantile(0.4)), 0 if blind else modes.length)
    return moves, trace.z[:, :, -1]


def _window(run: Run, modes: Modes, split: bool) -> Modes:
    metrics, (moves, z), (count, each) = modes.gaussians, tuned_moves(run, modes), modes.x.shape[:2]
    # An early metric is far from the last, so long trajectories in it would be wasted.
    moves = replace(moves, leapfrogs=min(moves.leapfrogs, 16 * 2**modes.windows))
    size = window_size(modes.windows) * (8 if run.density.gradient_free else 1)
    # The metric gets as many axes as cost no more to fit than the window does to run. Each needs
    # two draws from each half of the chains.
    work = max(4e8, count * each * size * moves.leapfrogs * (gradient_cost(run) + metrics.cost))
    axes = max(2, min(run.dim, int((work / count / _EIGH_COST) ** (1 / 3))))
    wanted = max(min(size, 16), min(2 * size, 4.2 * axes / each))
    kept = 2 * math.ceil(max(4, min(wanted, few_enough(run, 1 << 30, 32) / count / each)) / 2)
    # Chains on their way to a mode must be free to leave their Gaussian.
    thin, confined = max(1, round(size / kept)), not modes.climbing
    trace = run_chains(run, metrics, z, moves, kept, thin, True, confined)
    step, longest = float(trace.step.quantile(0.4)), 2 * modes.longest
    if step < moves.step / 3 and moves.leapfrogs > 3:
        # It is their length that gets trajectories rejected, as at a hard boundary.
        step, longest = moves.step, 1.5 * step * moves.leapfrogs

    x = metrics.coloured(trace.z.flatten(1, 2).double()).view(count * each, kept, -1)
    gradient = metrics.gradient_from_white(trace.force.flatten(1, 2).double()).view(x.shape)
    value, centre, height = trace.value.flatten(0, 1), x.mean(1), run.values(x[:, -1])
    spread, rise = (x - centre[:, None]).abs_().mean(1), height - modes.chains.value
    chains = Chains(x[:, -1], height, rise, modes.chains.width, centre, spread)
    rows, r_hat = _healthy(trace), split_r_hat(trace, modes.masses)
    split &= modes.windows > 1 and r_hat > (SPLIT_R_HAT if modes.windows < 6 else SETTLED_R_HAT)
    if not modes.crowded and (split or count > 1):
        rows = _regrouped(run, metrics, chains, x, rows, split)
    rows = rows.sort(1).values  # copies of a chain then fall in the same half of the fit
    if len(rows) != count:  # the trace is of each old mode's share of the target
        r_hat, (value, gradient) = math.inf, run.value_and_grad(x.flatten(0, 1))
        value, gradient = value.view(x.shape[:2]), gradient.double().view(x.shape)
    modes = replace(modes, chains=chains[rows.flatten()], x=x[rows], step=step, longest=longest)
    modes = _refitted(run, replace(modes, r_hat=r_hat), gradient[rows], axes)
    return _weighed(run, replace(modes, windows=modes.windows + 1), value[rows])


def _refitted(run: Run, modes: Modes, gradient: Tensor, axes: int) -> Modes:
    """Where a lone mode has too few draws for a dense metric, the last one competes with the new.

    So does the curvature's, once.
    """
    (count, each, kept, dim), rivals = modes.x.shape, []
    axes = 2 if modes.misfit < _EXACT and count == 1 else axes
    if count == len(modes.log_masses) == 1 and min(axes, each * kept // 4) < dim:
        rivals = [modes.gaussians]
        if modes.windows == 1 and modes.misfit > dim / 4 and dim <= LARGEST_DENSE:
            rivals += filter(
                None, [laplace_gaussian(run, modes.x[0].mean((0, 1)), modes.widths[0])]
            )
    settled, cost = modes.r_hat < SETTLED_R_HAT, gradient_cost(run) / count
    fit = fit_gaussians(modes.x, gradient, modes.widths, settled, cost, axes, rivals)
    return replace(modes, gaussians=fit.gaussians, widest=fit.widest, misfit=fit.misfit)


def _weighed(run: Run, modes: Modes, value: Tensor) -> Modes:
    """With each mode's mass, and without the modes that have none and are not climbing.

    Reciprocal importance sampling (Gelfand and Dey 1994) errs upward. The median weight of draws from
    the Gaussian is at most twice Z, by Markov's inequality, and nearly always less than Z.
    """
    fits, late = modes.gaussians, slice(value.shape[2] // 2, None)
    constants = fits.log_constants - fits.log_weights
    z = fits.whitened(modes.x[:, :, late].flatten(1, 2))
    log_masses = -log_mean(constants - z.square().sum(2) / 2 - value[:, :, late].flatten(1))
    z = run.random.normal(len(modes), 16, run.dim)
    drawn = run.values(fits.coloured(z).flatten(0, 1)).view(z.shape[:2])
    medians = (drawn - constants + z.square().sum(2) / 2).median(1).values
    promise = log_masses + 4 * modes.chains.rise.view(len(modes), -1).median(1).values.clamp(min=0)
    bound, best = torch.stack([medians, promise]).amax(1).tolist()
    fits, least = fits.weighted(log_masses.softmax(0), False), max(modes.least_log_z, bound)
    modes = replace(modes, gaussians=fits, log_masses=log_masses, least_log_z=least, promise=best)
    return modes.only(
        run, (~(promise < min(best, max(least, modes.floor) - NEGLIGIBLE_MASS))).nonzero()[:, 0]
    )


def _regrouped(
    run: Run, metrics: Mixture, chains: Chains, x: Tensor, rows: Tensor, split: bool
) -> Tensor:
    """The rows (K, C) of each mode. Two may have come together, and with `split` one may be two."""
    before, each, rows = rows, rows.shape[1], rows.flatten()
    mode = rows // each
    if split:
        rows = rows[chains.value[rows].argsort(descending=True, stable=True)]
        mode = group(run, chains[rows], rows // each)
        rows, mode = rows[mode >= 0], mode[mode >= 0]
    few, thinned = rows[evenly(mode, 8)], x[:, :: x.shape[1] // 4]
    mode = merged(thinned[few].flatten(1, 2), metrics.only(few[:, 0] // each))[mode]
    if (count := int(mode.max()) + 1) == len(before) and not split:
        return before
    order = run.random.uniform(len(rows)).argsort()
    return rows[order][evenly(mode[order], chains_each(run, count))]


def _healthy(trace: Trace) -> Tensor:
    """(K, C) rows: each chain, or another of its mode if it is far below them or slow to come back.

    The way back takes a number of steps in proportion to its length over the chain's step size.
    """
    level, step, z = trace.value[:, :, -1], trace.step, trace.z[:, :, -1]
    distance = (z - z.median(1, keepdim=True).values).abs().amax(2)
    usual_level, usual_distance = (v.median(1, keepdim=True).values for v in (level, distance))
    sound = level > level.quantile(0.75, 1, keepdim=True) - typical_drop(z.shape[2])
    way = (distance / (usual_distance + 0.5)).clamp(min=1).where(level <= usual_level, 1)
    sound &= way < 6
    sound &= step / way >= step.where(sound, math.nan).nanmedian(1, keepdim=True).values / 8
    rows = torch.arange(level.numel(), device=z.device).view(level.shape)
    turns = rows[0] % sound.sum(1, keepdim=True).clamp(min=1)
    return rows.where(sound, rows[:, :1] + (~sound).argsort(dim=1, stable=True).gather(1, turns))
