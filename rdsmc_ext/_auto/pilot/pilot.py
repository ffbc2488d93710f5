"""The pilot from start to end. It returns a reference, frozen moves, and what the checks need."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch

from ..._references.interface import Reference
from ..._references.transported import base_of, through
from ..chains.explorers import explore, start_at
from ..findings import PilotRun
from ..fits.covering import covering
from .annealing import Annealing, ChainDraws
from .calibration import Anneal
from .candidates import choose_annealing
from .drawing import draw
from .exploration import find_modes, finish_warm_up, follow_modes, recover_lost_modes, start_warm_up
from .maps import FitMap, Map, map_that_repays
from .modes import Modes
from .search import mass_at_highest

Tensor = torch.Tensor

_WARM_UP = 0.5  # of the gradient budget, at most
_PEAKS = 16


@dataclass(frozen=True)
class PilotReport:
    annealing: Annealing  # all that a method sees
    draws: ChainDraws
    smallest_peak: float | None  # that the search would have found. A refit makes none
    peak: Tensor  # the highest point seen
    least_log_z: float  # from the mass around that point, or in any mode that was met


def explore_and_fit(
    run: PilotRun,
    init: Tensor | None,
    given: Reference | None,
    pool: bool,
    anneal: Anneal = "if it pays",
    refit: bool = False,
) -> PilotReport:
    """Runs the pilot. With `pool`, the run may join both directions. In a `refit`, `init` is from
    an earlier result.
    """
    anneals = anneal != "never"
    fit_map = _map_of(given) if given else functools.partial(map_that_repays, run, anneals)
    if refit and init is not None:
        first, found, smallest_peak = *follow_modes(run, init, fit_map), None
    else:
        first, found, smallest_peak = find_modes(run, init, fit_map)
    run.begin("fitting")
    transport = found.transport if found and found.smooth else None
    inner = run.through(transport)
    if (
        modes := _modes_through(run, inner, first, found) if found and transport else first
    ) is None:
        inner = run
        modes = first
        found = None
        transport = None
    modes = finish_warm_up(inner, modes, _WARM_UP)
    if not modes.too_many_modes and (more := recover_lost_modes(inner, modes)):
        modes = finish_warm_up(inner, more, _WARM_UP)
    draws, moves = draw(inner, modes)
    base = _broad_start(inner, modes, draws) if modes.too_many_modes else modes.gaussians
    if transport is not None:
        draws = replace(draws, x=transport.forward(draws.x.flatten(0, 2))[0].view(draws.x.shape))
    own = Annealing(
        through(transport, base), moves, draws.masses, pool, too_many_modes=modes.too_many_modes
    )
    annealing = choose_annealing(run, own, draws, given, None if transport else found, anneal)
    run.findings.fallback = annealing.reference
    least = max(mass_at_highest(run, first), first.least_log_z)
    draws = replace(draws, masses=annealing.masses)
    return PilotReport(annealing, draws, smallest_peak, run.findings.highest_point, least)


def _map_of(given: Reference) -> FitMap:
    """Chains need a hierarchy's map as much as the run does, so they use that of a given reference."""
    transport = given.transport
    if transport is None or not transport.scale_coordinates():
        return lambda _: None
    found = Map(transport, base_of(given).means, transport.scale_coordinates())
    return lambda _: found


def _modes_through(run: PilotRun, inner: PilotRun, modes: Modes, found: Map) -> Modes | None:
    """Finds the modes again in the map's coordinates. The earlier chains and the highest point seen
    come too, in case it lost one. None if the map leads nowhere that the density is finite.
    """
    before = found.transport.inverse(
        torch.cat([modes.chains.x, modes.initial.x, run.findings.highest_point])
    )
    y = torch.cat([found.near_origins(inner, 32), before.nan_to_num(0).clamp(-1e3, 1e3)])
    if not len(chains := start_at(inner, y, inner.zeros(1) + 2)):
        return None
    chains = explore(inner, explore(inner, chains, 20), 20)
    return finish_warm_up(inner, start_warm_up(inner, chains))


def _broad_start(run: PilotRun, modes: Modes, draws: ChainDraws) -> Reference:
    """One Gaussian over too many modes to list, and one on each that stands far above the rest."""
    x = draws.x.flatten(0, 2)
    log_mass = modes.initial.log_mass[:_PEAKS]
    start = covering(x, x.new_ones(len(x)))
    level = modes.chains.log_mass.quantile(0.75) + 3 + 2 * math.sqrt(run.dim)
    peaks = modes.initial[:_PEAKS][log_mass > level]
    return start.joined(peaks.centre, 2 * peaks.width, 0.25) if len(peaks) else start


def highest_value(run: PilotRun) -> float:
    """A bound on the log density, by cooling chains onto its peaks."""
    chains = find_modes(run, None, lambda _: None)[0].chains
    for beta in (4, 32, 256, 1024):
        chains = explore(run, chains, 8, beta=beta)
    return float(run.findings.highest_value) + 0.05 + run.dim / 512
