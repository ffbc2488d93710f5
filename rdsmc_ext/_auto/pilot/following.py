"""Runs on the chains that no piece explains, which is far cheaper than to solve their basins."""

from __future__ import annotations

import math

import torch

from ..._references.mixture import Mixture
from ..._runtime.budget import gradient_budget
from ..._thresholds import LARGEST_LEFT_OUT, NEGLIGIBLE_MASS
from ..._weights import log_mean
from ..chains.explorers import SHORT_TRAJECTORY, Chains
from .families import MOVES, advance, longer_trajectories
from .grouping import is_climbing
from .ledger import Ledger
from .pieces import excess_over

_MOST_RUNS = 32
_DOUBLINGS = 8  # a chain's bound is taken to grow so many more times as it did in its last run
_FRUITFUL = 0.1  # of the waiting chains, which one more run must settle to be worth its while
_FRUITFUL_AT_ONCE = 0.5  # on a GPU, where a run of a few chains takes as long as one of many
_PATIENCE = 0.5  # of the gradients that a basin took to solve
_PACK = 8  # chains, which take no longer than one
_WORTH_SOLVING = 32  # chains at rest, for which a warm-up costs less than to follow them further
_WEIGHED = 16  # chains, around which the mass is estimated
_DRAWS_EACH = 8
_REAL_MASS = LARGEST_LEFT_OUT / 3  # of Z, with room for what the estimate misses


def follow(ledger: Ledger, chains: Chains, as_visits: bool) -> Chains:
    """Runs unexplained chains on with ever longer trajectories. It returns those that still wait.

    A chain that seems to be at rest may be drifting down a curved ridge. Nobody can tell for how long,
    so they are followed until that has cost a good part of what it took to solve a basin.
    """
    if not ledger.pieces:
        return chains
    allowance = gradient_budget(ledger.run) / 8
    chains = ledger.waiting(chains, as_visits)
    lengths = (SHORT_TRAJECTORY, *longer_trajectories(ledger.run))
    waited = len(chains)
    patience = _PATIENCE * ledger.cost_of_solving
    least_settled = _FRUITFUL_AT_ONCE if ledger.run.target.backend.at_once else _FRUITFUL
    for round_ in range(_MOST_RUNS):
        leapfrogs = lengths[min(round_, len(lengths) - 1)]
        at_rest = int((~is_climbing(chains)).sum())
        affordable = int(allowance / (MOVES * leapfrogs))
        first = round_ == 0
        # Chains come in from the far end of a curved ridge a few at a time.
        fruitful = len(chains) < (1 - least_settled) * waited
        cost = MOVES * leapfrogs * max(len(chains), _PACK, ledger.run.target.backend.at_once)
        few = at_rest <= _WORTH_SOLVING and round_ < len(lengths)
        worthwhile = few or fruitful or cost <= patience
        if not len(chains) or not (first or (worthwhile and at_rest <= affordable)):
            break
        if not first and _hold_mass(ledger, chains[~is_climbing(chains)]):
            break
        waited = len(chains)
        if round_ >= len(lengths):
            patience -= cost
            allowance -= MOVES * leapfrogs * min(len(chains), affordable)
        if not first and len(chains) > affordable:  # the lowest of the climbing ones stop here
            priority = chains.log_mass_bound.where(is_climbing(chains), math.inf)
            chains = chains[priority.topk(max(1, affordable)).indices]
        before = chains.log_mass_bound
        chains = run_on(ledger, chains, leapfrogs)
        bounds = chains.log_mass_bound
        growth = (bounds - before).clamp(min=0) + math.sqrt(ledger.run.dim)
        negligible = bounds + _DOUBLINGS * growth < ledger.least_log_z - NEGLIGIBLE_MASS
        ledger.leave_out(bounds[negligible])
        chains = ledger.waiting(chains[~negligible], as_visits)
    if ledger.listed_modes > 1:  # there is no more patience for those that still climb
        climbing = is_climbing(chains)
        chains = chains[~climbing] + ledger.unexplained(chains[climbing], as_visits)
    high = chains.log_mass_bound > ledger.least_log_z - NEGLIGIBLE_MASS
    return chains[high | ~is_climbing(chains)]


def _hold_mass(ledger: Ledger, chains: Chains) -> bool:
    """Whether there is real mass around these chains that no piece's fit accounts for.

    They must then be solved, and not followed: all chains leave a shallow basin in the end, whatever it
    weighs. The estimate is by importance sampling from their own Gaussians, so it errs low.
    """
    if not len(chains):
        return False
    run = ledger.run
    some = chains[:: -(-len(chains) // _WEIGHED)]
    local = Mixture.of(some.x, some.width**2, torch.ones_like(some.value))
    x = local.coloured(run.random.normal(len(some), _DRAWS_EACH, run.dim)).flatten(0, 1)
    values = run.values(x)
    unaccounted = excess_over(ledger.pieces, run.in_the_first_cell(x), values) > 0
    log_mass = log_mean((values - local.log_prob(x)).where(unaccounted, -math.inf))
    known = torch.cat([piece.modes.log_masses for piece in ledger.pieces]).logsumexp(0)
    return bool(log_mass > known + math.log(_REAL_MASS))


def run_on(ledger: Ledger, chains: Chains, leapfrogs: int = SHORT_TRAJECTORY) -> Chains:
    level = float(ledger.heaviest.plain.chains.log_mass.median())
    return advance(ledger.run, chains, level, leapfrogs=leapfrogs) if len(chains) else chains
