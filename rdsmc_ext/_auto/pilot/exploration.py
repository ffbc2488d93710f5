"""Finds the modes: chains from many starts, and more for as long as the evidence calls for them."""

from __future__ import annotations

import functools

import torch

from ..._runtime.budget import few_enough, gradient_budget, population
from ..._thresholds import LARGEST_RARE_SHARE, MOST_MODES
from ..chains.explorers import SHORT_TRAJECTORY, Chains
from ..findings import PilotRun
from .families import MOVES, advance
from .ledger import Ledger
from .maps import FitMap
from .search import Known, among_modes, search_for_peaks
from .starts import first_chains

Tensor = torch.Tensor

_SEARCHES = 3  # the fewest rounds, once one has found a new mode
_MOST_ROUNDS = 2 * MOST_MODES
_MOST_BUDGETS = 8  # of gradients, for the rounds that only look for rare modes again


def find_modes(run: PilotRun, init: Tensor | None, fit_map: FitMap) -> tuple[Ledger, float]:
    """Returns the ledger, and the smallest peak that the search would have found."""
    run.begin("exploring")
    ledger = Ledger(run, fit_map)
    first = _fresh_chains(run, init)
    ledger.admit(first, as_visits=True)

    search = functools.partial(search_for_peaks, run, _known(ledger), first.x)
    chains, smallest_peak = search()
    before = list(ledger.pieces)
    ledger.admit(ledger.unexplained(ledger.advance(chains)), as_visits=True)
    search_paid = ledger.pieces != before

    fruitful = 1 if search_paid else 0  # the rounds up to the last that found a new mode
    most_calls = run.counts.calls + _MOST_BUDGETS * gradient_budget(run)
    for round_ in range(_MOST_ROUNDS):
        # One round may find no new mode by chance, so the later half of all rounds must find none.
        least_rounds = max(2 * fruitful, _SEARCHES) if fruitful else 1
        growing = ledger.listed_modes > 1 and round_ < least_rounds
        rare = ledger.rare_share() > LARGEST_RARE_SHARE and run.counts.calls < most_calls
        if not (growing or rare):
            break
        listed = ledger.listed_modes
        if listed > 1:
            ledger.admit(ledger.advance(among_modes(run, _known(ledger))), as_visits=True)
        if rare:
            ledger.admit(_fresh_chains(run, init), as_visits=True)
        if rare and search_paid:
            ledger.admit(ledger.advance(search()[0]), as_visits=True)
        if ledger.listed_modes > listed:
            fruitful = round_ + 1
    return ledger, smallest_peak


def _fresh_chains(run: PilotRun, init: Tensor | None) -> Chains:
    count = few_enough(run, population(run, 4 * MOVES * SHORT_TRAJECTORY, 32, 2048))
    chains = advance(run, first_chains(run, count, init))
    return advance(run, chains, level=float(chains.log_mass.median()))


def _known(ledger: Ledger) -> Known:
    """All the listed modes as Gaussians in the target's coordinates, and their chains."""
    main, *others = sorted((piece.plain for piece in ledger.pieces), key=len, reverse=True)
    fits = main.gaussians.weighted(main.masses, True)
    if others:
        draws = [mode.flatten(0, 1) for modes in others for mode in modes.x]
        means = torch.stack([x.mean(0) for x in draws])
        scales = torch.stack([x.std(0) for x in draws]).clamp(min=1e-30)
        fits = fits.joined(means, scales, len(draws) / (len(draws) + len(main)))
    x = torch.cat([modes.chains.x for modes in (main, *others)])
    width = torch.cat([modes.widths for modes in (main, *others)]).median(0).values
    return Known(fits, x.mean(0), x.std(0).hypot(width), width)
