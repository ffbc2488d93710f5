"""A partition of unity, which shares each point's mass among the pieces of a target.

Each piece is sampled as if there were no other, so two pieces may reach the same mass. Multiplying each
weight by its piece's share at that point counts all mass exactly once, whatever the shares are. They
follow the power heuristic of Veach and Guibas (1995), and so go to the piece that fits a point best.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .._storage.trees import digest, moved, storable
from .._target.coordinates import Coordinates
from .interface import Reference
from .symmetry import Symmetry
from .transported import base_of, centres

Tensor = torch.Tensor

POWER = 2.0


@storable("Partition")
@dataclass(frozen=True, eq=False, repr=False)
class Partition:
    fits: list[Reference]  # one for each piece, with a component for each of its modes
    log_scales: list[float]  # times these, the fits lie above the target at most of their draws
    symmetry: Symmetry | None = None  # the pieces then share only its first cell

    def __repr__(self) -> str:
        pieces = "1 piece" if len(self.fits) == 1 else f"{len(self.fits)} pieces"
        copies = f", in {self.symmetry.order} symmetric copies" if self.symmetry else ""
        return f"<{pieces} of the target{copies}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Partition) and digest(self) == digest(other)

    def __hash__(self) -> int:
        return hash(len(self.fits))

    @property
    def dim(self) -> int:
        return self.fits[0].dim

    @property
    def copies(self) -> int:
        return self.symmetry.order if self.symmetry else 1

    @property
    def centres(self) -> Tensor:
        return torch.cat([centres(fit) for fit in self.fits])

    def to(self, device: torch.device) -> Partition:
        return moved(self, device)

    def only(self, pieces: list[int]) -> Partition:
        fits = [self.fits[k] for k in pieces]
        return Partition(fits, [self.log_scales[k] for k in pieces], self.symmetry)

    def log_heights(self, x: Tensor) -> Tensor:
        """(B, pieces): each one's scaled fit."""
        return torch.stack([terms.logsumexp(1) for terms in self._log_terms(x)], 1)

    def log_share(self, coordinates: Coordinates, piece: int, x: Tensor) -> Tensor:
        """At each point. The shares of all the pieces sum to 1."""
        log_shares = x.new_zeros(len(x), dtype=torch.float64)
        if len(self.fits) > 1:
            log_shares = (POWER * self.log_heights(x)).log_softmax(1)[:, piece]
        if self.symmetry is None:
            return log_shares
        return log_shares.where(self.symmetry.cells(coordinates, x) == 0, -math.inf)

    def memberships(self, x: Tensor) -> Tensor:
        """(B, components of all the pieces): the chance that a point came from each."""
        return torch.cat(self._log_terms(x), 1).softmax(1)

    def _log_terms(self, x: Tensor) -> list[Tensor]:
        found = []
        for fit, log_scale in zip(self.fits, self.log_scales, strict=True):
            # Far from its own mode, a map may overflow.
            terms = fit.log_terms(x.double()).nan_to_num(-1e300, -1e300, -1e300).clamp(min=-1e300)
            found.append(terms.unflatten(1, (len(base_of(fit).means), -1)).logsumexp(2) + log_scale)
        return found
