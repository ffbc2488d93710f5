"""Sorts chains into modes, by whether a valley lies between them."""

from __future__ import annotations

import math

import torch

from .._mcmc.chains import Chains, typical_drop
from .._references.mixture.model import Mixture
from .._runtime.run import Run
from .._thresholds import MODES_APART, MOST_MODES, UNLIKE_WIDTHS, UNLISTED_SHARE, VALLEY_DEPTH

Tensor = torch.Tensor

_FRACTIONS = (0.5, 0.1, 0.23, 0.36, 0.64, 0.77, 0.9)  # of the way between two chains


def contenders(chains: Chains) -> Chains:
    """Those that are level with the best or climbing fast enough to get there, best first."""
    log_mass, order = chains.log_mass.sort(descending=True, stable=True)
    promise = log_mass + 4 * chains.rise[order].clamp(min=0)
    return chains[order[promise >= log_mass[0] - typical_drop(chains.x.shape[1])]]


def pulled_in(run: Run, chains: Chains) -> Chains:
    """Chains come in from a heavy tail so slowly that each would found a mode of its own.

    So one that stands for little mass jumps into the box around the best, if the way is uphill.
    """
    log_mass = chains.log_mass
    low = log_mass < log_mass.max() - typical_drop(run.dim) / 3
    high = chains[~low]
    (least, most), margin = high.x.aminmax(dim=0), high.width.median(0).values
    x = chains.x.clamp(least - margin, most + margin)
    if not len(rows := (low & (x != chains.x).any(1)).nonzero()[:, 0]):
        return chains
    along = x.new_tensor([0, 0.25, 0.5, 0.75, 1])[:, None]
    way = chains.x[rows, None].lerp(x[rows, None], along)
    values = run.values(way.flatten(0, 1)).view(len(rows), -1)
    width = chains.width[rows].where(x[rows] == chains.x[rows], margin)
    moved = Chains(x[rows], values[:, -1], chains.rise[rows], width, x[rows], width)
    uphill = (values.diff() > 0).all(1).nonzero()[:, 0]
    places = torch.arange(len(x), device=run.device).index_copy(0, rows[uphill], len(x) + uphill)
    return (chains + moved)[places]


def climbing(rises: Tensor, dim: int) -> bool:
    """Whether the chains (K, C) of any mode rose by more than they would at equilibrium."""
    return bool(rises.median(1).values.max() > 4 + 3 * math.sqrt(dim))


def group(run: Run, chains: Chains, before: Tensor | None = None) -> Tensor:
    """Each chain's mode. The first chain not yet placed founds one, with all that connect to it.

    Chains that are left when there are MOST_MODES get -1. Each chain is represented by its mean,
    since in high dimension the way between two draws rises by more than most valleys fall. One
    whose mean is lower than its draws has gone round a bend or a hole, and is `hollow`. Chains that
    shared a mode `before` are parted only by a real valley.
    """
    at_centre = run.values(chains.centre)
    hollow = ~(at_centre > chains.value - VALLEY_DEPTH)
    point = chains.x.where(hollow[:, None], chains.centre)
    size = chains.spread.maximum(chains.width).log().median(1).values
    left = torch.arange(len(chains), device=run.device)
    scalars = (
        chains.value.where(hollow, at_centre),
        size,
        hollow,
        left if before is None else before,
    )
    # All that the test needs of a chain, in one row.
    rows = torch.cat([point, chains.centre, chains.spread, torch.stack(scalars, 1)], 1)
    mode = torch.full_like(left, -1)
    for number in range(MOST_MODES):
        joins = _connected(run, rows[left])
        mode[left] = torch.where(joins, number, -1)
        if not len(left := left[~joins]):
            break
    return mode


def _connected(run: Run, rows: Tensor) -> Tensor:
    """To the first row: whether the log density keeps up with the chord, as a concave one would.

    Heavy tails sag below a chord, so chains of like height and width need only meet no valley.
    Hollow chains are connected if their ranges overlap.
    """
    point, centre, spread, value, size, hollow, family = rows.split([run.dim] * 3 + [1] * 4, 1)
    alike = (value - value[0]).abs() < typical_drop(run.dim)
    alike = (alike & ((size - size[0]).abs() < math.log(2))) | (family == family[0])
    overlap = ((centre - centre[0]).abs() < 2 * spread.minimum(spread[0])).all(1)
    linked = overlap & (alike & (hollow + hollow[0] > 0))[:, 0]
    linked[0] = True
    along = point.new_tensor(_FRACTIONS)
    floor = value[0].lerp(value, along) - VALLEY_DEPTH
    floor = floor.minimum(value.minimum(value[0])).where(alike, floor) - 1e-5 * value.abs()
    # The midpoint rules out most, so only the rest pay for the whole way.
    joins = run.values(point[0].lerp(point, 0.5)) >= floor[:, 0]
    if len(some := (joins & ~linked).nonzero()[:, 0]):
        way = point[0].lerp(point[some, None], along[1:, None])
        joins[some] = (run.values(way.flatten(0, 1)).view(len(some), -1) >= floor[some, 1:]).all(1)
    return joins | linked


def merged(x: Tensor, metrics: Mixture) -> Tensor:
    """A new number for each mode, shared by those whose draws (K, n, d) overlap.

    A valley on the straight way between two groups of chains may only be a bend in their ridge.
    A metric from few chains can blur a gap, so the draws must overlap in plain units too.
    """
    count, rows = len(x), x.flatten(0, 1)
    views = (metrics.whitened(rows), rows / x.std(1, keepdim=True))
    near = torch.stack([_overlapping(z.unflatten(1, (count, -1))) for z in views]).all(0)
    linked = (near & near.T).fill_diagonal_(True).double()
    for _ in range(count.bit_length()):
        linked = (linked @ linked).sign()
    return linked.argmax(1).unique(return_inverse=True)[1]


def _overlapping(z: Tensor) -> Tensor:
    """(K, K), where `z[a, b]` is mode b's draws in mode a's units."""
    own = torch.arange(len(z), device=z.device)
    z, means = (z - (means := z.mean(2))[:, :, None]).float(), means.float()
    spreads = z.square().mean(2).sqrt()
    apart = means - means[own, own, None]
    along = torch.nn.functional.normalize(apart, dim=2)
    room = (z @ along[..., None]).std(2)[..., 0].minimum((z[own, own] @ along.mT).std(1))
    alike = (spreads / spreads[own, own, None]).log().abs().amax(2) < math.log(UNLIKE_WIDTHS)
    return alike & (apart.norm(dim=2) <= MODES_APART * room)


def too_many(chains: Chains, mode: Tensor) -> bool:
    """Whether the chains that found no place in the list of modes may stand for real mass."""
    log_mass = chains.log_mass
    claims = (log_mass - log_mass.max() + typical_drop(chains.x.shape[1]) / 2).clamp(max=0).exp()
    return bool(claims @ (mode < 0).double() > UNLISTED_SHARE * claims.sum())


def evenly(mode: Tensor, each: int) -> Tensor:
    """(K, each): the first rows of each mode, repeated where it has too few."""
    sizes, order = torch.bincount(mode + 1), mode.argsort(stable=True)
    places = torch.arange(each, device=mode.device) % sizes[1:, None]
    return order[sizes.cumsum(0)[:-1, None] + places]
