"""Brings each chain to one of the ledger's ends.

A chain that no piece explains waits, while the highest of the waiting chains are solved as new pieces.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import torch

from ..._runtime.budget import gradient_budget
from ..._thresholds import FEW_VISITS, MOST_MODES, MOST_PIECES, SETTLED_R_HAT
from ..chains.explorers import Chains, start_at
from ..findings import PilotRun
from .families import climb, finish_warm_up, start_warm_up
from .following import follow
from .grouping import group, leaders
from .labels import find_relabellings
from .ledger import Ledger
from .maps import FitMap
from .modes import Modes
from .orbits import SymmetryOfNoUse, find_symmetry, folded, may_be_symmetric
from .pieces import Piece, heaviest_piece
from .warmup import run_window

Tensor = torch.Tensor

_MOST_ROUNDS = 3 * MOST_PIECES  # for one set of chains
_MOST_BUDGETS = 8  # of gradients, likewise
_LAST_WARM_UP = 0.5  # of the gradient budget, at most
_PROBATION = 6  # windows of warm-up
_OUTNUMBERED = 4  # times as many chains reached another mode
_SYMMETRY_TRIES = 6
_SMALL_GROUP = 5  # whose modes are simply all listed
_MOST_CELLS = 16  # of a symmetry, that one mode may span


class Settler:
    def __init__(self, run: PilotRun, fit_map: FitMap, may_fold: bool) -> None:
        """With `may_fold`, the ledger may keep to one cell of a symmetry."""
        self.ledger = Ledger(run)
        self._run = run
        self._fit_map = fit_map
        self._symmetry_tries = _SYMMETRY_TRIES if may_fold else 0
        self._strays: list[Chains] = []  # from warm-ups that left the first cell

    def admit(self, chains: Chains, as_visits: bool) -> None:
        """Accounts for these chains. With `as_visits`, they are independent tries to find a mode."""
        ledger = self.ledger
        run = self._run
        most_calls = run.counts.calls + _MOST_BUDGETS * gradient_budget(run)
        chains = follow(ledger, folded(run, chains), as_visits)
        for _ in range(_MOST_ROUNDS):
            if not len(chains) or run.counts.calls > most_calls:
                break
            before = run.counts.calls
            chains = self._solve_leaders(chains, as_visits)
            ledger.cost_of_solving = max(ledger.cost_of_solving, run.counts.calls - before)
            chains = follow(ledger, chains, as_visits)
            while self._strays:
                chains += ledger.unexplained(self._strays.pop())
            while ledger.visits.hasty and ledger.listed_modes > 1:
                chains += follow(ledger, folded(run, ledger.visits.hasty.pop()), as_visits=True)
        ledger.leave_out(chains.log_mass_bound)

    def close(self) -> None:
        """Finishes each piece's warm-up, and accounts for the basins that it set aside on the way."""
        ledger = self.ledger
        run = self._run
        for round_ in itertools.count():
            piece = next((piece for piece in ledger.pieces if not piece.finished), None)
            if piece is None:
                break
            inner = ledger.kept_from_others(piece).through(piece.transport)
            modes = finish_warm_up(inner, piece.modes, _LAST_WARM_UP / len(ledger.pieces))
            finished = replace(piece.with_modes(modes), finished=True)
            ledger.pieces[ledger.pieces.index(piece)] = finished
            ledger.raise_floor(modes)
            if modes.too_many_modes:
                continue
            seen = finished.as_target_chains(run, modes.set_aside)
            # A mode that reaches into other cells has more parts in the first.
            if ledger.symmetry or not finished.served.all():
                seen += finished.as_target_chains(run, modes.chains)
            if round_ == 0:
                seen += start_at(run, run.findings.highest_point, piece.plain.widths.amin(0) / 4)
            if round_ < _MOST_ROUNDS:
                self.admit(seen, as_visits=False)
            else:
                ledger.leave_out(ledger.unexplained(folded(run, seen)).log_mass_bound)
        ledger.drop_duplicates()

    def _solve_leaders(self, chains: Chains, as_visits: bool) -> Chains:
        """Solves the basins of the highest chains. It returns the chains that may still wait."""
        ledger = self.ledger
        run = self._run
        chains = chains[chains.log_mass.argsort(descending=True, stable=True)]
        leading, mode = climb(run, chains, self._look_for_symmetry)
        chains = folded(run, chains)
        if any(piece.modes.too_many_modes for piece in ledger.pieces):
            return self._start_again(chains, as_visits)
        modes = start_warm_up(ledger.kept_from_others(), leading, mode)
        if modes.too_many_modes and ledger.pieces:
            return self._start_again(chains, as_visits)
        if not ledger.pieces:
            if self._keeps_to_one_labelling(modes):
                chains = folded(run, chains)
                leading, mode = climb(run, folded(run, modes.chains))
                modes = start_warm_up(run, leading, mode)
            modes = _without_stragglers(run, modes, mode)
        new = self._after_probation(modes)
        added = new is not None and self._add(new)
        waiting = ledger.waiting(chains, as_visits)
        if any(piece.modes.too_many_modes for piece in ledger.pieces):
            return chains[:0]
        if not added and len(modes) < MOST_MODES:
            # Each leader's basin is known or negligible, or else one of its chains goes on for it.
            rest = waiting[~waiting.among(leaders(chains))]
            if new is None or len(new) == 1:
                return rest
            rest += ledger.unexplained(folded(run, new.chains[:: new.x.shape[1]]))
            waiting = min(waiting, rest, key=len)
        if len(waiting) < len(chains):
            return waiting
        # Warm-up has lost sight of all of them. So the best is solved with no other basin beside it.
        own = group(run, chains, most=1) == 0
        alone = start_warm_up(ledger.kept_from_others(), *climb(run, chains[own]))
        if new := self._after_probation(alone):
            self._add(new)
        ledger.unexplained(chains[own], as_visits)
        return chains[~own]

    def _start_again(self, chains: Chains, as_visits: bool) -> Chains:
        """Where modes are too many to list, one piece stands for all, unless a few outweigh the rest."""
        known = Chains.together([piece.plain.chains for piece in self.ledger.pieces])
        modes = start_warm_up(self._run, *climb(self._run, known + chains))
        self.ledger.pieces = []
        self._add(modes)
        if modes.too_many_modes:
            return chains[:0]
        self.admit(known, as_visits=False)
        return chains

    def _after_probation(self, modes: Modes) -> Modes | None:
        """Those that stay new through some more warm-up.

        Most chains that seem to be elsewhere are only slow to leave a steep part of a known mode. A
        metric of their own soon brings them in, for far less than it costs to solve their basin.
        """
        ledger = self.ledger
        new = ledger.new_modes(modes)
        while ledger.pieces and new and new.windows < _PROBATION and not new.too_many_modes:
            if (new.r_hats < SETTLED_R_HAT).all():
                break
            new = ledger.new_modes(run_window(ledger.kept_from_others(), new, keep_modes=True))
        return new

    def _add(self, modes: Modes) -> bool:
        """Makes pieces of these modes, from the heaviest down. It is False if that one is known."""
        added = False
        rest: Modes | None = modes
        while rest:
            piece, warm = self._new_piece(rest)
            if piece is None:
                break
            self.ledger.enter(piece)
            added = True
            rest = self._after_probation(warm) if len(warm) > 1 and not piece.unlisted else None
            if rest and len(rest) == len(warm):
                break
        return added

    def _new_piece(self, modes: Modes) -> tuple[Piece | None, Modes]:
        ledger = self.ledger
        run = ledger.kept_from_others()
        room = MOST_PIECES - len(ledger.pieces)
        piece, warm = heaviest_piece(run, modes, self._fit_map, bool(ledger.pieces), room)
        if ledger.pieces and ledger.is_known(piece):
            if piece.transport is None:  # its chains slid into a known mode
                return None, warm
            # The map led away from its own mode.
            piece, warm = heaviest_piece(run, warm, lambda *_: None, True, room)
            if ledger.is_known(piece):
                return None, warm
        if ledger.symmetry and (piece.unlisted or _spans_many_cells(run, piece)):
            raise SymmetryOfNoUse
        outside = _outside_the_cell(run, piece)
        if not outside.any():
            return piece, warm
        # Warm-up has led these out of the first cell, so their images take over.
        strays = piece.as_target_chains(run, piece.modes.only(piece.run, outside).chains)
        self._strays.append(folded(run, strays))
        if outside.all():
            return None, warm
        return piece.with_modes(piece.modes.only(piece.run, ~outside)), warm

    def _keeps_to_one_labelling(self, modes: Modes) -> bool:
        """Looks for a symmetry that the tops did not show. Warm-up has brought the chains to rest."""
        several = len(modes) > 1 or modes.too_many_modes
        if not several or self.ledger.symmetry or not self._symmetry_tries:
            return False
        chains = modes.chains[modes.chains.log_mass.argsort(descending=True, stable=True)]
        if found := find_relabellings(self._run, chains, modes.x.flatten(0, 2)):
            self.ledger.keep_to_one_cell(found)
        return found is not None

    def _look_for_symmetry(self, chains: Chains) -> None:
        """Looks for one between the known modes and these chains, which are sorted best first."""
        ledger = self.ledger
        run = self._run
        if not self._symmetry_tries:
            return
        compared = ledger.heaviest.plain.chains[:1] + chains if ledger.pieces else chains
        compared = compared[compared.log_mass.argsort(descending=True, stable=True)]
        if not may_be_symmetric(run, compared):
            return
        self._symmetry_tries -= 1
        try:
            found = find_symmetry(run, compared)
        except SymmetryOfNoUse:
            if ledger.symmetry:
                raise
            self._symmetry_tries = 0
            return
        if found is None or found.order <= _SMALL_GROUP:
            return
        if known := ledger.keep_to_one_cell(found):
            self.admit(Chains.together(known), as_visits=False)


