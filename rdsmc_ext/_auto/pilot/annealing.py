"""What the pilot hands on: its chains' draws, and how a run should anneal."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from ..._kernels.inner import NO_MOVES, AnnealingPath, Moves
from ..._references.interface import Reference
from ..._references.mixture import Mixture
from ..._storage.trees import storable
from ..._target.transport import Transport

Tensor = torch.Tensor


@storable("Ensemble")
@dataclass(frozen=True)
class Ensemble:
    """A piece's chains with their frozen moves, so that they can go on where they stopped."""

    metrics: Mixture
    z: Tensor  # (K, C, d), whitened
    step: float
    leapfrogs: int
    kept: int  # draws of each chain, in one run
    thin: int
    masses: Tensor  # (K,)
    transport: Transport | None = None  # from the chains' coordinates to the target's


@dataclass(frozen=True)
class ChainDraws:
    """Draws of the target by MCMC, and how well the chains behind them mixed."""

    x: Tensor  # (K, C, n, d)
    masses: Tensor  # (K,): each mode's share, as far as it is known
    r_hat: float | None  # None among too many modes, unless the chains mix all the same
    drift: float | None  # which is measured there
    apart: bool = True  # whether the modes overlap so little that their weights do not shape them
    ensemble: Ensemble | None = None

    @classmethod
    def joined(cls, parts: list[ChainDraws], shares: list[float]) -> ChainDraws:
        """The modes of several pieces, which have these shares of the mass."""
        chains = min(part.x.shape[1] for part in parts)
        kept = min(part.x.shape[2] for part in parts)
        x = torch.cat([part.x[:, :chains, -kept:] for part in parts])
        masses = torch.cat([part.masses * share for part, share in zip(parts, shares, strict=True)])
        return cls(x, masses, max(part.r_hat or math.inf for part in parts), None)

    def spread(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Picks so many draws, sorted by chain, and returns each one's chain and share of the mass
        too.

        A mode gets them by its mass, but at least a fifth of an even share.
        """
        modes, each, kept = self.x.shape[:3]
        rows = torch.arange(count, device=self.x.device)
        ends = (0.8 * self.masses + 0.2 / modes).cumsum(0) * count
        mode = torch.searchsorted(ends, rows + 0.5).clamp(max=modes - 1)
        first = torch.searchsorted(mode, mode)
        size = torch.searchsorted(mode, mode, right=True) - first
        place = (rows - first) * (each * kept) // size
        chain = mode * each + place // kept
        masses = self.masses[mode] / size
        return self.x.flatten(0, 1)[chain, kept - 1 - place % kept], chain, masses / masses.sum()


@dataclass(frozen=True)
class Annealing:
    """A reference, and the paths to the target that a run should take from it."""

    reference: Reference
    moves: Moves
    masses: Tensor  # of the modes
    pooled: bool = False  # whether as many paths run back, to be pooled with the forward ones
    levels: int = 0  # none for plain importance sampling
    chains: int = 1  # for each particle
    thinning: int = 1  # particles for each pooled path, where paths must be very long
    too_many_modes: bool = False  # more than can be listed, so the reference only covers them
    fluid: bool = False  # whether chains mix among all those modes. long_runs.py tests that
    # What a trial of such paths found.
    log_z: float = math.nan
    error: float = math.nan
    variance: float = math.inf  # of one forward weight over its mean
    # Between the median log weights of the two directions. It falls as 1 / levels.
    gap: float = math.inf
    inside: float = 1.0  # the share of the forward paths that start within the support
    largest: float = math.nan  # of the log weights, less a few outliers

    @property
    def path(self) -> AnnealingPath:
        return AnnealingPath(self.levels, 1, self.moves, eased=True) if self.levels else NO_MOVES


# For each piece, the chains behind its reverse paths. It is None if no estimate takes those in.
Ensembles = list[Ensemble | None] | None
