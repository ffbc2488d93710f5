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
        # Pieces come and go, so visits are counted at a landmark of their mode.
        self._x = run.zeros(0, run.dim)
        self._values = run.zeros(0)
        self._counts = run.zeros(0).long()
        # Chains that were put down to the only mode while they still climbed.
        self.hasty: list[Chains] = []
        self.any_in_vain = False  # whether some went to modes that have since been left out

    def note(self, piece: Piece, modes: Tensor) -> None:
        """Counts a visit to each of these modes of the piece."""
        x, values = piece.landmarks
        visited, counts = modes.unique(return_counts=True)
        self._x = torch.cat([self._x, x[visited]])
        self._values = torch.cat([self._values, values[visited]])
        self._counts = torch.cat([self._counts, counts])

    def fold(self) -> None:
        """Moves the landmarks into the first cell of a new symmetry."""
        if len(self._x):
            self._x = self._run.in_the_first_cell(self._x)
            self._values = self._run.values(self._x)

    def of(self, pieces: list[Piece]) -> list[Tensor]:
        """For each piece, how many chains reached each of its modes."""
        if len(pieces) == 1 and len(pieces[0].modes) == 1 and not self.any_in_vain:
            count = int(self._counts.sum()) + sum(map(len, self.hasty))
            return [torch.full((1,), count, device=self._run.device)]
        heaviest = max(pieces, key=lambda piece: float(piece.modes.log_masses.max()))
        counts = []
        for piece in pieces:
            mode = piece.modes_at(self._x, self._values) if len(self._x) else self._counts
            own = mode.new_zeros(len(piece.modes) + 1).index_add(0, mode + 1, self._counts)[1:]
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
        counts: list[Tensor] = []
        for piece, visits in zip(pieces, self.of(pieces), strict=True):
            # A chain is counted by the first piece that explains it, so a mode that was found twice
            # has its visits there.
            for earlier, theirs in zip(pieces, counts, strict=False):
                mode = earlier.modes_at(*piece.landmarks)
                visits = visits.maximum(theirs[mode].where(mode >= 0, 0))
            if len(visits) > 1:  # modes that touch are one goal for a chain
                clusters = piece.modes.clusters
                visits = torch.zeros_like(visits).index_add(0, clusters, visits)[clusters]
            counts.append(visits)
        masses = torch.cat([piece.modes.log_masses for piece in pieces]).softmax(0)
        return float(masses[torch.cat(counts) <= few].sum())
