"""Looks for mass that the chains passed by, with as many plain draws as the target's cost allows."""

from __future__ import annotations

import math

import torch

from ..._diagnostics.cross_checks import smallest_found
from ..._references.mixture import Mixture
from ..._runtime.budget import few_enough, gradient_cost, population, widened
from ..._target.coordinates import centre_and_scale
from ..chains.explorers import Chains, explore, start_at
from ..findings import PilotRun
from .hidden_modes import by_leaps, within_slices
from .known import Known
from .modes import Modes

Tensor = torch.Tensor

_INSTRUCTIONS = 1e10
_DRAWS = 4.8e6  # in each region, which finds a millionth of it
_FEWEST_DRAWS = 500  # however costly they are
_DRAWS_IN_SERIES = 100  # that each of a GPU's chains makes, however costly they are
_REFIT_THRIFT = 10  # times fewer, in a refit that has found just one mode so far
# What pooled rows save is saved time, until the search takes this many times less. Then it buys draws.
_POOLED_THRIFT = 10
_ROWS = 2048  # each keeps the most promising of its draws
_COLD = 64.0  # an inverse temperature at which a chain climbs even a faint slope
_SIDE_SHARE = 1 / 8  # of the gradients that the draws take: the most for leaps, and for slices
_TAILS = (1, 2, 4, 8, 16)  # in deviations of all the mass found


def search_for_peaks(run: PilotRun, known: Known, ends: Tensor) -> tuple[Chains, float]:
    """Chains where the Gaussians fit worst, and the share that a peak needs to be found.

    Draws come from the Gaussians, from the prior or the declared box, and from the tails of all
    the mass found. A narrow peak changes the gradient over a far wider region than the value, so draws
    are ranked by both. `ends` is where the first chains ended, whatever their height.
    """
    fits, centre, scale, width, *_ = known
    whole = _whole_range(run, centre, scale, ends)
    if whole is None and len(fits.means) > 1:  # more modes may lie as far apart as these
        whole = (centre[None], 1.5 * _spacing(known)[None])
    sizes = scale.new_tensor(_TAILS)[:, None]
    tails = Mixture.of(centre.expand(len(sizes), -1), (scale * sizes) ** 2, torch.ones_like(sizes))
    if whole is not None:
        fits = fits.joined(*whole, 0.5)
        tails = tails.joined(*whole, 0.8)
    regions = 1 if whole is None else 2
    cost = min(run.target.backend.unpooled_cost, _POOLED_THRIFT * (gradient_cost(run) + fits.cost))
    affordable = run.effort * _INSTRUCTIONS / (max(cost, gradient_cost(run)) + fits.cost)
    free = run.target.backend.at_once * min(1, run.effort) * _DRAWS_IN_SERIES
    affordable = max(affordable, free, regions * _FEWEST_DRAWS)
    most = _DRAWS / (_REFIT_THRIFT if run.findings.refit and len(known.fits.means) == 1 else 1)
    draws = min(regions * most * max(1, run.effort), affordable, run.meter.limit / 8)
    x = [run.findings.highest_point, _best_draws(run, known, fits, draws, over_reference=True)]
    if not run.density.gradient_free:
        x.append(
            _best_draws(run, known, tails, draws / regions * (regions - 0.75), over_reference=False)
        )
        x.append(by_leaps(run, known, _SIDE_SHARE * draws))
        x.append(within_slices(run, known, ends, _SIDE_SHARE * draws))
    chains = start_at(run, torch.cat(x), width / 4)
    return explore(run, chains, 8, beta=_COLD), smallest_found(draws / regions)


def _best_draws(
    run: PilotRun, known: Known, source: Mixture, draws: float, over_reference: bool
) -> Tensor:
    """The best from each component of the source: by slope, and perhaps also by target / source."""
    rows = int(max(8, min(draws, few_enough(run, _ROWS, 2))))
    each = max(1, int(draws / rows))
    label = run.kernels.resample(source.label_log_weights, rows)
    proposal = source.inner_proposal(label)
    z, log_h, scores = run.kernels.steepest_draws(proposal, each, by_weight=over_reference)
    x = source.from_standard(label, z)
    values = log_h + source.largest_log_term(x) if over_reference else log_h
    values = values.nan_to_num(-math.inf, -math.inf, -math.inf)
    if over_reference:  # a tail that the fit misses scores well too, but a peak is also high
        scores = torch.stack([scores, log_h, values])
    else:
        components = torch.arange(len(source.means), device=run.device)[:, None]
        scores = scores.where(source.component_of(label) == components, -math.inf)
    scores = scores.masked_fill(known.holds(x, values), -math.inf)
    # On a GPU, the picks of both searches together fill one launch.
    picks = max(min(4 + each // 8, 32), widened(run, 0) // (2 * len(scores.view(-1, rows))))
    return x[scores.topk(min(rows, picks)).indices.unique()]


def _spacing(known: Known) -> Tensor:
    """The spread of the modes, which a coordinate gets even if they happen to agree in it."""
    return known.scale.maximum(known.width * (known.scale / known.width).square().mean().sqrt())


def among_modes(run: PilotRun, known: Known) -> Chains:
    """Where there are several modes, more may lie at their scale, which the first chains only sampled."""
    centre = known.centre
    scale = _spacing(known)
    count = few_enough(run, population(run, 400, 32, max(1024, min(8192, 32768 // run.dim))))
    x = centre + scale * 0.7 * 8 ** run.random.uniform(count, 1) * run.random.normal(count, run.dim)
    return start_at(run, x, scale.min() / 4)


def _whole_range(
    run: PilotRun, centre: Tensor, scale: Tensor, ends: Tensor
) -> tuple[Tensor, Tensor] | None:
    """A Gaussian like the prior, or else uniform over the declared intervals. In other coordinates
    it covers the mass found and the lesser peaks. None if that is no wider than the mass."""
    drawn = run.prior_draws(512)
    middle, width = centre_and_scale(ends if drawn is None else drawn)
    middle = middle[None]
    width = width[None].clamp(min=1e-30)
    if drawn is not None:
        return middle, width
    width = width.hypot(centre - middle).maximum(scale)
    if (boxed := run.density.coordinates.boxed) is not None:
        boxed = boxed.to(run.device)
        middle = middle.where(~boxed, 0.0)
        width = width.where(~boxed, 1.7)
    return (middle, width) if (width > 3 * scale).any() else None


def mass_at_highest(run: PilotRun, modes: Modes) -> float:
    """The log mass around the highest point seen, by importance sampling. Z cannot be much less."""
    x = run.findings.highest_point.expand(widened(run, 8), -1)
    copies = start_at(run, x, modes.widths.median(0).values / 4)
    if not len(copies):
        return math.nan
    chains = explore(run, copies, 12)
    local = Mixture.of(chains.centre, chains.width**2, torch.ones_like(chains.value))
    label = torch.arange(len(chains), device=run.device)
    draws = run.kernels.ais(local.inner_proposal(label), chains=32)
    return float(draws.log_mean.median())
