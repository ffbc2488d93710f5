"""Finds the modes: chains from many starts, then more wherever the fit to those is worst."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from .._mcmc.chains import FAST_FADE, SHORT_TRAJECTORY, Chains, explore, start_at, typical_drop
from .._runtime.budget import few_enough, gradient_cap, population
from .._runtime.precision import check_for_noise, check_precision
from .._runtime.run import Run
from .._thresholds import NEGLIGIBLE_MASS, UNEXPLAINED
from .modes import climbing, contenders, evenly, group, pulled_in
from .search import among_modes, search
from .starts import check_chains, first_chains
from .warmup import Modes, gathered, united, warm_up

Tensor = torch.Tensor

_MOVES = 20  # in one launch
_LONGER_TRAJECTORIES = (15, 45, 135)
_FIRST_WARM_UP = 0.04  # of the cap. The rest waits until the coordinates have been chosen
_SEARCHES = 3


def find_modes(run: Run, init: Tensor | None) -> tuple[Modes, float]:
    """The modes, and the smallest peak that the search would have found."""
    run.begin("exploring")
    count = few_enough(run, population(run, 4 * _MOVES * SHORT_TRAJECTORY, 32, 2048))
    chains = first_chains(run, count, init)
    level = -math.inf
    for _ in range(2):
        chains = explore(run, chains, _MOVES)
        check_for_noise(run, chains.x, chains.value)
        check_chains(run, chains, level)
        level = float(chains.log_mass.median())
    modes = settle(run, chains)
    check_precision(
        run, modes.chains.x.unflatten(0, (len(modes.masses), -1))[modes.masses.argmax()]
    )
    run.fallback = modes.gaussians.weighted(modes.masses, True)
    chains, smallest_peak = search(run, modes)
    for round_ in range(_SEARCHES):
        if len(modes.masses) > 1:
            chains = among_modes(run, modes) if round_ else chains + among_modes(run, modes)
        elif round_:
            break
        if not len(chains := _new_modes(run, modes, chains)):
            break
        modes = _joined(run, modes, chains)
    return modes, smallest_peak


def settle(run: Run, chains: Chains, least_log_z: float = -math.inf) -> Modes:
    """Fewer chains go on with longer trajectories, until none is climbing. Then warm-up begins."""
    for leapfrogs in (*_LONGER_TRAJECTORIES, 0):
        chains = contenders(pulled_in(run, chains))
        mode = group(run, chains)
        count = max(len(chains) // 3, 64)
        own = evenly(mode, max(2, count // (int(mode.max()) + 1)))
        unlisted = (mode < 0).nonzero()[: max(count, 192), 0]
        rows = torch.cat([own.flatten().unique(), unlisted])
        affordable = len(rows) * _MOVES * leapfrogs < gradient_cap(run) / 8
        if not (
            leapfrogs and affordable and (climbing(chains.rise[own], run.dim) or len(unlisted))
        ):
            break
        # A long memory lets chains that circle a ring or a shell find that they are in one mode.
        chains = explore(run, chains[rows], _MOVES, leapfrogs, 0.1 if len(unlisted) else FAST_FADE)
        check_for_noise(run, chains.x, chains.value)
        check_chains(run, chains)
    modes = warm_up(run, gathered(run, chains, mode, least_log_z), _FIRST_WARM_UP, windows=2)
    if modes.negligible:
        return modes
    if len(modes.masses) > 1 and not modes.settled:
        modes = united(run, modes, _FIRST_WARM_UP) or modes
    return warm_up(run, modes, _FIRST_WARM_UP)


def revisited(run: Run, modes: Modes) -> Modes | None:
    """With any mode that warm-up has lost, or that the highest point seen belongs to."""
    seen = modes.founders + start_at(run, run.highest[0], modes.chains.width.median(0).values / 4)
    if modes.crowded or not len(seen := seen[_unexplained(run, modes)(seen)]):
        return None
    lost = _new_modes(run, modes, seen)
    return _joined(run, modes, lost) if len(lost) else None


def _joined(run: Run, modes: Modes, chains: Chains) -> Modes:
    both = settle(run, modes.chains + chains, modes.least_log_z)
    return replace(both, founders=both.founders + modes.founders)


def _unexplained(run: Run, modes: Modes) -> Callable[[Chains], Tensor]:
    """A test for chains at which the target exceeds the Gaussians by more than in their own modes."""
    assert modes.x is not None
    fits, x = modes.gaussians.weighted(modes.masses, True), modes.x[:, :, ::4].flatten(0, 2)
    usual = (run.values(x) - fits.log_prob(x)).quantile(0.99)
    return lambda chains: chains.value - fits.log_prob(chains.x) > usual + UNEXPLAINED


def _new_modes(run: Run, modes: Modes, chains: Chains) -> Chains:
    """Of these chains, those that come to rest on mass that the known modes do not explain."""
    unexplained, best = _unexplained(run, modes), modes.least_log_z
    chains = explore(run, chains, _MOVES) if len(chains) else chains
    level = modes.chains.log_mass.median()
    chains = chains[unexplained(chains) & (chains.log_mass > level - typical_drop(run.dim) / 2)]
    if not len(chains):
        return chains
    chains = explore(run, chains, _MOVES)
    check_for_noise(run, chains.x, chains.value)
    check_chains(run, chains, float(level))
    if not len(chains := chains[unexplained(chains)]) or modes.crowded:
        return chains
    known = modes.chains[:: len(modes.chains) // len(modes.masses) // 2]
    mode = group(run, both := pulled_in(run, known + chains))
    apart = ~torch.isin(mode[len(known) :], mode[: len(known)].clamp(min=0))
    if not len(chains := both[len(known) :][apart]):
        return chains
    found = settle(run, chains, best)
    new = unexplained(found.chains).view(len(found.masses), -1)
    real = (new.double().mean(1) > 0.5) & (found.log_masses > best - NEGLIGIBLE_MASS)
    return chains if found.crowded else found.chains[(new & real[:, None]).flatten()]
