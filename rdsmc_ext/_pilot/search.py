"""Looks for narrow peaks that the scouts passed by, with as many draws as the target's cost allows."""

from __future__ import annotations

import math

import torch

from .._backends.problem import Problem
from .._mcmc.scouts import Scouts, at
from .._references.mixture.gaussians import Gaussian, mixture_of
from .._references.mixture.model import Mixture
from .._runtime.budget import few_enough, search_draws
from .._runtime.run import Run
from .._target.params import Layout
from .._thresholds import LARGEST_BY_SLOPES
from .basins import Survey
from .starts import prior_draws

Tensor = torch.Tensor

_ROWS = 2048  # each keeps the most promising of its draws
_GREED = 4  # a power of the weights, so that a pick is nearly always the best of its row
_ZOOMS = (0.03, 0.01, 0.003, 0.001)  # in widths of the Gaussian that drew the point
_TAILS = (1, 2, 4, 8, 16)  # in deviations of all the mass found
_STEEPEST = 16  # scouts from each region


def fits_of(run: Run, found: Survey, others: list[Gaussian]) -> Mixture:
    """A Gaussian for each basin, in two sizes. The others get as much weight as all of those."""
    weights = (found.log_mass_bounds - found.log_mass_bounds.max()).clamp(min=-5).exp()
    weights = torch.cat([weights / weights.sum(), weights.new_ones(len(others))])
    radii = weights.new_tensor([1.0, 1 + 2 / math.sqrt(run.dim)])
    return mixture_of(
        found.parts + others, weights[:, None] * weights.new_tensor([0.7, 0.3]), radii
    )


def search(run: Run, found: Survey, effort: float | None) -> tuple[Scouts, float]:
    """Scouts where the target most exceeds the fits, and the share that a peak needs to be found.

    Draws come from the mass found so far, and from the prior or the declared box. A peak's foot is
    much wider than its top and shows in the gradient, so steep draws count too, and are followed up.
    The steepest also come from the tails, out to many times the extent of that mass.
    """
    broad = _whole_range(run, found)
    fits, rows = fits_of(run, found, broad), few_enough(run, _ROWS, 2)
    chains = max(1, search_draws(run, effort, fits.cost, 1 + len(broad)) // rows)
    draws = rows * chains // (1 + len(broad))  # in each region
    label = run.resample(fits.label_log_weights, rows)
    outcome = run.anneal(
        fits.pose(Problem(rows, chains, moves=0, beta_to=_GREED, slope_power=_GREED), label)
    )
    best = outcome.log_mean.topk(min(rows, 8 + chains // 8)).indices
    label, z, log_h = label[best], outcome.pick[best].double(), outcome.pick_log_h[best]
    for zoom in _ZOOMS:
        nearby = Problem(len(z), min(64, 4 * chains), moves=0, beta_to=_GREED)
        outcome = run.anneal(fits.pose(nearby, label, z, zoom))
        z = torch.where((outcome.pick_log_h > log_h)[:, None], z + zoom * outcome.pick, z)
        log_h = log_h.maximum(outcome.pick_log_h)
    x, few = fits.place(label, z), min(32, len(z) // 2)
    # The tails that the fits miss have a high h too. A peak that matters also has a high density.
    x = x[torch.cat([log_h.topk(few).indices, run.values(x).topk(few).indices]).unique()]
    if not run.density.gradient_free and run.dim <= LARGEST_BY_SLOPES:
        centre, variances = _moments(found, found.mass_fractions(tolerance=5))
        tails = [Gaussian(centre, variances * size**2) for size in _TAILS]
        searches = [(tails, draws // 4), *(([whole], draws) for whole in broad)]
        x = torch.cat([x, *(_steepest(run, *each) for each in searches)])
    reach = found.scouts.width.median(0).values / 4
    return at(run, x, reach.expand_as(x)), smallest_found(draws)


def _steepest(run: Run, regions: list[Gaussian], draws: int) -> Tensor:
    """In a broad mode's tail, a narrow one's foot is too low to stand out, but it is steep."""
    each, ones = few_enough(run, _ROWS) // 8, run.zeros(len(regions), 1) + 1
    label = torch.arange(len(regions), device=run.device).repeat_interleave(each)
    source, chains = mixture_of(regions, ones, ones[0]), max(1, draws // len(label))
    by_slope = Problem(len(label), chains, moves=0, beta_to=0, bare=True, slope_power=_GREED)
    outcome = run.anneal(source.pose(by_slope, label))
    best = outcome.log_mean.view(-1, each).topk(min(each, _STEEPEST, 1 + chains // 8)).indices
    best = (best + each * label[::each, None]).flatten()
    return source.place(label[best], outcome.pick[best])


def _moments(found: Survey, masses: Tensor) -> tuple[Tensor, Tensor]:
    x, width = found.scouts.x, found.scouts.width.median(0).values
    return masses @ x, masses @ (x - masses @ x).square() + width**2


def smallest_found(draws: float) -> float:
    """The share of a region that so many draws miss once in a hundred times."""
    return min(1, math.log(100) / draws)


def _whole_range(run: Run, found: Survey) -> list[Gaussian]:
    """Like the prior, or else uniform over the declared intervals and as found in the rest."""
    if (drawn := prior_draws(run, 512)) is not None:
        low, centre, high = drawn.quantile(drawn.new_tensor([0.1, 0.5, 0.9]), 0)
        return [Gaussian(centre, ((high - low) / 2.56).clamp(min=1e-30) ** 2)]
    layout = run.density.layout
    if not isinstance(layout, Layout) or not (boxed := layout.boxed.to(run.device)).any():
        return []
    centre, variances = _moments(found, found.mass_fractions())
    return [Gaussian(centre.where(~boxed, 0.0), variances.where(~boxed, 1.7**2))]
