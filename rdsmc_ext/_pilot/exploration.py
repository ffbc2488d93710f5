"""Finds the modes: chains from many starts, then more wherever the fit to those is worst."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from .._mcmc.chains import FAST_FADE, SHORT_TRAJECTORY, Chains, explore, start_at, typical_drop
from .._runtime.budget import few_enough, gradient_cap, population
from .._runtime.precision import check_for_noise, check_precision
from .._runtime.run import Run
from .._thresholds import MOST_MODES, NEGLIGIBLE_MASS, UNEXPLAINED
from .grouping import climbing, contenders, evenly, group, pulled_in
from .maps import Map
from .modes import Modes
from .search import among_modes, search
from .starts import check_chains, first_chains
from .warmup import united, warm_up

Tensor = torch.Tensor

_MOVES = 20  # in one launch
_LONGER_TRAJECTORIES = (15, 45, 135)
_FIRST_WARM_UP = 0.04  # of the cap. The rest waits until the coordinates have been chosen
_SEARCHES = 3


def find_modes(
    run: Run, init: Tensor | None, fit_map: Callable[[Modes], Map | None]
) -> tuple[Modes, Map | None, float]:
    """The modes, a map if one repays, and the smallest peak that the search would have found."""
    run.begin("exploring")
    count = few_enough(run, population(run, 4 * _MOVES * SHORT_TRAJECTORY, 32, 2048))
    first = _explored(run, first_chains(run, count, init))
    first = _explored(run, first, level=float(first.log_mass.median()))
    modes, found = _first_modes(run, first, fit_map)
    chains, smallest_peak = search(run, modes, first.x)
    fruitful = 0  # the rounds up to the last that found a new mode
    for round_ in range(2 * MOST_MODES):
        if (len(modes) if found is None else len(found.origins)) > 1:
            chains = among_modes(run, modes) if round_ else chains + among_modes(run, modes)
        elif round_:
            break
        if (more := _with_new_modes(run, modes, chains, found)) is not None:
            fruitful = round_ + 1 if len(more) > len(modes) else fruitful
            modes, found = more, None
        # One round may find no new mode by chance, so the later half of all rounds must find none.
        if round_ + 1 >= max(2 * fruitful, _SEARCHES * (more is not None)):
            break
    return modes, found or fit_map(modes), smallest_peak


class NotCovered(Exception):
    """An earlier fit is no start for this target."""


def follow_modes(
    run: Run, earlier: Tensor, fit_map: Callable[[Modes], Map | None]
) -> tuple[Modes, Map | None, None]:
    """As `find_modes`, from an earlier result's points and a few fresh chains, with no search.

    If all of them end in one mode, the target has shown no other, however far that one has moved.
    Otherwise a new mode could be anywhere, so the earlier points must still lie where the mass is.
    """
    run.begin("exploring")
    first = _explored(run, _explored(run, first_chains(run, 2 * len(earlier), earlier)))
    modes, found = _first_modes(run, first, fit_map)
    level = modes.chains.value.median()
    low = first[first.value < level - typical_drop(run.dim)]
    if len(low):  # they may only have been slow
        low = _explored(run, low, _LONGER_TRAJECTORIES[0])
        low = low[
            (low.value < level - typical_drop(run.dim)) & (low.rise.abs() < typical_drop(run.dim))
        ]
    if modes.crowded or len(modes) > 1 or len(low):
        fits, before = modes.gaussians, start_at(run, earlier, modes.widths.amin(0))
        squares = fits.whitened(before.x).square().sum(2).min(0)
        near = squares.values < 2 * typical_drop(run.dim)
        held = torch.bincount(squares.indices[near], minlength=len(modes)) > 0
        wider = (fits.whitened(before.x)[0].std(0) < 0.4).any() if len(before) > 1 else True
        if (
            modes.crowded
            or near.sum() < len(earlier) / 2
            or modes.masses[~held].sum() > 0.01
            or wider
        ):
            raise NotCovered
    return modes, found or fit_map(modes), None


def _first_modes(
    run: Run, chains: Chains, fit_map: Callable[[Modes], Map | None]
) -> tuple[Modes, Map | None]:
    modes = gather(run, chains)
    # In a hierarchy, more warm-up without its map would be slow and in vain.
    found = None if modes.settled else fit_map(modes)
    if found is None or not found.smooth:
        modes, found = mix(run, modes), None
    check_precision(run, modes.x[modes.masses.argmax(0, True), :, -1][0])
    run.fallback = modes.gaussians.weighted(modes.masses, True)
    return modes, found


def gather(run: Run, chains: Chains, floor: float = -math.inf) -> Modes:
    """Fewer chains go on with longer trajectories, until none is climbing. Then warm-up begins."""
    for leapfrogs in (*_LONGER_TRAJECTORIES, 0):
        chains = contenders(pulled_in(run, chains))
        mode, count = group(run, chains), max(len(chains) // 3, 64)
        own = evenly(mode, max(2, count // (int(mode.max()) + 1)))
        unlisted = (mode < 0).nonzero()[: max(count, 192), 0]
        rows = torch.cat([own.flatten().unique(), unlisted])
        affordable = 0 < len(rows) * _MOVES * leapfrogs < gradient_cap(run) / 8
        if not (affordable and (climbing(chains.rise[own], run.dim) or len(unlisted))):
            break
        # A long memory lets chains that circle a ring or a shell find that they are in one mode.
        chains = _explored(run, chains[rows], leapfrogs, 0.1 if len(unlisted) else FAST_FADE)
    return warm_up(run, Modes.of(run, chains, mode, floor), 0)


def mix(run: Run, modes: Modes, share: float = _FIRST_WARM_UP) -> Modes:
    """More warm-up. Modes that are unsettled or far from Gaussian may be the parts of one."""
    if len(modes) > 1 and (not modes.settled or modes.misfit > run.dim):
        modes = united(run, modes, share) or modes
    return warm_up(run, modes, share)


def revisited(run: Run, modes: Modes) -> Modes | None:
    """With any mode that warm-up has lost, or that the highest point seen belongs to."""
    seen = modes.founders + start_at(run, run.highest[0], modes.widths.amin(0) / 4)
    return _with_new_modes(run, modes, seen[_unexplained(run, modes, None)(seen)], None)


def _explored(
    run: Run,
    chains: Chains,
    leapfrogs: int = SHORT_TRAJECTORY,
    fade: float = FAST_FADE,
    level: float = -math.inf,
) -> Chains:
    chains = explore(run, chains, _MOVES, leapfrogs, fade)
    check_for_noise(run, chains.x, chains.value)
    check_chains(run, chains, level)
    return chains


def _unexplained(run: Run, modes: Modes, found: Map | None) -> Callable[[Chains], Tensor]:
    """A test for chains at which the target exceeds the Gaussians by more than in their own modes."""
    fits, x = modes.gaussians.weighted(modes.masses, True), modes.x[:, :, ::4].flatten(0, 2)
    limit = (run.values(x) - fits.log_prob(x)).quantile(0.99) + UNEXPLAINED

    def test(chains: Chains) -> Tensor:
        high = chains.value - fits.log_prob(chains.x) > limit
        return high if found is None else high & ~found.covers(chains.x)

    return test


def _with_new_modes(run: Run, modes: Modes, chains: Chains, found: Map | None) -> Modes | None:
    """Joined by those of these chains that come to rest on mass of their own, if any do."""
    if not len(chains):
        return None
    unexplained, level = _unexplained(run, modes, found), float(modes.chains.log_mass.median())
    chains = explore(run, chains, _MOVES)
    chains = chains[unexplained(chains) & (chains.log_mass > level - typical_drop(run.dim) / 2)]
    if len(chains):
        chains = _explored(run, chains, level=level)
        chains = chains[unexplained(chains)]
    if len(chains) and not modes.crowded:
        known = modes.chains[:: modes.x.shape[1] // 2]
        both = pulled_in(run, known + chains)
        old, new = group(run, both).split([len(known), len(chains)])
        chains = both[len(known) :][~torch.isin(new, old.clamp(min=0))]
    if len(chains) and not modes.crowded:  # a short warm-up shows whether they drain away
        others = gather(run, chains, modes.least_log_z)
        stay = unexplained(others.chains).view(len(others), -1)
        real = (others.log_masses > modes.least_log_z - NEGLIGIBLE_MASS) | others.climbing
        real &= stay.double().mean(1) > 0.5
        chains = chains if others.crowded else others.chains[(stay & real[:, None]).flatten()]
    return mix(run, gather(run, modes.chains + chains)).after(modes) if len(chains) else None
