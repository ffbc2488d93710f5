"""The account of every basin that a chain has reached.

A chain that is admitted here ends in one of three ways. A piece explains it. Or the mass of its basin
gets a measured upper bound, which is negligible beside a lower bound on Z. Or it is still climbing
when its share of the work is spent, and so has reached no basin. Until then it waits, while the
highest of the waiting chains are solved as new pieces. Whatever cannot be settled stays on the account,
and the verdict holds it against the run.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import torch

from ..._references.symmetry import Symmetry
from ..._runtime.budget import gradient_budget
from ..._runtime.precision import check_precision
from ..._thresholds import (
    FEW_VISITS,
    LARGEST_LEFT_OUT,
    LARGEST_RARE_SHARE,
    MOST_MODES,
    MOST_PIECES,
    NEGLIGIBLE_MASS,
    SETTLED_R_HAT,
)
from ..chains.explorers import SHORT_TRAJECTORY, Chains, start_at
from ..findings import PilotRun
from .families import (
    LONGER_TRAJECTORIES,
    MOVES,
    advance,
    as_too_many,
    climb,
    finish_warm_up,
    joined,
    start_warm_up,
)
from .grouping import group, is_climbing, leaders
from .maps import FitMap
from .modes import Modes
from .orbits import SymmetryOfNoUse, find_symmetry, folded, folded_points, may_be_symmetric
from .pieces import Piece, among_the_draws, heaviest_piece
from .warmup import run_window

Tensor = torch.Tensor

_MOST_ROUNDS = 3 * MOST_PIECES  # for one set of chains
_MOST_BUDGETS = 8  # of gradients, likewise
_LAST_WARM_UP = 0.5  # of the gradient budget, at most
_DOUBLINGS = 8  # a chain's bound is taken to grow so many more times as it did in its last run
_PROBATION = 6  # windows of warm-up
_SYMMETRY_TRIES = 6
_SMALL_GROUP = 5  # whose modes are simply all listed
_MOST_CELLS = 16  # that one mode may span
_FRUITFUL = 0.1  # of the waiting chains, which one more run must settle to be worth its while
_WORTH_SOLVING = 32  # chains at rest, for which a warm-up costs less than to follow them further


class Ledger:
    def __init__(self, run: PilotRun, fit_map: FitMap, may_fold: bool = True) -> None:
        self._run = run
        self._fit_map = fit_map
        self._symmetry_tries = _SYMMETRY_TRIES if may_fold else 0
        run.findings.symmetry = None
        self.pieces: list[Piece] = []
        run.findings.least_log_z = -math.inf
        self._negligible: list[Piece] = []  # they go on explaining chains
        self._strays: list[Chains] = []  # from warm-ups that left the first cell
        self._hasty: list[Chains] = []  # that were explained while they still climbed
        self._left_out = [run.zeros(1) - math.inf]  # the log bounds of all that is in no piece
        # For each chain that counts as a visit, a landmark of its mode and the log density there.
        self._visits = [(run.zeros(0, run.dim), run.zeros(0))]

    @property
    def symmetry(self) -> Symmetry | None:
        """If there is one, the account is of its first cell."""
        return self._run.findings.symmetry

    @property
    def least_log_z(self) -> float:
        return self._run.findings.least_log_z

    @property
    def heaviest(self) -> Piece:
        return max(self.pieces, key=lambda piece: float(piece.modes.log_masses.logsumexp(0)))

    @property
    def listed_modes(self) -> int:
        """Those that seem to matter."""
        heavy = [int((~piece.modes.seem_light(self._run)).sum()) for piece in self.pieces]
        return sum(
            min(1, n) if piece.unlisted else n for piece, n in zip(self.pieces, heavy, strict=True)
        )

    @property
    def log_left_out(self) -> float:
        copies = self.symmetry.order if self.symmetry else 1
        return float(torch.cat(self._left_out).logsumexp(0)) + math.log(copies)

    def admit(self, chains: Chains, as_visits: bool) -> None:
        """Accounts for these chains. With `as_visits`, they are independent tries to find a mode."""
        run = self._run
        most_calls = run.counts.calls + _MOST_BUDGETS * gradient_budget(run)
        chains = self._follow(folded(run, chains), as_visits)
        for _ in range(_MOST_ROUNDS):
            if not len(chains) or run.counts.calls > most_calls:
                break
            chains = self._follow(self._solve_leaders(chains, as_visits), as_visits)
            while self._strays:
                chains += self.unexplained(self._strays.pop())
            while self._hasty and self.listed_modes > 1:
                chains += self._follow(folded(run, self._hasty.pop()), as_visits=True)
        self._left_out.append(_entropy_bounds(chains))

    def unexplained(self, chains: Chains, as_visits: bool = False, patient: bool = False) -> Chains:
        for piece in (*self.pieces, *self._negligible):
            if not len(chains):
                break
            mode = piece.explained(self._run, chains, patient)
            if as_visits and piece in self.pieces:
                x, values = piece.landmarks
                self._visits.append((x[mode[mode >= 0]], values[mode[mode >= 0]]))
            chains = chains[mode < 0]
        return chains

    def close(self) -> None:
        """Finishes each piece's warm-up, and accounts for the basins that it set aside on the way."""
        run = self._run
        for round_ in itertools.count():
            piece = next((piece for piece in self.pieces if not piece.finished), None)
            if piece is None:
                break
            inner = self._kept_from_others(piece).through(piece.transport)
            modes = finish_warm_up(inner, piece.modes, _LAST_WARM_UP / len(self.pieces))
            finished = replace(piece.with_modes(modes), finished=True)
            self.pieces[self.pieces.index(piece)] = finished
            self._raise_floor(modes)
            if modes.too_many_modes:
                continue
            seen = finished.as_target_chains(run, modes.set_aside)
            if self.symmetry:  # a mode that reaches into other cells has more parts in the first
                seen += finished.as_target_chains(run, modes.chains)
            if round_ == 0:
                seen += start_at(run, run.findings.highest_point, piece.plain.widths.amin(0) / 4)
            if round_ < _MOST_ROUNDS:
                self.admit(seen, as_visits=False)
            else:
                self._left_out.append(_entropy_bounds(self.unexplained(folded(run, seen))))

    def visits(self) -> list[Tensor]:
        """For each piece, how many chains reached each of its modes."""
        x, values = (torch.cat(part) for part in zip(*self._visits, strict=True))
        hasty = sum(map(len, self._hasty))
        if len(self.pieces) == 1 and len(self.pieces[0].modes) == 1 and not self._negligible:
            return [torch.full((1,), len(x) + hasty, device=x.device)]
        table, repeats = torch.cat([x, values[:, None]], 1).unique(dim=0, return_counts=True)
        counts = []
        for piece in self.pieces:
            mode = piece.modes_at(table[:, :-1], table[:, -1])
            own = repeats.new_zeros(len(piece.modes) + 1).index_add(0, mode + 1, repeats)[1:]
            if piece is self.heaviest:
                own[piece.modes.log_masses.argmax()] += hasty
            counts.append(own.sum().expand(len(own)) if piece.unlisted else own)
        return counts

    def rare_share(self) -> float:
        """The share of the mass in modes that few chains reached.

        By Good and Turing's argument, about as much lies in modes that none did.
        """
        few = FEW_VISITS
        if self.symmetry:  # each visit would have shown a larger group, at even odds or better
            few = len(self.symmetry.generators) + round(-math.log2(LARGEST_RARE_SHARE))
        rare = []
        for piece, visits in zip(self.pieces, self.visits(), strict=True):
            if len(visits) > 1:  # modes that touch are one goal for a chain
                clusters = piece.modes.clusters
                visits = torch.zeros_like(visits).index_add(0, clusters, visits)[clusters]
            rare.append(visits <= few)
        masses = torch.cat([piece.modes.log_masses for piece in self.pieces]).softmax(0)
        return float(masses[torch.cat(rare)].sum())

    def advance(self, chains: Chains, leapfrogs: int = SHORT_TRAJECTORY) -> Chains:
        level = float(self.heaviest.plain.chains.log_mass.median())
        return advance(self._run, chains, level, leapfrogs=leapfrogs) if len(chains) else chains

    def _follow(self, chains: Chains, as_visits: bool) -> Chains:
        """Runs unexplained chains on with ever longer trajectories. It returns those that still wait."""
        if not self.pieces:
            return chains
        allowance = gradient_budget(self._run) / 8
        chains = self._waiting(chains, as_visits)
        lengths = (SHORT_TRAJECTORY, *LONGER_TRAJECTORIES)
        waited = len(chains)
        for round_ in range(_MOST_ROUNDS):
            leapfrogs = lengths[min(round_, len(lengths) - 1)]
            at_rest = int((~is_climbing(chains)).sum())
            affordable = int(allowance / (MOVES * leapfrogs))
            first = round_ == 0
            # Chains come in from the far end of a curved ridge a few at a time.
            fruitful = len(chains) < (1 - _FRUITFUL) * waited
            few = at_rest <= _WORTH_SOLVING and round_ < len(lengths)
            if not len(chains) or not (first or ((few or fruitful) and at_rest <= affordable)):
                break
            waited = len(chains)
            if round_ >= len(lengths):
                allowance -= MOVES * leapfrogs * min(len(chains), affordable)
            if not first and len(chains) > affordable:  # the lowest of the climbing ones stop here
                priority = _entropy_bounds(chains).where(is_climbing(chains), math.inf)
                chains = chains[priority.topk(max(1, affordable)).indices]
            before = _entropy_bounds(chains)
            chains = self.advance(chains, leapfrogs)
            bounds = _entropy_bounds(chains)
            growth = (bounds - before).clamp(min=0) + math.sqrt(self._run.dim)
            negligible = bounds + _DOUBLINGS * growth < self.least_log_z - NEGLIGIBLE_MASS
            self._left_out.append(bounds[negligible])
            chains = self._waiting(chains[~negligible], as_visits)
        climbing = is_climbing(chains)
        chains = chains[~climbing] + self.unexplained(chains[climbing], as_visits)
        high = _entropy_bounds(chains) > self.least_log_z - NEGLIGIBLE_MASS
        return chains[high | ~is_climbing(chains)]

    def _waiting(self, chains: Chains, as_visits: bool) -> Chains:
        """The unexplained chains. One that still climbs may yet turn to another mode.

        While no second mode is known, such a chain is let go if no valley parts it from the first. It
        is taken up again if a second one is found.
        """
        chains = self.unexplained(chains, as_visits, patient=True)
        if self.listed_modes > 1:
            return chains
        climbing = chains[is_climbing(chains)]
        waiting = self.unexplained(climbing)
        if as_visits:
            self._hasty.append(climbing[~_are_among(climbing, waiting)])
        return chains[~is_climbing(chains)] + waiting

    def _solve_leaders(self, chains: Chains, as_visits: bool) -> Chains:
        """Solves the basins of the highest chains. It returns the chains that may still wait."""
        run = self._run
        chains = chains[chains.log_mass.argsort(descending=True, stable=True)]
        leading, mode = climb(run, chains, self._look_for_symmetry)
        chains = folded(run, chains)
        if any(piece.modes.too_many_modes for piece in self.pieces):
            return self._start_again(chains, as_visits)
        modes = start_warm_up(self._kept_from_others(), leading, mode)
        if modes.too_many_modes and self.pieces:
            return self._start_again(chains, as_visits)
        new = self._after_probation(modes)
        slid = new is None or (not self._add(new) and len(new) == 1)
        waiting = self._waiting(chains, as_visits)
        if any(piece.modes.too_many_modes for piece in self.pieces):
            return chains[:0]
        if slid and len(modes) < MOST_MODES:  # each leader's basin is known or negligible
            return waiting[~_are_among(waiting, leaders(chains))]
        if len(waiting) < len(chains):
            return waiting
        # Warm-up has lost sight of all of them. So the best is solved with no other basin beside it.
        own = group(run, chains, most=1) == 0
        alone = start_warm_up(self._kept_from_others(), *climb(run, chains[own]))
        if new := self._after_probation(alone):
            self._add(new)
        self.unexplained(chains[own], as_visits)
        return chains[~own]

    def _look_for_symmetry(self, chains: Chains) -> None:
        """Looks for one between the known modes and these chains, which are sorted best first."""
        run = self._run
        if not self._symmetry_tries:
            return
        compared = self.heaviest.plain.chains[:1] + chains if self.pieces else chains
        compared = compared[compared.log_mass.argsort(descending=True, stable=True)]
        if not may_be_symmetric(run, compared):
            return
        self._symmetry_tries -= 1
        try:
            found = find_symmetry(run, compared)
        except SymmetryOfNoUse:
            if self.symmetry:
                raise
            self._symmetry_tries = 0
            return
        if found and found.order > _SMALL_GROUP:
            self._keep_to_one_cell(found)

    def _keep_to_one_cell(self, symmetry: Symmetry) -> None:
        """Opens the account again, with the images of all that it held."""
        run = self._run
        run.findings.symmetry = symmetry
        landmarks, rows = torch.cat([x for x, _ in self._visits]).unique(dim=0, return_inverse=True)
        if len(rows):
            x, values = folded_points(run, landmarks)
            self._visits = [(x[rows], values[rows])]
        known = [piece.plain.chains for piece in self.pieces]
        self.pieces = []
        self._negligible = []
        if known:
            self.admit(Chains.together(known), as_visits=False)

    def _start_again(self, chains: Chains, as_visits: bool) -> Chains:
        """Where modes are too many to list, one piece stands for all, unless a few outweigh the rest."""
        known = Chains.together([piece.plain.chains for piece in self.pieces])
        modes = start_warm_up(self._run, *climb(self._run, known + chains))
        self.pieces = []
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
        new = self._new_modes(modes)
        while self.pieces and new and new.windows < _PROBATION and not new.too_many_modes:
            if (new.r_hats < SETTLED_R_HAT).all():
                break
            new = self._new_modes(run_window(self._kept_from_others(), new, keep_modes=True))
        return new

    def _new_modes(self, modes: Modes) -> Modes | None:
        """Those that are neither known already nor negligible."""
        self._raise_floor(modes)
        if modes.too_many_modes:
            return modes
        chains = folded(self._run, modes.chains)
        waiting = _are_among(chains, self.unexplained(chains))
        new = waiting.view(len(modes), -1).double().mean(1) > 0.5
        if not new.any():
            return None
        piece = self._without_negligible(Piece.in_place(self._run, modes.only(self._run, new)))
        return None if piece is None else piece.modes

    def _add(self, modes: Modes) -> bool:
        """Makes pieces of these modes, from the heaviest down. It is False if that one is known."""
        added = False
        rest: Modes | None = modes
        while rest:
            piece, warm = self._new_piece(rest)
            if piece is None:
                break
            self._enter(piece)
            added = True
            rest = self._new_modes(warm) if len(warm) > 1 and not piece.unlisted else None
            if rest and len(rest) == len(warm):
                break
        return added

    def _new_piece(self, modes: Modes) -> tuple[Piece | None, Modes]:
        run = self._kept_from_others()
        room = MOST_PIECES - len(self.pieces)
        piece, warm = heaviest_piece(run, modes, self._fit_map, bool(self.pieces), room)
        if self.pieces and self._is_known(piece):
            if piece.transport is None:  # its chains slid into a known mode
                return None, warm
            # The map led away from its own mode.
            piece, warm = heaviest_piece(run, warm, lambda *_: None, True, room)
            if self._is_known(piece):
                return None, warm
        if self.symmetry and (piece.unlisted or self._spans_many_cells(piece)):
            raise SymmetryOfNoUse
        outside = self._outside_the_cell(piece)
        if not outside.any():
            return piece, warm
        # Warm-up has led these out of the first cell, so their images take over.
        strays = piece.as_target_chains(run, piece.modes.only(piece.run, outside).chains)
        self._strays.append(folded(run, strays))
        if outside.all():
            return None, warm
        return piece.with_modes(piece.modes.only(piece.run, ~outside)), warm

    def _enter(self, piece: Piece) -> None:
        self.pieces.append(piece)
        self._raise_floor(piece.modes)
        self._join_families()
        heaviest = self.heaviest.plain
        check_precision(self._run, heaviest.x[heaviest.masses.argmax(0, True), :, -1][0])
        self._run.findings.fallback = heaviest.gaussians.weighted(heaviest.masses, True)

    def _spans_many_cells(self, piece: Piece) -> bool:
        if self.symmetry is None or piece.modes.seem_light(self._run).all():
            return False
        cells = self.symmetry.cells(self._run.density.coordinates, piece.draws()[0])
        cells = cells.view(len(piece.modes), -1)[piece.modes.log_masses.argmax()]
        return bool(cells.bincount().max() < len(cells) / _MOST_CELLS)

    def _outside_the_cell(self, piece: Piece) -> Tensor:
        """For each of its modes, whether no draw lies in the symmetry's first cell."""
        if self.symmetry is None:
            return torch.zeros_like(piece.modes.log_masses, dtype=torch.bool)
        cells = self.symmetry.cells(self._run.density.coordinates, piece.draws()[0])
        return (cells.view(len(piece.modes), -1) > 0).all(1)

    def _kept_from_others(self, own: Piece | None = None) -> PilotRun:
        """A run whose chains have no share where the draws of the other pieces lie."""
        others = [piece for piece in self.pieces if piece is not own]

        def log_share(x: Tensor) -> Tensor:
            x, values = folded_points(self._run, x)
            return torch.zeros_like(values).masked_fill(
                among_the_draws(others, x, values), -math.inf
            )

        return self._run.sharing(log_share if others else None)

    def _join_families(self) -> None:
        run = self._run
        families = [piece.modes for piece in self.pieces if piece.open_to_others]
        others = [piece for piece in self.pieces if not piece.open_to_others]
        if len(families) < 2:
            return
        family = joined(run, families)
        if len(family) > MOST_MODES:  # the lightest may yet be left out, within the ledger's limit
            bounds, order = family.upper_bounds.sort(descending=True)
            if bounds[MOST_MODES:].logsumexp(0) > self.least_log_z + math.log(
                LARGEST_LEFT_OUT / 10
            ):
                if self.symmetry:
                    raise SymmetryOfNoUse
                everything = [family, *(piece.plain for piece in others)]
                self.pieces = [Piece.in_place(run, as_too_many(run, everything))]
                return
            light = order.argsort() >= MOST_MODES
            self._left_out.append(bounds[MOST_MODES:])
            self._negligible.append(Piece.in_place(run, family.only(run, light)))
            family = family.only(run, ~light)
        self.pieces = [*others, Piece.in_place(run, family, open_to_others=True)]

    def _is_known(self, piece: Piece) -> bool:
        chains = folded(self._run, piece.as_target_chains(self._run, piece.modes.chains))
        return len(self.unexplained(chains)) < len(chains) / (4 * len(piece.modes))

    def _raise_floor(self, modes: Modes) -> None:
        """Takes in a lower bound on log Z, beside which some listed modes may now be negligible."""
        self._run.findings.least_log_z = max(self.least_log_z, modes.least_log_z)
        for piece in list(self.pieces):
            kept = self._without_negligible(piece)
            index = self.pieces.index(piece)
            self.pieces[index : index + 1] = [] if kept is None else [kept]

    def _without_negligible(self, piece: Piece) -> Piece | None:
        bounds = piece.modes.upper_bounds
        negligible = piece.modes.negligible(self._run)
        if piece.unlisted or not negligible.any():
            return piece
        if negligible.all() and not any(other is not piece for other in self.pieces):
            return piece  # there must be something to sample from
        self._left_out.append(bounds[negligible])
        self._negligible.append(piece.with_modes(piece.modes.only(piece.run, negligible)))
        if negligible.all():
            return None
        return piece.with_modes(piece.modes.only(piece.run, ~negligible))


def _entropy_bounds(chains: Chains) -> Tensor:
    """On the log mass of the region that each chain has been moving in.

    That is the mean log density plus the entropy. No law with a given mean absolute deviation has more
    entropy than Laplace's. A chain's running deviation is about half of the true one.
    """
    return chains.value + (4 * math.e * chains.spread.maximum(chains.width)).log().sum(1)


def _are_among(chains: Chains, others: Chains) -> Tensor:
    return torch.isin(chains.value + chains.x.sum(1), others.value + others.x.sum(1))
