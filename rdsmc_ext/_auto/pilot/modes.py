"""The state of warm-up: the chains of each mode, and the Gaussians fitted to them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from ..._kernels.inner import Moves
from ..._references.mixture import Mixture
from ..._runtime.budget import few_enough, population
from ..._thresholds import NEGLIGIBLE_MASS, SETTLED_R_HAT
from ..chains.explorers import Chains
from ..chains.trajectories import TURN, moves_of_length
from ..findings import PilotRun
from .grouping import climbing, rows_of_modes, too_many

Tensor = torch.Tensor


@dataclass(frozen=True)
class Modes:
    chains: Chains  # C for each of K modes, sorted by mode
    x: Tensor  # their draws in the last window, (K, C, n, d)
    gaussians: Mixture
    log_masses: Tensor  # (K,), by an estimator that errs upward
    initial: Chains  # the best chain of each mode that there was before warm-up
    too_many_modes: bool  # there are too many modes to list, so all count as one
    floor: float  # a log mass that is known to lie elsewhere
    least_log_z: float = -math.inf  # a lower bound, which holds whatever becomes of these modes
    ceiling: float = math.inf  # the largest log mass that any of them may come to
    step: float = 0.5
    widest: float = 1.0  # the largest sd of the whitened draws, in any direction
    fisher_divergence: float = math.inf  # the Fisher divergence of the Gaussians from the target
    longest: float = math.inf  # the longest trajectory that is still accepted
    r_hat: float = math.inf  # in the last window
    windows: int = 0

    @classmethod
    def of(cls, run: PilotRun, chains: Chains, mode: Tensor, floor: float = -math.inf) -> Modes:
        """Before any warm-up, from chains that are sorted best first."""
        too_many_modes = too_many(chains, mode)
        initial = chains[rows_of_modes(mode, 1)[:, 0]]
        each = chains_each(run, 1 if too_many_modes else len(initial), too_many_modes)
        if (
            too_many_modes
        ):  # from all levels, since the best few are no fair picture of so many modes
            chains = chains[:: max(1, len(chains) // each)]
            mode = mode.new_zeros(len(chains))
        rows = rows_of_modes(mode, each)
        x = chains.x[rows]
        width = chains.width[rows]
        unknown = run.zeros(len(rows))
        metrics = Mixture.of(x.median(1).values, width.median(1).values ** 2, unknown + 1)
        chains = chains[rows.flatten()]
        return cls(chains, x[:, :, None], metrics, unknown, initial, too_many_modes, floor)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def settled(self) -> bool:
        """Too many modes never mix. They get a few windows, in which a flat direction shows."""
        return self.windows >= 4 if self.too_many_modes else self.r_hat < SETTLED_R_HAT

    @property
    def negligible(self) -> bool:
        return self.ceiling < self.floor - NEGLIGIBLE_MASS

    @property
    def climbing(self) -> bool:
        return climbing(self.chains.rise.view(len(self), -1), self.x.shape[3])

    @property
    def masses(self) -> Tensor:
        return self.log_masses.softmax(0)

    @property
    def length(self) -> float:
        """The length of a trajectory."""
        return min(self.longest, TURN * max(1, self.widest))

    @property
    def moves(self) -> Moves:
        return moves_of_length(self.step, self.length)

    @property
    def widths(self) -> Tensor:
        """(K, d): how far the density is flat around each mode's chains."""
        return self.chains.width.unflatten(0, (len(self), -1)).median(1).values

    def typical(self, k: int) -> Tensor:
        """One mode's last draws, with the most typical first."""
        x = self.x[k].flatten(0, 1)
        squares = self.gaussians.whitened(x, slice(k, k + 1))[0].square().sum(1)
        return x[(squares - squares.median()).abs().argsort(stable=True)]

    def after(self, earlier: Modes) -> Modes:
        """With all that an earlier warm-up has seen."""
        least = max(self.least_log_z, earlier.least_log_z)
        return replace(self, initial=self.initial + earlier.initial, least_log_z=least)

    def only(self, run: PilotRun, kept: Tensor) -> Modes:
        """These modes, with copies of their chains in place of the others'."""
        if len(kept) == len(self):
            return self
        each = self.x.shape[1]
        own = torch.arange(chains_each(run, len(kept)), device=run.device) % each
        rows = kept[:, None] * each + own
        gaussians = self.gaussians.only(kept)
        chains = self.chains[rows.flatten()]
        x = self.x.flatten(0, 1)
        masses = self.log_masses
        return replace(self, chains=chains, x=x[rows], gaussians=gaussians, log_masses=masses[kept])


def chains_each(run: PilotRun, modes: int, too_many_modes: bool = False) -> int:
    """Whole SIMD packs, and enough that R-hat means something."""
    total = population(run, 2000, 32, few_enough(run, 512 if too_many_modes else 64))
    return max(8, total // modes // 8 * 8)
