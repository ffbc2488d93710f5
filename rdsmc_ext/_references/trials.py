"""Annealing in both directions: forward from a reference, and back from the chains' draws.

A path in either direction has a weight w, and reverse paths are distributed as forward ones times
w / Z (Crooks 1999). So reverse paths show the large weights that forward ones only rarely reach,
and Bennett's acceptance ratio (1976) joins the two sets into one estimate of Z.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from .._backends.problem import Problem
from .._mcmc.steps import Moves
from .._runtime.run import Run
from .interface import Reference, lift

Tensor = torch.Tensor
Array = np.ndarray


@dataclass(frozen=True)
class ChainDraws:
    """Draws of the target by MCMC, and how well the chains behind them mixed."""

    x: Tensor  # (K, C, n, d)
    masses: Tensor  # (K,): each mode's share, as far as it is known
    r_hat: float | None  # None where the modes are too many for it
    drift: float | None  # which is measured there instead
    apart: bool = True  # whether the modes overlap so little that their weights do not shape them

    def spread(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """So many, sorted by chain, with each one's chain and share of the mass.

        A mode gets them by its mass, but at least a fifth of an even share.
        """
        (modes, each, kept), rows = self.x.shape[:3], torch.arange(count, device=self.x.device)
        ends = (0.8 * self.masses + 0.2 / modes).cumsum(0) * count
        mode = torch.searchsorted(ends, rows + 0.5).clamp(max=modes - 1)
        first = torch.searchsorted(mode, mode)
        size = torch.searchsorted(mode, mode, right=True) - first
        place = (rows - first) * (each * kept) // size
        chain, masses = mode * each + place // kept, self.masses[mode] / size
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
    crowded: bool = False  # there are too many modes to list, and the reference only covers them
    # What a trial of such paths found.
    log_z: float = math.nan
    error: float = math.nan
    variance: float = math.inf  # of one forward weight over its mean
    largest: float = math.nan  # of the log weights, less a few outliers

    @property
    def problem(self) -> Problem:
        moving = self.moves.applied_to(Problem(1, levels=self.levels, eased=True))
        return moving if self.levels else Problem(1, moves=0)


def anneal_back(
    run: Run, reference: Reference, problem: Problem, x: Tensor, label: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The log weights of the problem's chains that end at x, and their labels."""
    label, z = lift(run, reference, x) if label is None else (label, reference.locate(label, x))
    problem = replace(problem, particles=len(x), chains=1, start=z, beta_from=1.0, beta_to=0.0)
    log_weights = -run.anneal(reference.pose(problem, label)).log_mean
    return log_weights, label


@dataclass(frozen=True)
class Bennett:
    log_means: Array  # (K,): of the forward weights in each mode
    errors: Array  # (K,): their standard errors
    log_weights: Array  # of all paths, forward first. In each mode they sum to its mean

    def total(self, log_shares: Array) -> tuple[float, Array, float]:
        """log Z, the modes' shares of Z, and the error, given their shares of the reference."""
        log_z = np.logaddexp.reduce(self.log_means + log_shares)
        shares = np.exp(self.log_means + log_shares - log_z)
        return float(log_z), shares, float(np.linalg.norm(shares * self.errors))


def bennett(forward: Array, reverse: Array, mode: Array, chain: Array, modes: int) -> Bennett:
    """From log weights, the mode of each path (forward first), and the chain behind each reverse one.

    Each mode is solved by itself, so chains need not cross between modes. Paths from one chain
    count as one batch in the error, which allows for their autocorrelation.
    """
    both, split = np.concatenate([forward, reverse]).clip(-1e300, 1e300), len(forward)
    ahead, back = (np.bincount(part, minlength=modes) for part in (mode[:split], mode[split:]))
    start = np.median(both[split:])

    def shares(log_means: Array) -> Array:
        ratios = np.exp((log_means[mode] - both).clip(-600, 600))
        return 1 / (ahead[mode] * ratios + back[mode] + 1e-300)

    low, high = np.full(modes, -25.0), np.full(modes, 25.0)
    for _ in range(36):  # bisection, in the asinh of the distance from the start
        middle = (low + high) / 2
        above = np.bincount(mode, shares(start + np.sinh(middle)), modes) > 1
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    log_means = start + np.sinh(low)
    share = shares(log_means)
    slope = np.bincount(mode, share * (1 - back[mode] * share), modes)
    side = 2 * mode + (np.arange(len(mode)) >= split)
    residual = share - (np.bincount(side, share) / np.bincount(side).clip(1))[side]
    batches = np.bincount(chain * modes + mode[split:], residual[split:], (chain.max() + 1) * modes)
    variance = np.bincount(mode[:split], residual[:split] ** 2, modes)
    variance += np.square(batches.reshape(-1, modes)).sum(0)
    log_weights = np.where(both > -1e300, np.log(share) + log_means[mode], -np.inf)
    return Bennett(log_means, np.sqrt(variance) / slope.clip(1e-300), log_weights)


def overlap(log_ratios: Array, masses: Array) -> float:
    """Of the two directions, from the reverse paths' log(w / Z): 1 if they are alike, 0 if apart."""
    return float(2 * masses @ (1 / (1 + np.exp(log_ratios.clip(max=600)))))


def unreached(log_ratios: Array, masses: Array, paths: float) -> float:
    """The share of the mass that lies at weights too large for so many forward paths to reach."""
    return float(masses @ (1 / (1 + paths * np.exp(-log_ratios.clip(min=-600)))))
