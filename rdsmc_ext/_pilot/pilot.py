"""The pilot from start to end. It returns a reference, frozen moves, and what the checks need."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from .._backends.problem import Problem
from .._mcmc.chains import explore, start_at
from .._references.glued import Glued
from .._references.interface import Reference
from .._references.mixture.clusters import clustered, m_step
from .._references.mixture.covering import covering
from .._references.mixture.model import Mixture
from .._references.transported import Composed, base_of, through
from .._references.trials import Annealing, ChainDraws
from .._references.triangular import Triangular
from .._runtime.run import Run
from .._thresholds import LARGEST_WITHOUT_GRADIENTS, WORKABLE_VARIANCE
from .calibration import calibrate
from .drawing import draw, moves_under
from .exploration import find_modes, follow_modes, gather, mix, revisited
from .maps import Map, map_that_repays
from .modes import Modes
from .search import mass_at_highest

Tensor = torch.Tensor

_WARM_UP = 0.5  # of the cap, at most
_PEAKS = 16


@dataclass(frozen=True)
class Pilot:
    annealing: Annealing  # all that a method sees
    draws: ChainDraws
    smallest_peak: float | None  # that the search would have found. A refit makes none
    peak: Tensor  # the highest point seen
    least_log_z: float  # from the mass around that point, or in any mode that was met


def run_pilot(
    run: Run,
    init: Tensor | None,
    given: Reference | None,
    pool: bool,
    anneal: bool = True,
    refit: bool = False,
) -> Pilot:
    """With `pool`, the run may join both directions. Without `anneal`, it will make no moves.

    In a `refit`, `init` is from an earlier result.
    """
    fit_map = _map_of(given) if given else functools.partial(map_that_repays, run, anneal)
    first, found, smallest_peak = (
        follow_modes(run, init, fit_map)
        if refit and init is not None
        else find_modes(run, init, fit_map)
    )
    run.begin("fitting")
    transport = found.transport if found and found.smooth else None
    inner = run.through(transport)
    if (modes := _modes_through(inner, first, found) if found and transport else first) is None:
        inner, modes, found, transport = run, first, None, None
    modes = mix(inner, modes, _WARM_UP)
    if not modes.crowded and (more := revisited(inner, modes)):
        modes = mix(inner, more, _WARM_UP)
    draws, moves = draw(inner, modes)
    own = through(
        transport, _broad_start(inner, modes, draws) if modes.crowded else modes.gaussians
    )
    if transport is not None:
        draws = replace(draws, x=transport.forward(draws.x.flatten(0, 2))[0].view(draws.x.shape))

    anneal &= not (modes.crowded and pool)  # the default then tempers, and tunes that for itself
    start, listed = Annealing(own, moves, draws.masses, pool), not modes.crowded
    other = given or (_standard_normals(run, found) if found and not transport else None)
    annealing = calibrate(run, start, draws, listed, anneal and not other)
    draws = replace(draws, masses=annealing.masses)
    if not (other or anneal) and listed and annealing.variance > WORKABLE_VARIANCE:
        other = _clustered(run, draws)
    if other is not None:  # it needs the modes' masses, which the chains' own Gaussians have given
        paths = Annealing(other, moves_under(run, other, draws), draws.masses)
        paths = calibrate(run, paths, draws, False, anneal and bool(given))
        # Among too many modes, a lower variance may only mean that fewer of them were reached.
        rival = annealing.variance if listed and not anneal else 0
        if given or paths.variance < max(WORKABLE_VARIANCE, rival):
            annealing = paths
        elif anneal:
            annealing = calibrate(run, start, draws, listed, anneal)
    crowded = modes.crowded and annealing.variance > WORKABLE_VARIANCE
    run.fallback, least = annealing.reference, max(mass_at_highest(run, first), first.least_log_z)
    return Pilot(replace(annealing, crowded=crowded), draws, smallest_peak, run.highest[0], least)


def _map_of(given: Reference) -> Callable[[Modes], Map | None]:
    """Chains need a hierarchy's map as much as the run does."""
    first = given.transport.maps[0] if isinstance(given.transport, Glued) else given.transport
    for part in first.parts if isinstance(first, Composed) else ():
        if given.transport and isinstance(part, Triangular) and part.hubs:
            found = Map(given.transport, base_of(given).means, part.order[: part.hubs].tolist())
            return lambda _: found
    return lambda _: None


def _standard_normals(run: Run, found: Map) -> Reference:
    """One through each mode's map, weighted by importance sampling."""
    label = torch.arange(len(found.origins), device=run.device)
    base = Mixture.of(found.origins, torch.ones_like(found.origins), run.zeros(len(label)) + 1)
    trial = through(found.transport, base).pose(Problem(len(label), 256, moves=0), label)
    return through(found.transport, base.weighted(run.anneal(trial).log_mean.softmax(0), True))


def _clustered(run: Run, draws: ChainDraws) -> Reference | None:
    """A mixture that follows a curved mode, for a method that will not anneal."""
    if run.dim > LARGEST_WITHOUT_GRADIENTS:
        return None
    x, _, masses = draws.spread(4096)
    x, masses = x[order := run.random.uniform(len(x)).argsort()], masses[order]
    weights, means, covariances = m_step(x, clustered(run, x, masses, None)[0] * masses)
    return Mixture.of(means, covariances, weights).weighted(weights, True)


def _modes_through(inner: Run, modes: Modes, found: Map) -> Modes | None:
    """Chains can move freely there. Those from before come too, in case the map lost a mode.

    None if the map leads nowhere that the density is finite.
    """
    before = found.transport.inverse((modes.chains + modes.founders).x)
    y = torch.cat([found.drawn(inner, 32), before.nan_to_num(0).clamp(-1e3, 1e3)])
    if not len(chains := start_at(inner, y, inner.zeros(1) + 2)):
        return None
    return mix(inner, gather(inner, explore(inner, explore(inner, chains, 20), 20)))


def _broad_start(run: Run, modes: Modes, draws: ChainDraws) -> Reference:
    """One Gaussian over too many modes to list, and one on each that stands far above the rest."""
    x, log_mass = draws.x.flatten(0, 2), modes.founders.log_mass[:_PEAKS]
    start = covering(x, x.new_ones(len(x)), run.value_and_grad(x)[1])
    level = modes.chains.log_mass.quantile(0.75) + 3 + 2 * math.sqrt(run.dim)
    peaks = modes.founders[:_PEAKS][log_mass > level]
    return start.joined(peaks.centre, 2 * peaks.width, 0.25) if len(peaks) else start


def highest_value(run: Run) -> float:
    """A bound on the log density, by cooling chains onto its peaks."""
    chains = find_modes(run, None, lambda _: None)[0].chains
    for beta in (4, 32, 256, 1024):
        chains = explore(run, chains, 8, beta=beta)
    return float(run.highest[1]) + 0.05 + run.dim / 512
