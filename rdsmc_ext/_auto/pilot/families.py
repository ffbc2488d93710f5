"""The first warm-up of a family: modes that share their launches, step and trajectory length."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from ..._references.mixture import Mixture
from ..._runtime.budget import gradient_budget
from ..chains.explorers import FAST_FORGETTING, Chains, explore
from ..findings import PilotRun
from .grouping import climbing, group, leaders, pull_in_from_tails, rows_of_modes, too_many
from .modes import Modes, chains_each
from .orbits import folded
from .starts import check_chains
from .warmup import try_as_one_mode, warm_up

Tensor = torch.Tensor

MOVES = 20  # in one launch
_LONGER_TRAJECTORIES = (15, 45, 135)
# This is a share of the gradient budget. The rest waits until the coordinates have been chosen.
_FIRST_WARM_UP = 0.04


def longer_trajectories(run: PilotRun) -> tuple[int, ...]:
    """Only a few chains take the longest. A GPU would idle meanwhile, so there they go to warm-up."""
    return _LONGER_TRAJECTORIES[: -1 if run.target.backend.at_once else None]


def climb(
    run: PilotRun, chains: Chains, look: Callable[[Chains], None] | None = None
) -> tuple[Chains, Tensor]:
    """Ever fewer chains go on with ever longer trajectories, until none is climbing.

    It returns those chains, best first, and each one's mode. `look` sees them before each launch, and
    may find a symmetry.
    """
    for leapfrogs in (*longer_trajectories(run), 0):
        chains = leaders(pull_in_from_tails(run, chains))
        if look:
            look(chains)
            chains = folded(run, chains)
        mode = group(run, chains)
        count = max(len(chains) // 3, 64)
        own = rows_of_modes(mode, max(2, count // (int(mode.max()) + 1)))
        unlisted = (mode < 0).nonzero()[: max(count, 192), 0]
        rows = torch.cat([own.flatten().unique(), unlisted])
        affordable = 0 < len(rows) * MOVES * leapfrogs < gradient_budget(run) / 8
        if not (affordable and (climbing(chains.rise[own], run.dim) or len(unlisted))):
            break
        # A long memory lets chains that circle a ring or a shell find that they are in one mode.
        forgetting = 0.1 if len(unlisted) else FAST_FORGETTING
        chains = advance(run, chains[rows], leapfrogs=leapfrogs, forgetting=forgetting)
    return chains, mode


def start_warm_up(run: PilotRun, chains: Chains, mode: Tensor) -> Modes:
    crowded = too_many(chains, mode, run.findings.least_log_z)
    return warm_up(run, Modes.of(run, chains, mode, crowded), 0)


def finish_warm_up(run: PilotRun, modes: Modes, share: float = _FIRST_WARM_UP) -> Modes:
    """More warm-up. Modes that are unsettled or far from Gaussian may be the parts of one."""
    rough = not modes.settled or modes.fisher_divergence > run.dim
    heavy = ~modes.seem_light(run)
    if rough and heavy.sum() > 1 and not modes.distinct:
        one = try_as_one_mode(run, modes.only(run, heavy), share)
        modes = replace(modes, distinct=True) if one is None else one.after(modes)
    return warm_up(run, modes, share)


def advance(run: PilotRun, chains: Chains, level: float = -math.inf, **moves: Any) -> Chains:
    """One launch, after which it checks that the chains have not climbed noise or run away."""
    chains = explore(run, chains, MOVES, **moves)
    if len(high := chains[run.findings.in_sight(chains.value)]):
        run.findings.check_for_noise(run, high.x, high.value)
    check_chains(run, chains, level)
    return folded(run, chains)


def joined(run: PilotRun, families: list[Modes]) -> Modes:
    """One family of the modes of several, each of which keeps its Gaussian."""
    each = chains_each(run, sum(map(len, families)))
    kept = min(family.x.shape[2] for family in families)
    chains = []
    draws = []
    for family in families:
        count, had = family.x.shape[:2]
        own = torch.arange(each, device=run.device) * had // each
        rows = (torch.arange(count, device=run.device)[:, None] * had + own).flatten()
        chains.append(family.chains[rows])
        draws.append(family.x[:, own, -kept:])
    log_masses = torch.cat([family.log_masses for family in families])
    gaussians = Mixture.stacked([family.gaussians for family in families])
    return Modes(
        chains=Chains.together(chains),
        x=torch.cat(draws),
        gaussians=gaussians.weighted(log_masses.softmax(0), False),
        log_masses=log_masses,
        divergences=torch.cat([family.divergences for family in families]),
        r_hats=torch.cat([family.r_hats for family in families]),
        set_aside=Chains.together([family.set_aside for family in families]),
        too_many_modes=False,
        least_log_z=max(family.least_log_z for family in families),
        step=min(family.step for family in families),
        widest=max(family.widest for family in families),
        longest=min(family.longest for family in families),
        r_hat=max(family.r_hat for family in families),
        windows=2,
        breaks=max(family.breaks for family in families),
    )


def as_too_many(run: PilotRun, families: list[Modes]) -> Modes:
    """All these modes as one, since they are too many to list."""
    chains = Chains.together([family.chains for family in families])
    modes = Modes.of(run, chains, torch.zeros_like(chains.value).long(), too_many_modes=True)
    return finish_warm_up(run, warm_up(run, modes, 0))
