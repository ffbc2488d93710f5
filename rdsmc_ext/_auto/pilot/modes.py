"""The state of warm-up: the chains of each mode, and the Gaussians fitted to them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch

from ..._diagnostics.mode_list import connected_sets
from ..._kernels.inner import Moves
from ..._references.mixture import Mixture
from ..._runtime.budget import few_enough, gradient_budget, population, widened
from ..._thresholds import (
    LEAST_JUDGED_SHARE,
    NEGLIGIBLE_MASS,
    SETTLED_R_HAT,
    UNEXPLORED_WIDTH,
    typical_drop,
)
from ..chains.explorers import Chains
from ..chains.trajectories import TURN, moves_of_length
from ..findings import PilotRun
from ..fits.fisher import widest_spread
from .breaks import SMOOTH, Breaks
from .grouping import climbing, rows_of_modes

Tensor = torch.Tensor


# While chains diffuse along an axis, each window adds about a quarter to the log of their spread.
_WINDOWS_TO_SPREAD = 20
_CHAINS = 64  # in warm-up, on a CPU
_TOUCHING = 0.003  # the share of one mode's draws that another's Gaussian takes


@dataclass(frozen=True)
class Modes:
    chains: Chains  # C for each of K modes, sorted by mode
    x: Tensor  # their draws in the last window, (K, C, n, d)
    gaussians: Mixture
    log_masses: Tensor  # (K,), by an estimator that errs upward
    divergences: Tensor  # (K,): the Fisher divergence of each Gaussian from its mode
    r_hats: Tensor  # (K,), in the last window
    set_aside: Chains  # one from each basin that was here once. The ledger sees that none is lost
    too_many_modes: bool  # there are too many modes to list, so all count as one
    earlier: tuple[Tensor, ...] = ()  # `log_masses` in the last windows, with the same modes
    least_log_z: float = -math.inf  # a lower bound, which holds whatever becomes of these modes
    step: float = 0.5
    widest: float = 1.0  # the largest sd of the whitened draws, in any direction
    longest: float = math.inf  # the longest trajectory that is still accepted
    r_hat: float = math.inf  # of all the modes together, by their masses
    windows: int = 0
    breaks: Breaks = SMOOTH
    distinct: bool = False  # under one metric, the chains of these modes did not mix

    @classmethod
    def of(cls, run: PilotRun, chains: Chains, mode: Tensor, too_many_modes: bool = False) -> Modes:
        """The state before any warm-up, from chains that are sorted best first."""
        best = chains[rows_of_modes(mode, 1)[:, 0]]
        each = chains_each(run, 1 if too_many_modes else len(best), too_many_modes)
        if too_many_modes:  # take all levels, since the best few are no fair picture of so many
            chains = chains[:: max(1, len(chains) // each)]
            mode = mode.new_zeros(len(chains))
        rows = rows_of_modes(mode, each)
        x = chains.x[rows]
        variances = chains.width[rows].median(1).values ** 2
        zeros = run.zeros(len(rows))
        gaussians = _earlier_metric(run, x) or Mixture.of(x.median(1).values, variances, zeros + 1)
        return cls(
            chains=chains[rows.flatten()],
            x=x[:, :, None],
            gaussians=gaussians,
            log_masses=zeros,
            divergences=zeros + math.inf,
            r_hats=zeros + math.inf,
            set_aside=best,
            too_many_modes=too_many_modes,
        )

    def __len__(self) -> int:
        return len(self.x)

    @property
    def settled(self) -> bool:
        """Too many modes never mix. They get a few windows, in which a flat direction shows."""
        return self.windows >= 4 if self.too_many_modes else self.r_hat < SETTLED_R_HAT

    @property
    def blind(self) -> bool:
        """Whether jumps reject the moves. At walls, it is a trajectory's length that adapts."""
        return self.breaks.jumps and not self.breaks.walls

    @property
    def fisher_divergence(self) -> float:
        return float(self.divergences.mean())

    @property
    def upper_bounds(self) -> Tensor:
        """(K,): on each mode's log mass.

        The estimate errs upward once the chains have spread over their mode. Until they mix, each unit
        of Fisher divergence may be a direction that they have yet to spread along. Such directions
        also make the estimate grow from window to window.
        """
        rises = self.chains.rise.view(len(self), -1).median(1).values.clamp(min=0)
        directions = self.divergences.nan_to_num(math.inf).clamp(max=self.x.shape[3])
        unexplored = UNEXPLORED_WIDTH * directions
        if len(self.earlier) > 1:
            growth = (self.log_masses - self.earlier[-2]).nan_to_num(math.inf).clamp(min=0) / 2
            unexplored = unexplored.minimum(_WINDOWS_TO_SPREAD * (growth + 0.2))
        return self.log_masses + (4 * rises + unexplored).where(~(self.r_hats < SETTLED_R_HAT), 0)

    def budget(self, run: PilotRun) -> float:
        """The gradient budget for these chains. Those that only fill a GPU cost nothing."""
        widening = widened(run, _CHAINS) / _CHAINS
        return min(widening * gradient_budget(run, self.gaussians), run.meter.limit / 4)

    def negligible(self, run: PilotRun) -> Tensor:
        """(K,): whether even its upper bound is nothing beside what Z is known to be."""
        return self.upper_bounds < run.findings.least_log_z - NEGLIGIBLE_MASS

    def seem_light(self, run: PilotRun) -> Tensor:
        """(K,): by the estimates alone. This only says where work is best spent."""
        least = max(run.findings.least_log_z, min(self.least_log_z, float(self.log_masses.max())))
        return (self.log_masses < least + math.log(LEAST_JUDGED_SHARE)) & (self.windows > 0)

    @property
    def weightless(self) -> Tensor:
        """(K,): whether it seems to have no mass at all, as a chain far out on a ridge has."""
        floor = self.log_masses.max().clamp(max=self.least_log_z - NEGLIGIBLE_MASS)
        return self.log_masses < floor

    @functools.cached_property
    def clusters(self) -> Tensor:
        """(K,): the same number for modes that touch, as the parts of a curved one do."""
        shares = self.gaussians.log_terms(self.x[:, :, ::4].flatten(0, 2)).softmax(1)
        return connected_sets(shares.unflatten(0, (len(self), -1)).mean(1) > _TOUCHING)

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
        return replace(self, set_aside=self.set_aside + earlier.set_aside, least_log_z=least)

    def only(self, run: PilotRun, kept: Tensor) -> Modes:
        """The modes that this mask keeps, with copies of their chains in place of the others'."""
        if kept.all():
            return self
        each = self.x.shape[1]
        modes = kept.nonzero()[:, 0]
        own = torch.arange(chains_each(run, len(modes)), device=run.device) % each
        rows = modes[:, None] * each + own
        gaussians = self.gaussians.only(modes)
        # The widest direction sets the trajectories. A mode with mass may be a part of one that stays,
        # so only one without takes its direction with it.
        widest = self.widest
        if (kept | self.weightless).all():
            z = gaussians.whitened(self.x[modes].flatten(1, 2))
            widest = min(widest, widest_spread(z - z.mean(1, keepdim=True)))
        return replace(
            self,
            chains=self.chains[rows.flatten()],
            x=self.x.flatten(0, 1)[rows],
            gaussians=gaussians,
            widest=widest,
            log_masses=self.log_masses[modes],
            earlier=tuple(masses[modes] for masses in self.earlier),
            divergences=self.divergences[modes],
            r_hats=self.r_hats[modes],
        )

    def apart_from_the_rest(self, run: PilotRun, kept: Tensor) -> Modes:
        """As `only`, but with warm-up to do again, since the moves were tuned for all the modes."""
        if kept.all():
            return self
        alone = self.only(run, kept)
        best = alone.chains[:: alone.x.shape[1]]
        return replace(alone, set_aside=best, longest=math.inf, r_hat=math.inf, windows=1)


def _earlier_metric(run: PilotRun, x: Tensor) -> Mixture | None:
    """That of the attempt before, if these chains (K, C, d) are in the one mode that it fits."""
    fit = run.findings.earlier_fit
    if not (isinstance(fit, Mixture) and len(fit.means) == len(x) == 1):
        return None
    typical = fit.squared_distances(x[0]).median() < 2 * typical_drop(run.dim)
    return fit.weighted(fit.means.new_ones(1), False) if typical else None


def chains_each(run: PilotRun, modes: int, too_many_modes: bool = False) -> int:
    """Whole SIMD packs, and enough that R-hat means something."""
    total = population(
        run, 2000, 32, few_enough(run, 512 if too_many_modes else widened(run, _CHAINS))
    )
    return max(8, total // modes // 8 * 8)