def _without_stragglers(run: PilotRun, modes: Modes, mode: Tensor) -> Modes:
    """Lets a mode wait if hardly any chains reached it, and it is far from Gaussian.

    Most such are chains on their way down a ridge. Their mass is then so overrated that they would be
    solved first. `mode` is that of each chain, from which these modes were made.
    """
    if modes.too_many_modes:  # which all count as one
        return modes
    visits = mode[mode >= 0].bincount(minlength=len(modes))
    lone = (visits <= FEW_VISITS) & (visits.max() > _OUTNUMBERED * FEW_VISITS)
    well_fitted = modes.divergences <= run.dim
    return modes.only(run, well_fitted | ~lone)


def _cells(run: PilotRun, piece: Piece) -> Tensor:
    """(K, n): the symmetry's cell for each draw of each mode. Without a symmetry, all are in the first."""
    x = piece.draws()[0]
    symmetry = run.findings.symmetry
    cells = symmetry.cells(run.density.coordinates, x) if symmetry else run.zeros(len(x)).long()
    return cells.view(len(piece.modes), -1)


def _spans_many_cells(run: PilotRun, piece: Piece) -> bool:
    """Few of its draws would then count."""
    cells = _cells(run, piece)[piece.modes.log_masses.argmax()]
    spans = cells.bincount().max() < len(cells) / _MOST_CELLS
    return bool(spans and not piece.modes.seem_light(run).all())


def _outside_the_cell(run: PilotRun, piece: Piece) -> Tensor:
    if run.findings.symmetry is None:
        return torch.zeros_like(piece.modes.log_masses, dtype=torch.bool)
    return (_cells(run, piece) > 0).all(1)
