"""Finds the modes: chains from many starts, and more for as long as the evidence calls for them."""

from __future__ import annotations

import math

import torch

from ..._references.mixture import Mixture
from ..._runtime.budget import few_enough, gradient_budget, population
from ..._thresholds import LARGEST_RARE_SHARE, MOST_MODES
from ..chains.explorers import SHORT_TRAJECTORY, Chains
from ..findings import PilotRun
from .families import MOVES, advance
from .following import run_on
from .known import Known
from .ledger import Ledger
from .maps import FitMap
from .orbits import SymmetryOfNoUse
from .search import among_modes, search_for_peaks
from .settling import Settler
from .starts import first_chains

Tensor = torch.Tensor

_SEARCHES = 3  # the fewest rounds, once one has found a new mode
_MOST_ROUNDS = 2 * MOST_MODES
_MOST_BUDGETS = 8  # of gradients, for the rounds that only look for rare modes again


def find_modes(
    run: PilotRun, init: Tensor | None, fit_map: FitMap, may_fold: bool = True
) -> tuple[Ledger, float]:
    """Returns the closed ledger, and the smallest peak that the search would have found.

    With `may_fold`, the ledger may keep to one cell of a symmetry.
    """
    try:
        return _search(run, init, Settler(run, fit_map, may_fold))
    except SymmetryOfNoUse:
        return _search(run, init, Settler(run, fit_map, may_fold=False))


def _search(run: PilotRun, init: Tensor | None, settler: Settler) -> tuple[Ledger, float]:
    run.begin("exploring")
    ledger = settler.ledger
    first = _fresh_chains(run, init)
    settler.admit(first, as_visits=True)

    fruitful = 0  # the rounds up to the last that found a new mode
    searched = 0  # modes that were known at the last search for peaks
    paid: Known | None = None  # what was known at the last such search that found a mode
    most_calls = run.counts.calls + _MOST_BUDGETS * gradient_budget(run)
    for round_ in range(_MOST_ROUNDS):
        listed = ledger.listed_modes
        pieces = list(ledger.pieces)
        affordable = run.counts.calls < most_calls
        # Each search looks around the modes that are known, so new ones call for another.
        if not searched or (listed > searched and affordable):
            known = Known.of(ledger.pieces)
            chains, smallest_peak = search_for_peaks(run, known, first.x)
            if len(chains) > run.target.backend.at_once:  # or else fewer would take as long
                chains = chains[~known.holds(chains.x, chains.value)]
            settler.admit(ledger.unexplained(run_on(ledger, chains)), as_visits=True)
            paid = known if ledger.pieces != pieces else paid
            searched = listed
        if ledger.listed_modes > 1:
            settler.admit(run_on(ledger, among_modes(run, Known.of(ledger.pieces))), as_visits=True)
        if rare := affordable and ledger.visits.rare_share(ledger.pieces) > LARGEST_RARE_SHARE:
            settler.admit(_fresh_chains(run, init), as_visits=True)
        if rare and paid:  # the same search again, to see how often it finds what it found
            settler.admit(run_on(ledger, search_for_peaks(run, paid, first.x)[0]), as_visits=True)
        if ledger.listed_modes > listed:
            fruitful = round_ + 1
        # One round may find no new mode by chance, so the later half of all rounds must find none.
        if not rare and round_ + 1 >= (max(2 * fruitful, _SEARCHES) if fruitful else 1):
            break
    run.begin("fitting")
    settler.close()
    return ledger, smallest_peak


def _fresh_chains(run: PilotRun, init: Tensor | None) -> Chains:
    count = few_enough(run, population(run, 4 * MOVES * SHORT_TRAJECTORY, 32, 2048))
    chains = advance(run, first_chains(run, count, init))
    best = chains[chains.log_mass.argmax(0, keepdim=True)]
    run.findings.note_fit(Mixture.of(best.x, best.width**2, torch.ones_like(best.value)), -math.inf)
    return advance(run, chains, level=float(chains.log_mass.median()))
