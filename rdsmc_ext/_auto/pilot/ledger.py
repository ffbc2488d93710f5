"""The account of every basin that a chain has reached.

A chain ends in one of three ways. A piece explains it. Or the mass of its basin gets a measured
upper bound, which is negligible beside a lower bound on Z. Or it is still climbing when its share
of the work is spent, and so has reached no basin. Whatever cannot be settled stays on the account,
and the verdict holds it against the run. settling.py does the work that leads to those ends.
"""

from __future__ import annotations

import math

import torch

from ..._references.partition import Partition
from ..._references.symmetry import Symmetry
from ..._runtime.precision import check_precision
from ..._thresholds import LARGEST_LEFT_OUT, MOST_MODES
from ..chains.explorers import Chains
from ..findings import PilotRun
from .families import as_too_many, joined
from .grouping import is_climbing
from .modes import Modes
from .orbits import SymmetryOfNoUse, folded
from .pieces import Piece, among_the_draws, excess_over
from .visits import Visits

Tensor = torch.Tensor

_USUALLY_GIVEN_AWAY = 0.1  # of a mode's draws. So many may lie in tails that another piece reaches


class Ledger:
    def __init__(self, run: PilotRun) -> None:
        self.run = run
        run.findings.symmetry = None
        run.findings.least_log_z = -math.inf
        self.pieces: list[Piece] = []
        self.visits = Visits(run)
        self.cost_of_solving = 0  # the most gradients that the basins of one set of chains took
        self._negligible: list[Piece] = []  # they go on explaining chains
        self._left_out = [run.zeros(1) - math.inf]  # the log bounds of all that is in no piece

    @property
    def symmetry(self) -> Symmetry | None:
        """If there is one, the account is of its first cell."""
        return self.run.findings.symmetry

    @property
    def least_log_z(self) -> float:
        return self.run.findings.least_log_z

    @property
    def heaviest(self) -> Piece:
        return max(self.pieces, key=lambda piece: float(piece.modes.log_masses.logsumexp(0)))

    @property
    def listed_modes(self) -> int:
        """Those that seem to matter."""
        heavy = [int((~piece.modes.seem_light(self.run)).sum()) for piece in self.pieces]
        return sum(
            min(1, n) if piece.unlisted else n for piece, n in zip(self.pieces, heavy, strict=True)
        )

    @property
    def log_left_out(self) -> float:
        copies = self.symmetry.order if self.symmetry else 1
        return float(torch.cat(self._left_out).logsumexp(0)) + math.log(copies)

    def unexplained(self, chains: Chains, as_visits: bool = False, patient: bool = False) -> Chains:
        """Those that belong to no piece. With `as_visits`, the others are counted where they do."""
        for piece in (*self.pieces, *self._negligible):
            if not len(chains):
                break
            mode = piece.explained(self.run, chains, patient)
            if as_visits and piece in self.pieces:
                self.visits.note(piece, mode[mode >= 0])
            chains = chains[mode < 0]
        return chains

    def waiting(self, chains: Chains, as_visits: bool) -> Chains:
        """The unexplained chains. One that still climbs may yet turn to another mode.

        While no second mode is known, such a chain is let go if no valley parts it from the first. It
        is taken up again if a second one is found.
        """
        if self.listed_modes > 1:
            return self.unexplained(chains, as_visits, patient=True)
        climbing = chains[is_climbing(chains)]
        waiting = self.unexplained(climbing)
        if as_visits:
            self.visits.hasty.append(climbing[~climbing.among(waiting)])
        return self.unexplained(chains[~is_climbing(chains)], as_visits) + waiting

    def leave_out(self, log_bounds: Tensor) -> None:
        self._left_out.append(log_bounds)

    def drop_duplicates(self) -> None:
        """Drops each mode that a piece with a better fit samples too.

        The partition lifts a poor fit furthest, so it would take mass from the piece that samples it well.
        """
        for piece in list(self.pieces):
            kept = torch.ones_like(piece.modes.log_masses, dtype=torch.bool)
            for other in self.pieces:
                if other is not piece and not (other.unlisted or piece.unlisted):
                    kept &= ~self._duplicates(piece, other)
            if not kept.any():
                self.pieces.remove(piece)
            elif not kept.all():
                rest = piece.with_modes(piece.modes.only(piece.run, kept))
                self.pieces[self.pieces.index(piece)] = rest

    def _duplicates(self, piece: Piece, other: Piece) -> Tensor:
        """(K,): the modes whose draws look like the other's, and have no mass that its fit misses."""
        worse = piece.modes.divergences > other.modes.divergences.max()
        if not worse.any():
            return worse
        x, _ = piece.draws()
        values = self.run.values(x)
        strange = other.modes_at(x, values) < 0
        missed = excess_over([other], x, values) > 0
        strange, missed = (each.view(len(worse), -1).double().mean(1) for each in (strange, missed))
        return worse & (strange < _USUALLY_GIVEN_AWAY) & (missed < LARGEST_LEFT_OUT)

    def audit(self, partition: Partition) -> None:
        """Puts on the account any mode that the partition hands to pieces which would not sample it."""
        for k, piece in enumerate(self.pieces):
            others = [other for other in self.pieces if other is not piece]
            if not others:
                return
            x, _ = piece.draws()
            given_away = partition.log_heights(x).argmax(1) != k
            if given_away.any():
                lost = given_away & ~among_the_draws(others, x, self.run.values(x))
                share = lost.view(len(piece.modes), -1).double().mean(1)
                if (harmed := share > _USUALLY_GIVEN_AWAY).any():
                    self.leave_out((piece.measured_log_masses() + share.log())[harmed])

    def keep_to_one_cell(self, symmetry: Symmetry) -> list[Chains]:
        """Empties the list of pieces, and returns their chains, which must be admitted again."""
        self.run.findings.symmetry = symmetry
        self.visits.fold()
        known = [piece.plain.chains for piece in self.pieces]
        self.pieces = []
        self._negligible = []
        return known

    def new_modes(self, modes: Modes) -> Modes | None:
        """Those that are neither known already nor negligible."""
        self.raise_floor(modes)
        if modes.too_many_modes:
            return modes
        chains = folded(self.run, modes.chains)
        # Half of a funnel's chains seem to be climbing at any time, and a known funnel's mouth has no
        # valley to part them from it.
        patient = self.listed_modes > 1 and any(piece.transport for piece in self.pieces)
        waiting = chains.among(self.unexplained(chains, patient=patient))
        new = waiting.view(len(modes), -1).double().mean(1) > 0.5
        if not new.any():
            return None
        piece = self._without_negligible(Piece.in_place(self.run, modes.only(self.run, new)))
        return None if piece is None else piece.modes

    def enter(self, piece: Piece) -> None:
        self.pieces.append(piece)
        self.raise_floor(piece.modes)
        self._join_families()
        heaviest = self.heaviest.plain
        check_precision(self.run, heaviest.x[heaviest.masses.argmax(0, True), :, -1][0])
        self.run.findings.fallback = heaviest.gaussians.weighted(heaviest.masses, True)

    def kept_from_others(self, own: Piece | None = None) -> PilotRun:
        """A run whose chains have no share where the draws of the other pieces lie."""
        others = [piece for piece in self.pieces if piece is not own]

        def log_share(x: Tensor) -> Tensor:
            x = self.run.in_the_first_cell(x)
            values = self.run.values(x)
            return torch.zeros_like(values).masked_fill(
                among_the_draws(others, x, values), -math.inf
            )

        return self.run.sharing(log_share if others else None)

    def _join_families(self) -> None:
        run = self.run
        families = [piece.modes for piece in self.pieces if piece.open_to_others]
        others = [piece for piece in self.pieces if not piece.open_to_others]
        if len(families) < 2:
            return
        family = joined(run, families)
        if len(family) > MOST_MODES:  # the lightest may yet be left out, within the ledger's limit
            bounds, order = family.upper_bounds.sort(descending=True)
            allowed = self.least_log_z + math.log(LARGEST_LEFT_OUT / 10)
            if bounds[MOST_MODES:].logsumexp(0) > allowed:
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

    def is_known(self, piece: Piece) -> bool:
        chains = folded(self.run, piece.as_target_chains(self.run, piece.modes.chains))
        return len(self.unexplained(chains)) < len(chains) / (4 * len(piece.modes))

    def raise_floor(self, modes: Modes) -> None:
        """Takes in a lower bound on log Z, beside which some listed modes may now be negligible."""
        self.run.findings.least_log_z = max(self.least_log_z, modes.least_log_z)
        for piece in list(self.pieces):
            kept = self._without_negligible(piece)
            index = self.pieces.index(piece)
            self.pieces[index : index + 1] = [] if kept is None else [kept]

    def _without_negligible(self, piece: Piece) -> Piece | None:
        bounds = piece.modes.upper_bounds
        negligible = piece.modes.negligible(self.run)
        if piece.unlisted or not negligible.any():
            return piece
        if negligible.all() and not any(other is not piece for other in self.pieces):
            return piece  # there must be something to sample from
        self._left_out.append(bounds[negligible])
        self.visits.any_in_vain |= piece in self.pieces
        self._negligible.append(piece.with_modes(piece.modes.only(piece.run, negligible)))
        if negligible.all():
            return None
        return piece.with_modes(piece.modes.only(piece.run, ~negligible))
