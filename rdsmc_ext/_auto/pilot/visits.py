"""How many chains reached each mode, which tells whether any are left to find."""

from __future__ import annotations

import math

import torch

from ..._thresholds import FEW_VISITS, LARGEST_RARE_SHARE
from ..chains.explorers import Chains
from ..findings import PilotRun
from .pieces import Piece

Tensor = torch.Tensor


class Visits:
    def __init__(self, run: PilotRun) -> None:
        self._run = run
        # Pieces come and go, so a visit is kept as a landmark of its mode and the log density there.
        self._x = [run.zeros(0, run.dim)]
        self._values = [run.zeros(0)]
        self.hasty: list[
            Chains
        ] = []  # that were put down to the only mode while they still climbed
        self.any_in_vain = False  # whether some went to modes that have since been left out

    def note(self, x: Tensor, values: Tensor) -> None:
        self._x.append(x)
        self._values.append(values)

    def fold(self) -> None:
        """Moves the landmarks into the first cell of a new symmetry."""
        landmarks, rows = torch.cat(self._x).unique(dim=0, return_inverse=True)
        if len(rows):
            x = self._run.in_the_first_cell(landmarks)
            self._x = [x[rows]]
            self._values = [self._run.values(x)[rows]]

    def of(self, pieces: list[Piece]) -> list[Tensor]:
        """For each piece, how many chains reached each of its modes."""
        if len(pieces) == 1 and len(pieces[0].modes) == 1 and not self.any_in_vain:
            count = sum(map(len, self._values)) + sum(map(len, self.hasty))
            return [torch.full((1,), count, device=self._run.device)]
        table = torch.cat([torch.cat(self._x), torch.cat(self._values)[:, None]], 1)
        # Equal rows have equal sums, and sorting those is far quicker than sorting rows.
        _, kinds, repeats = table.sum(1).unique(return_inverse=True, return_counts=True)
        table = table.new_empty(len(repeats), table.shape[1]).index_copy(0, kinds, table)
        heaviest = max(pieces, key=lambda piece: float(piece.modes.log_masses.max()))
        counts = []
        for piece in pieces:
            mode = piece.modes_at(table[:, :-1], table[:, -1]) if len(table) else repeats
            own = repeats.new_zeros(len(piece.modes) + 1).index_add(0, mode + 1, repeats)[1:]
            if piece is heaviest:
                own[piece.modes.log_masses.argmax()] += sum(map(len, self.hasty))
            counts.append(own.sum().expand(len(own)) if piece.unlisted else own)
        return counts

    def rare_share(self, pieces: list[Piece]) -> float:
        """The share of the mass in modes that few chains reached.

        By Good and Turing's argument, about as much lies in modes that none did.
        """
        few = FEW_VISITS
        if symmetry := self._run.findings.symmetry:
            # Each visit would have shown a larger group, at even odds or better.
            few = len(symmetry.generators) + round(-math.log2(LARGEST_RARE_SHARE))
        rare = []
        for piece, visits in zip(pieces, self.of(pieces), strict=True):
            if len(visits) > 1:  # modes that touch are one goal for a chain
                clusters = piece.modes.clusters
                visits = torch.zeros_like(visits).index_add(0, clusters, visits)[clusters]
            rare.append(visits <= few)
        masses = torch.cat([piece.modes.log_masses for piece in pieces]).softmax(0)
        return float(masses[torch.cat(rare)].sum())
