"""What a search needs of the modes that have been found so far."""

from __future__ import annotations

from typing import NamedTuple

import torch

from ..._references.mixture import Mixture
from .pieces import Piece, among_the_draws

Tensor = torch.Tensor


class Known(NamedTuple):
    fits: Mixture  # a Gaussian for each listed mode, in the target's coordinates
    centre: Tensor  # these two are the mean and sd of all their chains, whatever the modes weigh
    scale: Tensor
    width: Tensor  # of a typical one
    pieces: list[Piece]

    @classmethod
    def of(cls, pieces: list[Piece]) -> Known:
        main, *others = sorted((piece.plain for piece in pieces), key=len, reverse=True)
        fits = main.gaussians.weighted(main.masses, True)
        if others:
            draws = [mode.flatten(0, 1) for modes in others for mode in modes.x]
            means = torch.stack([x.mean(0) for x in draws])
            scales = torch.stack([x.std(0) for x in draws]).clamp(min=1e-30)
            fits = fits.joined(means, scales, len(draws) / (len(draws) + len(main)))
        x = torch.cat([modes.chains.x for modes in (main, *others)])
        width = torch.cat([modes.widths for modes in (main, *others)]).median(0).values
        return cls(fits, x.mean(0), x.std(0).hypot(width), width, list(pieces))

    def holds(self, x: Tensor, values: Tensor) -> Tensor:
        """Whether points with these log densities lie among the draws."""
        return among_the_draws(self.pieces, x, values)
