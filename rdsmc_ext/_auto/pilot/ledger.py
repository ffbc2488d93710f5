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

from ..._runtime.budget import gradient_budget
from ..._runtime.precision import check_precision
from ..._thresholds import FEW_VISITS, LARGEST_LEFT_OUT, MOST_MODES, MOST_PIECES, NEGLIGIBLE_MASS
from ..chains.explorers import SHORT_TRAJECTORY, Chains, start_at
from ..findings import PilotRun
from .families import (
    LONGER_TRAJECTORIES,
    MOVES,
    advance,
    as_too_many,
    finish_warm_up,
    joined,
    start_warm_up,
)
from .grouping import group, is_climbing, leaders
from .maps import FitMap
from .modes import Modes
from .pieces import Piece, heaviest_piece

Tensor = torch.Tensor

_MOST_ROUNDS = 3 * MOST_PIECES  # for one set of chains
_MOST_BUDGETS = 8  # of gradients, likewise
_LAST_WARM_UP = 0.5  # of the gradient budget, at most
_DOUBLINGS = 8  # a chain's bound is taken to grow so many more times as it did in its last run
_WORTH_SOLVING = 32  # chains at rest, for which a warm-up costs less than to follow them further


class Ledger:
    def __init__(self, run: PilotRun, fit_map: FitMap) -> None:
        self._run = run
        self._fit_map = fit_map
        self.pieces: list[Piece] = []
        self.least_log_z = -math.inf
        self._negligible: list[Piece] = []  # they go on explaining chains
        self._left_out = [run.zeros(1) - math.inf]  # the log bounds of all that is in no piece
        # For each chain that counts as a visit, a landmark of its mode and the log density there.
        self._visits = [(run.zeros(0, run.dim), run.zeros(0))]

    @property
    def heaviest(self) -> Piece:
        return max(self.pieces, key=lambda piece: float(piece.modes.log_masses.logsumexp(0)))

    @property
    def listed_modes(self) -> int:
        return sum(1 if piece.unlisted else len(piece.modes) for piece in self.pieces)

    @property
    def log_left_out(self) -> float:
        return float(torch.cat(self._left_out).logsumexp(0))

    def admit(self, chains: Chains, as_visits: bool) -> None:
        """Accounts for these chains. With `as_visits`, they are independent tries to find a mode."""
        run = self._run
        most_calls = run.counts.calls + _MOST_BUDGETS * gradient_budget(run)
        chains = self._follow(chains, as_visits)
        for _ in range(_MOST_ROUNDS):
            if not len(chains) or run.counts.calls > most_calls:
                break
            chains = self._follow(self._solve_leaders(chains, as_visits), as_visits)
        self._left_out.append(_entropy_bounds(chains))

    def unexplained(self, chains: Chains, as_visits: bool = False) -> Chains:
        for piece in (*self.pieces, *self._negligible):
            if not len(chains):
                break
            mode = piece.explained(self._run, chains)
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
            if round_ == 0:
                seen += start_at(run, run.findings.highest_point, piece.plain.widths.amin(0) / 4)
            if round_ < _MOST_ROUNDS:
                self.admit(seen, as_visits=False)
            else:
                self._left_out.append(_entropy_bounds(self.unexplained(seen)))

    def visits(self) -> list[Tensor]:
        """For each piece, how many chains reached each of its modes."""
        x, values = (torch.cat(part) for part in zip(*self._visits, strict=True))
        if len(self.pieces) == 1 and self.listed_modes == 1 and not self._negligible:
            return [torch.full((len(self.pieces[0].modes),), len(x), device=x.device)]
        table, repeats = torch.cat([x, values[:, None]], 1).unique(dim=0, return_counts=True)
        counts = []
        for piece in self.pieces:
            mode = piece.modes_at(table[:, :-1], table[:, -1])
            own = repeats.new_zeros(len(piece.modes) + 1).index_add(0, mode + 1, repeats)[1:]
            counts.append(own.sum().expand(len(own)) if piece.unlisted else own)
        return counts

    def rare_share(self) -> float:
        """The share of the mass in modes that few chains reached.

        By Good and Turing's argument, about as much lies in modes that none did.
        """
        rare = []
        for piece, visits in zip(self.pieces, self.visits(), strict=True):
            if len(visits) > 1:  # modes that touch are one goal for a chain
                clusters = piece.modes.clusters
                visits = torch.zeros_like(visits).index_add(0, clusters, visits)[clusters]
            rare.append(visits <= FEW_VISITS)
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
        chains = self.unexplained(chains, as_visits)
        for leapfrogs in (SHORT_TRAJECTORY, *LONGER_TRAJECTORIES):
            at_rest = int((~is_climbing(chains)).sum())
            affordable = int(allowance / (MOVES * leapfrogs))
            first = leapfrogs == SHORT_TRAJECTORY
            if not len(chains) or (not first and at_rest > min(affordable, _WORTH_SOLVING)):
                break
            if not first and len(chains) > affordable:  # the lowest of the climbing ones stop here
                priority = _entropy_bounds(chains).where(is_climbing(chains), math.inf)
                chains = chains[priority.topk(max(1, affordable)).indices]
            before = _entropy_bounds(chains)
            chains = self.advance(chains, leapfrogs)
            bounds = _entropy_bounds(chains)
            growth = (bounds - before).clamp(min=0) + math.sqrt(self._run.dim)
            negligible = bounds + _DOUBLINGS * growth < self.least_log_z - NEGLIGIBLE_MASS
            self._left_out.append(bounds[negligible])
            chains = self.unexplained(chains[~negligible], as_visits)
        high = _entropy_bounds(chains) > self.least_log_z - NEGLIGIBLE_MASS
        return chains[high | ~is_climbing(chains)]

    def _solve_leaders(self, chains: Chains, as_visits: bool) -> Chains:
        """Solves the basins of the highest chains. It returns the chains that may still wait."""
        run = self._run
        chains = chains[chains.log_mass.argsort(descending=True, stable=True)]
        unlisted = any(piece.modes.too_many_modes for piece in self.pieces)
        modes = (
            None if unlisted else start_warm_up(self._kept_from_others(), chains, self.least_log_z)
        )
        if modes is None or (modes.too_many_modes and self.pieces):
            return self._start_again(chains, as_visits)
        new = self._new_modes(modes)
        slid = new is None or (not self._add(new) and len(new) == 1)
        waiting = self.unexplained(chains, as_visits)
        if any(piece.modes.too_many_modes for piece in self.pieces):
            return chains[:0]
        if slid and len(modes) < MOST_MODES:  # each leader's basin is known or negligible
            return waiting[~_are_among(waiting, leaders(chains))]
        if len(waiting) < len(chains):
            return waiting
        # Warm-up has lost sight of all of them. So the best is solved with no other basin beside it.
        own = group(run, chains, most=1) == 0
        if new := self._new_modes(start_warm_up(self._kept_from_others(), chains[own])):
            self._add(new)
        self.unexplained(chains[own], as_visits)
        return chains[~own]

    def _start_again(self, chains: Chains, as_visits: bool) -> Chains:
        """Where modes are too many to list, one piece stands for all, unless a few outweigh the rest."""
        known = Chains.together([piece.plain.chains for piece in self.pieces])
        modes = start_warm_up(self._run, known + chains)
        self.pieces = []
        self._add(modes)
        if modes.too_many_modes:
            return chains[:0]
        self.admit(known, as_visits=False)
        return chains

    def _new_modes(self, modes: Modes) -> Modes | None:
        """Those that are neither known already nor negligible."""
        self._raise_floor(modes)
        if modes.too_many_modes:
            return modes
        waiting = _are_among(modes.chains, self.unexplained(modes.chains))
        new = waiting.view(len(modes), -1).double().mean(1) > 0.5
        if not new.any():
            return None
        piece = self._without_negligible(Piece.in_place(self._run, modes.only(self._run, new)))
        return None if piece is None else piece.modes

    def _add(self, modes: Modes) -> bool:
        """Makes a piece of the heaviest of these modes. It is False if that turns out to be known."""
        run = self._kept_from_others()
        room = MOST_PIECES - len(self.pieces)
        piece = heaviest_piece(run, modes, self._fit_map, bool(self.pieces), room)
        if self.pieces and self._is_known(piece):
            if piece.transport is None:  # its chains slid into a known mode
                return False
            # The map led away from its own mode.
            piece = heaviest_piece(run, modes, lambda *_: None, True, room)
            if self._is_known(piece):
                return False
        self.pieces.append(piece)
        self._raise_floor(piece.modes)
        self._join_families()
        heaviest = self.heaviest.plain
        check_precision(run, heaviest.x[heaviest.masses.argmax(0, True), :, -1][0])
        run.findings.fallback = heaviest.gaussians.weighted(heaviest.masses, True)
        return True

    def _kept_from_others(self, own: Piece | None = None) -> PilotRun:
        """A run whose chains have no share where the draws of the other pieces lie."""
        others = [piece for piece in self.pieces if piece is not own]

        def log_share(x: Tensor) -> Tensor:
            values = self._run.values(x)
            taken = torch.stack([piece.modes_at(x, values) >= 0 for piece in others]).any(0)
            return torch.zeros_like(values).masked_fill(taken, -math.inf)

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
                everything = [family, *(piece.plain for piece in others)]
                self.pieces = [Piece.in_place(run, as_too_many(run, everything))]
                return
            light = order.argsort() >= MOST_MODES
            self._left_out.append(bounds[MOST_MODES:])
            self._negligible.append(Piece.in_place(run, family.only(run, light)))
            family = family.only(run, ~light)
        self.pieces = [*others, Piece.in_place(run, family, open_to_others=True)]

    def _is_known(self, piece: Piece) -> bool:
        chains = piece.as_target_chains(self._run, piece.modes.chains)
        return len(self.unexplained(chains)) < len(chains) / (4 * len(piece.modes))

    def _raise_floor(self, modes: Modes) -> None:
        """Takes in a lower bound on log Z, beside which some listed modes may now be negligible."""
        self.least_log_z = max(self.least_log_z, modes.least_log_z)
        for piece in list(self.pieces):
            kept = self._without_negligible(piece)
            index = self.pieces.index(piece)
            self.pieces[index : index + 1] = [] if kept is None else [kept]

    def _without_negligible(self, piece: Piece) -> Piece | None:
        bounds = piece.modes.upper_bounds
        negligible = bounds < self.least_log_z - NEGLIGIBLE_MASS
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
