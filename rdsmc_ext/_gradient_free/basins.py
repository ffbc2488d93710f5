"""Finds the modes whose basins the first draws fell into, however low those draws rank.

Tempering follows the mass, so it loses a narrow mode whose share is small at high temperatures. But
on a single hill, the way toward any higher point starts uphill. A draw from which it starts downhill,
or far more steeply than from the others, lies on another hill. It is followed to its top by
finite differences.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch

from .._references.interface import Reference, allocate
from .._references.mixture import Mixture
from .._runtime.run import Run
from .._thresholds import LARGEST_RARE_SHARE, UNEXPLAINED, typical_drop
from .archive import Archive
from .newton import STEPS, climb, one_on_each_hill

Tensor = torch.Tensor

DRAWS = 3100  # of which some hit a basin of 0.2%, and show it, in 99 runs of 100
SHOWN = 0.75  # the share of a basin's draws that are taken to show it
_FEWEST_DRAWS = 300
_FEW_DRAWS = 6  # in a basin. A hill with no more could well have had none that showed it
_MOST_BATCHES = 32  # times the first draws
_ROUNDS = 24  # of further climbs or draws
_BY_NEIGHBOURS = 3  # dimensions, up to which a basin's best draw beats its neighbours anyway
_CHEAP_CLIMBS = 7  # dimensions, beyond which a climb on the Hessian's diagonal saves over 55%
_TESTED = 64
_CLIMBED = 4  # of each later batch
_FEW_HILLS = 8  # that one round of climbs looks for, at the least
_ODD = 8.0  # median deviations
_LEAST_EXCESS = 0.05  # less may come from the error in a top's curvature
_NUDGE = 1e-4
_LIGHT = 10.0  # nats below the heaviest peak


class Search(NamedTuple):
    tops: Mixture | None  # a Gaussian on each that may hold mass
    finished: bool  # it ended because nothing pointed to another hill, and not for lack of calls


def first_draws(run: Run) -> int:
    """How many the search starts from. It is 0 if the calls leave no room for a search."""
    draws = int(min(DRAWS, run.meter.limit / 8))
    return draws if draws >= _FEWEST_DRAWS and _affordable_climbs(run, run.meter.limit) > 2 else 0


def _affordable_climbs(run: Run, calls: float) -> int:
    """The full climbs that half of these calls pay for."""
    each = STEPS * (run.dim * (run.dim + 3) / 2 + 4)
    return int(min(calls / 2 / each, 1e6))


def peaks(run: Run, archive: Archive) -> Search:
    """Climbs from the first draws that do not seem to lie on the highest one's hill."""
    x = archive.x[: 2 * DRAWS]
    height = archive.log_likelihood[: 2 * DRAWS]
    order = height.argsort(descending=True, stable=True)
    rows = torch.arange(len(x), device=x.device)
    height = height[order]
    x = x[order]
    places = torch.special.ndtr(x).float()
    gaps = torch.cdist(places, places)
    alone = gaps.where(rows < rows[:, None], torch.inf).amin(1)  # from the nearest higher point
    if run.dim <= _BY_NEIGHBOURS:
        steep = rows[:0]
        suspect = (gaps < alone[:, None]).sum(1) > 2 + 2 * run.dim
    else:
        higher = (run.random.uniform(len(x)) * rows).long()
        to_any, to_best = (_steepness(run, archive, x, height, to) for to in (higher, 0 * rows))
        # Near the best point its distance from the top matters, so only lower ones are compared.
        odd = (to_best - to_best.nanmedian()).abs().nan_to_num(0) * (rows > len(x) // 10)
        sizes, oddest = odd.topk(min(len(x), 8))
        suspect = (to_any < 0) | (to_best < 0)
        steep = oddest[sizes > _ODD * odd.median()]
    rows = rows[suspect & (height > -1e20)]
    if not (rows > 0).any():
        return Search(None, True)
    # The highest and the most isolated, in turn.
    each = max(16, 96 // run.dim)
    isolated = rows[alone[rows].argsort(descending=True)]
    rows = torch.cat([torch.stack([rows[:each], isolated[:each]], 1).flatten(), steep])
    starts = x[list(dict.fromkeys(rows.tolist()))]
    cheaper = run.dim / 4 if run.dim > _CHEAP_CLIMBS else 1
    affordable = int(cheaper * _affordable_climbs(run, run.meter.left))
    found = tops_above(run, x[:1], starts[: max(2, affordable)], 1.0)
    if not found or (len(found.means) == 1 and len(starts) <= affordable):
        return Search(found, len(starts) <= affordable)
    return _until_no_more(run, archive, found, x, height)


def _until_no_more(run: Run, archive: Archive, found: Mixture, x: Tensor, height: Tensor) -> Search:
    """Looks again among the draws that the known tops leave unexplained.

    Draws from large basins can take all the first climbs. And hills whose basins few draws hit are
    evidence of others that none did (Good 1953), so then more draws are made.
    """
    start = archive.proposals[0]
    batch = len(x)
    for _ in range(_ROUNDS):
        excess, top, log_masses = _against_tops(run, archive, found, x, height)
        sizes, worst = excess.topk(min(len(x), max(_FEW_HILLS, len(found.means))))
        # A missed hill only lifts draws, so those that fall short show how well Gaussians predict.
        shortfall = -float(excess.quantile(0.25))
        if len(worst := worst[sizes > max(_LEAST_EXCESS, _ODD * shortfall)]):
            if len(found.means) + len(worst) > _affordable_climbs(run, run.meter.left):
                break
            more = tops_above(run, x[:1], torch.cat([found.means, x[worst]]), 1.0)
            if more and len(more.means) > len(found.means):
                found = more
                continue
        rare = top.bincount(minlength=len(log_masses)) <= _FEW_DRAWS
        if len(log_masses) == 1 or log_masses.softmax(0)[rare].sum() <= LARGEST_RARE_SHARE:
            return Search(found, True)
        if len(x) >= _MOST_BATCHES * batch or len(x) > run.meter.left / 4:
            break
        fresh = start.from_standard(allocate(run, start, len(x)), run.random.normal(*x.shape))
        values = run.kernels.evaluate(fresh).value - start.log_prob(fresh)
        x = torch.cat([x, fresh[values.isfinite()]])
        height = torch.cat([height, values[values.isfinite()]])
    return Search(found, False)


def _against_tops(
    run: Run, archive: Archive, tops: Mixture, x: Tensor, height: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """How far each draw lies above the tops' Gaussians, as a share of the fall that they predict.

    It also returns the top that accounts best for each draw, and each top's log mass.
    """
    values = run.kernels.evaluate(tops.means).value
    summit = values - archive.proposals[0].log_prob(tops.means)
    ways = _way(run, tops.means[:, None], x)
    predicted, top = (summit[:, None] - (ways @ tops.whiten.mT).square().sum(2) / 2).max(0)
    excess = ((height - predicted) / (summit.max() - predicted + run.dim)).nan_to_num(-1)
    return excess, top, values - tops.whiten.slogdet().logabsdet


def higher_peaks(run: Run, archive: Archive, fresh: int, beta: float) -> Mixture | None:
    """The same for the last draws, but only tops that are higher than any point so far.

    Among draws of the prior, a parameter that is far off can hide the hills in all the others.
    They show once tempering has fixed it.
    """
    values = archive.values
    first = len(archive.x) - fresh
    best = values.argmax(0, True)
    rows = archive.log_likelihood[first:].argsort(descending=True) + first
    near = (rows != best) & (values[rows] > values[best] - typical_drop(run.dim))
    rows = torch.cat([best, rows[near][:_TESTED]])
    suspect = _steepness(run, archive, archive.x[rows], archive.log_likelihood[rows], 0 * rows) < 0
    suspect[:1] = best >= first
    x = archive.x[rows[suspect][:_CLIMBED]]
    return (
        tops_above(run, archive.best(fresh), x, beta, float(values[best]) + 1) if len(x) else None
    )


def tops_above(
    run: Run, known: Tensor, x: Tensor, beta: float, least: float = -math.inf
) -> Mixture | None:
    """A Gaussian on each top that these points lead to and that may hold mass, at this temperature.

    Where full climbs are costly, none is made if all the points are on the hill of `known` (1, d).
    """
    if run.dim > _CHEAP_CLIMBS:
        x = one_on_each_hill(run, torch.cat([known, x]))
        if len(x) == 1:
            return None
    *_, (x, value, whiten) = itertools.islice(climb(run, x), STEPS)
    log_mass, order = (value - whiten.slogdet().logabsdet).sort(descending=True)
    x = x[order]
    value = value[order]
    whiten = whiten[order]
    same = (4 * run.dim > ((x - x[:, None]) @ whiten.mT).square().sum(2).T).tril(-1).any(1)
    kept = ~same & (value > least) & (log_mass > log_mass[0] - _LIGHT / beta)
    return _gaussians(x[kept], _tempered_precision(whiten[kept], beta))


def neck(run: Run, archive: Archive, proposal: Reference, beta: float) -> Mixture | None:
    """Gaussians along a climb from the highest point, wherever the proposal is too thin.

    A fit to draws stops short of a funnel's neck, and their weights show nothing. But the density
    rises all the way down it.
    """
    log_z = archive.log_weights(beta).logsumexp(0)
    path = []
    start = archive.best()
    for step in itertools.islice(climb(run, start), 4 * STEPS):
        path.append(step)
        if len(path) > 1 and step[1] < path[-2][1] + 0.1:
            break
    x, value, whiten = (torch.cat(part) for part in zip(*path, strict=True))
    x = x[:-1]
    precision = _tempered_precision(whiten[1:], beta)
    value = archive.proposals[0].log_prob(x).lerp(value[:-1], beta)
    log_mass = value - (precision / (2 * math.pi)).logdet() / 2
    kept = (log_mass > log_z - _LIGHT) & (value - proposal.log_prob(x) > log_z + UNEXPLAINED)
    return _gaussians(x[kept], precision[kept])


def _tempered_precision(whiten: Tensor, beta: float) -> Tensor:
    return beta * whiten.mT @ whiten + (1 - beta) * torch.eye(whiten.shape[1]).to(whiten)


def _gaussians(x: Tensor, precision: Tensor) -> Mixture | None:
    even = x.new_ones(len(x)) / max(1, len(x))
    return Mixture.of(x, precision.inverse(), even).weighted(even, True) if len(x) else None


def _way(run: Run, start: Tensor, end: Tensor) -> Tensor:
    """The tangent at `start` of the line to `end` that is straight in the user's parameters."""
    layout = run.density.coordinates
    if not layout.named or (own := layout.as_samples(end)).shape != end.shape:
        return end - start
    here, near = (layout.as_samples(p.flatten(0, -2)).view_as(p) for p in (start, start + _NUDGE))
    return ((own - here) * _NUDGE / (near - here)).nan_to_num(0, 0, 0)


def _steepness(run: Run, archive: Archive, x: Tensor, height: Tensor, higher: Tensor) -> Tensor:
    """The slope at each point toward a higher one, over the mean slope of the way. That is 2 toward
    the top of a Gaussian."""
    way = _way(run, x, x[higher])
    share = 10 * _NUDGE / way.norm(dim=1).clamp(min=1e-300)
    there = x + share[:, None] * way
    rise = run.kernels.evaluate(there).value - archive.proposals[0].log_prob(there) - height
    return rise.where(rise.abs() > 1e-9 * height.abs(), 0) / (share * (height[higher] - height))
