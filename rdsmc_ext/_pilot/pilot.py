"""The pilot from start to end. It returns a reference, frozen moves, and what the checks need."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._backends.problem import Problem
from .._mcmc.chains import explore, start_at
from .._references.interface import Reference
from .._references.mixture.covering import covering
from .._references.mixture.model import Mixture
from .._references.transported import base_of, through
from .._references.trials import Annealing, ChainDraws
from .._runtime.budget import few_enough
from .._runtime.run import Run
from .._target.transport import Transport
from .._thresholds import WORKABLE_VARIANCE
from .calibration import calibrate
from .exploration import find_modes, revisited, settle
from .maps import Map, map_that_repays
from .search import mass_at_highest
from .warmup import Modes, draw, moves_under, warm_up

Tensor = torch.Tensor

_WARM_UP, _DRAWING = 0.5, 1.0  # the most that each spends, in caps
_PEAKS = 16


@dataclass(frozen=True)
class Pilot:
    annealing: Annealing  # all that a method sees
    draws: ChainDraws
    smallest_peak: float  # that the search would have found
    peak: Tensor  # the highest point seen
    peak_log_mass: float  # around it


def run_pilot(
    run: Run, init: Tensor | None, given: Reference | None, pool: bool, anneal: bool = True
) -> Pilot:
    """With `pool`, the run may join both directions. Without `anneal`, it will make no moves."""
    modes, smallest_peak = find_modes(run, init)
    run.begin("fitting")
    if given is None:
        found = map_that_repays(run, modes, anneal)
    else:  # chains need a hierarchy's map as much as the run does
        found = given.transport and Map(given.transport, base_of(given).means[:0], _has_hubs(given))
    transport = found.transport if found and found.smooth else None
    inner = run.through(transport)
    inner_modes = (
        modes
        if found is None or transport is None
        else _modes_through(run, modes, transport, found.origins)
    )
    inner_modes = warm_up(inner, inner_modes, _WARM_UP)
    if more := revisited(inner, inner_modes):
        inner_modes = warm_up(inner, more, _WARM_UP)
    draws, moves = draw(inner, inner_modes, 4096, _DRAWING)
    crowded = inner_modes.crowded
    base = _broad_start(inner, inner_modes, draws) if crowded else inner_modes.gaussians
    if transport is not None:
        draws = replace(draws, x=transport.forward(draws.x.flatten(0, 2))[0].view(draws.x.shape))

    def calibrated(reference: Reference, anneal: bool) -> Annealing:
        return calibrate(
            run, reference, False, moves_under(run, reference, draws), draws, False, anneal
        )

    # The pilot's own Gaussians also tell what the modes weigh, which any other reference needs.
    other = given or (found and transport is None and _standard_normals(run, found))
    annealing = calibrate(
        run,
        through(transport, base),
        not crowded,
        moves,
        draws,
        pool,
        anneal and not (other or crowded),
    )
    draws = replace(draws, masses=annealing.masses)
    if given is not None:
        annealing = calibrated(given, anneal)
    elif other:
        annealing = calibrated(other, False)
        if (
            annealing.variance > WORKABLE_VARIANCE
        ):  # the coordinates were not independent everywhere
            annealing = calibrate(
                run, base, not crowded, moves, draws, pool, anneal and not crowded
            )
    crowded &= annealing.variance > WORKABLE_VARIANCE
    if crowded and not pool and anneal:  # for a diffusion that was asked for by name
        annealing = calibrate(run, annealing.reference, False, moves, draws, False)
    run.fallback = annealing.reference
    annealing = replace(annealing, crowded=crowded)
    return Pilot(annealing, draws, smallest_peak, run.highest[0], mass_at_highest(run, modes))


def _has_hubs(reference: Reference) -> bool:
    first = getattr(reference.transport, "maps", [reference.transport])[0]
    return any(getattr(part, "hubs", 0) for part in getattr(first, "parts", ()))


def _standard_normals(run: Run, found: Map) -> Reference:
    """One through each mode's map, weighted by importance sampling."""
    even = run.zeros(len(found.origins)) + 1
    base = Mixture.of(found.origins, torch.ones_like(found.origins), even)
    label = torch.arange(len(even), device=run.device)
    masses = run.anneal(
        through(found.transport, base).pose(Problem(len(even), 256, moves=0), label)
    )
    return through(found.transport, base.weighted(masses.log_mean.softmax(0), True))


def _modes_through(run: Run, modes: Modes, transport: Transport, origins: Tensor) -> Modes:
    """Chains can move freely there. Those from before come too, and keep any mode that the map lost."""
    inner = run.through(transport)
    each = max(16, few_enough(run, 64) // max(1, len(origins)))
    drawn = origins.repeat_interleave(each, 0) + run.random.normal(each * len(origins), run.dim)
    y = torch.cat([drawn, transport.inverse(modes.chains.x).nan_to_num(0).clamp(-1e3, 1e3)])
    chains = explore(inner, start_at(inner, y, run.zeros(1) + 2), 20)
    return settle(inner, explore(inner, chains, 20))


def _broad_start(run: Run, modes: Modes, draws: ChainDraws) -> Reference:
    """One Gaussian over too many modes to list, and one on each that stands far above the rest."""
    x = draws.x.flatten(0, 2)
    start = covering(x, x.new_ones(len(x)), run.value_and_grad(x)[1])
    log_mass = modes.chains.log_mass
    best, rows = log_mass.topk(min(_PEAKS, len(log_mass)))
    peaks = modes.chains[rows[best > log_mass.quantile(0.75) + 3 + 2 * math.sqrt(run.dim)]]
    return (
        start.joined(peaks.centre, 1.5 * peaks.spread + peaks.width / 10, 0.25)
        if len(peaks)
        else start
    )


def highest_value(run: Run) -> float:
    """A bound on the log density, by cooling chains onto its peaks."""
    chains = find_modes(run, None)[0].chains
    for beta in (4, 32, 256, 1024):
        chains = explore(run, chains, 8, beta=beta)
    return float(run.highest[1]) + 0.05 + run.dim / 512
