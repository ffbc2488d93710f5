"""Finds the modes: chains from many starts, then more wherever the fit to those is worst."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from ..._references.interface import Reference
from ..._runtime.budget import few_enough, gradient_budget, population
from ..._runtime.precision import check_for_noise, check_precision
from ..._thresholds import MOST_MODES, NEGLIGIBLE_MASS, UNEXPLAINED, typical_drop
from ..chains.explorers import FAST_FORGETTING, SHORT_TRAJECTORY, Chains, explore, start_at
from ..findings import PilotRun
from ..fits.covering import covering
from .grouping import climbing, drop_low_chains, group, pull_in_from_tails, rows_of_modes
from .maps import FitMap, Map
from .modes import Modes
from .search import among_modes, search
from .starts import check_chains, first_chains
from .warmup import try_as_one_mode, warm_up

Tensor = torch.Tensor

_MOVES = 20  # in one launch
_LONGER_TRAJECTORIES = (15, 45, 135)
_FIRST_WARM_UP = (
    0.04  # of the gradient budget. The rest waits until the coordinates have been chosen
)
_SEARCHES = 3


def find_modes(
    run: PilotRun, init: Tensor | None, fit_map: FitMap
) -> tuple[Modes, Map | None, float]:
    """The modes, a map if one repays, and the smallest peak that the search would have found."""
    run.begin("exploring")
    count = few_enough(run, population(run, 4 * _MOVES * SHORT_TRAJECTORY, 32, 2048))
    first = _advance(run, first_chains(run, count, init))
    first = _advance(run, first, level=float(first.log_mass.median()))
    modes, found = _first_modes(run, first, fit_map)
    chains, smallest_peak = search(run, modes, first.x)
    fruitful = 0  # the rounds up to the last that found a new mode
    for round_ in range(2 * MOST_MODES):
        if (len(modes) if found is None else len(found.origins)) > 1:
            chains = among_modes(run, modes) if round_ else chains + among_modes(run, modes)
        elif round_:
            break
        if (more := _add_new_modes(run, modes, chains, found)) is not None:
            fruitful = round_ + 1 if len(more) > len(modes) else fruitful
            modes = more
            found = None
        # One round may find no new mode by chance, so the later half of all rounds must find none.
        if round_ + 1 >= max(2 * fruitful, 0 if more is None else _SEARCHES):
            break
    return modes, found or fit_map(modes), smallest_peak


class NotCovered(Exception):
    """An earlier fit is no start for this target."""


def follow_modes(run: PilotRun, earlier: Tensor, fit_map: FitMap) -> tuple[Modes, Map | None]:
    """As `find_modes`, from an earlier result's points and a few fresh chains, with no search.

    If all of them end in one mode, the target has shown no other, however far that one has moved.
    Otherwise a new mode could be anywhere, so the earlier points must still lie where the mass is.
    """
    run.begin("exploring")
    first = _advance(run, _advance(run, first_chains(run, 2 * len(earlier), earlier)))
    modes, found = _first_modes(run, first, fit_map)
    floor = modes.chains.value.median() - typical_drop(run.dim)
    if len(low := first[first.value < floor]):  # they may only have been slow
        low = _advance(run, low, leapfrogs=_LONGER_TRAJECTORIES[0])
        low = low[(low.value < floor) & (low.rise.abs() < typical_drop(run.dim))]
    if modes.too_many_modes or len(modes) > 1 or len(low):
        fits = modes.gaussians
        before = start_at(run, earlier, modes.widths.amin(0))
        squares = fits.whitened(before.x).square().sum(2).min(0)
        near = squares.values < 2 * typical_drop(run.dim)
        held = torch.bincount(squares.indices[near], minlength=len(modes)) > 0
        wider = (fits.whitened(before.x)[0].std(0) < 0.4).any() if len(before) > 1 else True
        moved = near.sum() < len(earlier) / 2 or modes.masses[~held].sum() > 0.01
        if modes.too_many_modes or moved or wider:
            raise NotCovered
    return modes, found or fit_map(modes)


def _first_modes(run: PilotRun, chains: Chains, fit_map: FitMap) -> tuple[Modes, Map | None]:
    modes = start_warm_up(run, chains)
    # In a hierarchy, more warm-up without its map would be slow and in vain.
    found = None if modes.settled else fit_map(modes)
    if found is None or not found.smooth:
        modes = finish_warm_up(run, modes)
        found = None
    check_precision(run, modes.x[modes.masses.argmax(0, True), :, -1][0])
    run.findings.fallback = modes.gaussians.weighted(modes.masses, True)
    return modes, found


def start_warm_up(run: PilotRun, chains: Chains, floor: float = -math.inf) -> Modes:
    """Fewer chains go on with longer trajectories, until none is climbing. Then warm-up begins."""
    for leapfrogs in (*_LONGER_TRAJECTORIES, 0):
        chains = drop_low_chains(pull_in_from_tails(run, chains))
        mode = group(run, chains)
        count = max(len(chains) // 3, 64)
        own = rows_of_modes(mode, max(2, count // (int(mode.max()) + 1)))
        unlisted = (mode < 0).nonzero()[: max(count, 192), 0]
        rows = torch.cat([own.flatten().unique(), unlisted])
        affordable = 0 < len(rows) * _MOVES * leapfrogs < gradient_budget(run) / 8
        if not (affordable and (climbing(chains.rise[own], run.dim) or len(unlisted))):
            break
        # A long memory lets chains that circle a ring or a shell find that they are in one mode.
        forgetting = 0.1 if len(unlisted) else FAST_FORGETTING
        chains = _advance(run, chains[rows], leapfrogs=leapfrogs, forgetting=forgetting)
    return warm_up(run, Modes.of(run, chains, mode, floor), 0)


def finish_warm_up(run: PilotRun, modes: Modes, share: float = _FIRST_WARM_UP) -> Modes:
    """More warm-up. Modes that are unsettled or far from Gaussian may be the parts of one."""
    if len(modes) > 1 and (not modes.settled or modes.fisher_divergence > run.dim):
        modes = try_as_one_mode(run, modes, share) or modes
    return warm_up(run, modes, share)


def recover_lost_modes(run: PilotRun, modes: Modes) -> Modes | None:
    """Adds any mode that warm-up has lost or that holds the highest point seen. None if there is none."""
    seen = modes.initial + start_at(run, run.findings.highest_point, modes.widths.amin(0) / 4)
    return _add_new_modes(run, modes, seen[_unexplained(run, modes, None)(seen)], None)


def _advance(run: PilotRun, chains: Chains, level: float = -math.inf, **moves: Any) -> Chains:
    """One launch, after which it checks that the chains have not climbed noise or run away."""
    chains = explore(run, chains, _MOVES, **moves)
    check_for_noise(run, chains.x, chains.value)
    check_chains(run, chains, level)
    return chains


def _unexplained(run: PilotRun, modes: Modes, found: Map | None) -> Callable[[Chains], Tensor]:
    """A test for chains at which the target exceeds the fit by more than it does in the known modes.

    A map explains more than the Gaussians do, but only where it leads, and if the height suits it.
    """

    def above(fit: Reference, x: Tensor, margin: float) -> Callable[[Chains], Tensor]:
        limit = (run.values(x) - fit.log_prob(x)).nan_to_num(-1e300).quantile(0.99) + margin
        return lambda chains: chains.value - fit.log_prob(chains.x) > limit

    # Among too many modes, the chains' metric is as narrow as one of them, and fits none of the rest.
    x = modes.x[:, :, ::4].flatten(0, 2)
    listed = modes.gaussians.weighted(modes.masses, True)
    high = above(
        covering(x, x.new_ones(len(x))) if modes.too_many_modes else listed, x, UNEXPLAINED
    )
    if found is None:
        return high
    too_high = above(found.standard_normals(), found.draws(run), UNEXPLAINED + math.sqrt(run.dim))
    return lambda chains: high(chains) & (too_high(chains) | ~found.covers(chains.x))


def _add_new_modes(run: PilotRun, modes: Modes, chains: Chains, found: Map | None) -> Modes | None:
    """Runs these chains, and adds any mode that they reach and the fit lacks. None if there is none."""
    if not len(chains):
        return None
    unexplained = _unexplained(run, modes, found)
    level = float(modes.chains.log_mass.median())
    chains = explore(run, chains, _MOVES)
    chains = chains[unexplained(chains) & (chains.log_mass > level - typical_drop(run.dim) / 2)]
    if len(chains):
        chains = _advance(run, chains, level=level)
        chains = chains[unexplained(chains)]
    if len(chains) and not modes.too_many_modes:  # they may yet slide into a known mode
        others = start_warm_up(run, chains, modes.least_log_z)
        stay = unexplained(others.chains).view(len(others), -1)
        real = (others.log_masses > modes.least_log_z - NEGLIGIBLE_MASS) | others.climbing
        real &= stay.double().mean(1) > 0.5
        chains = (
            chains if others.too_many_modes else others.chains[(stay & real[:, None]).flatten()]
        )
    if not len(chains):
        return None
    return finish_warm_up(run, start_warm_up(run, modes.chains + chains)).after(modes)
