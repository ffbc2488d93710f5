"""Sorts chains into modes, by whether a valley lies between them."""

from __future__ import annotations

import math

import torch

from ..._thresholds import MOST_MODES, UNLISTED_SHARE, VALLEY_DEPTH, equilibrium_rise, typical_drop
from ..chains.explorers import Chains
from ..findings import PilotRun

Tensor = torch.Tensor

_FRACTIONS = (0.5, 0.1, 0.23, 0.36, 0.64, 0.77, 0.9)  # of the way between two chains


def leaders(chains: Chains) -> Chains:
    """The chains that are as high as the best or rising fast enough to get there, best first.

    This only says which are solved first. The others wait their turn in the ledger.
    """
    log_mass, order = chains.log_mass.sort(descending=True, stable=True)
    projected = log_mass + 4 * chains.rise[order].clamp(min=0)
    return chains[order[projected >= log_mass[0] - typical_drop(chains.x.shape[1])]]


def pull_in_from_tails(run: PilotRun, chains: Chains) -> Chains:
    """Moves low chains to the bounding box of the high ones, if the straight way there is uphill.

    Chains return from a heavy tail so slowly that each would otherwise count as a mode.
    """
    log_mass = chains.log_mass
    low = log_mass < log_mass.max() - typical_drop(run.dim) / 3
    high = chains[~low]
    least, most = high.x.aminmax(dim=0)
    margin = high.width.median(0).values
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


def is_climbing(chains: Chains) -> Tensor:
    return chains.rise > equilibrium_rise(chains.x.shape[1])


def climbing(rises: Tensor, dim: int) -> bool:
    """Whether the chains (K, C) of any mode rose by more than they would at equilibrium."""
    return bool(rises.median(1).values.max() > equilibrium_rise(dim))


def group(
    run: PilotRun, chains: Chains, before: Tensor | None = None, most: int = MOST_MODES
) -> Tensor:
    """Each chain's mode, or -1 once there are `most`. The first chain that has no mode yet starts
    a new one, with all the chains that no valley separates from it.

    A chain is represented by its mean, since in high dimension the density rises between two draws
    by more than most valleys fall. If the density at the mean is lower than at the draws, the chain
    has gone round a bend or a hole, and is `hollow`. Chains that shared a mode `before` are
    separated only by a real valley.
    """
    at_centre = run.values(chains.centre)
    hollow = ~(at_centre > chains.value - VALLEY_DEPTH)
    point = chains.x.where(hollow[:, None], chains.centre)
    size = chains.spread.maximum(chains.width).log().median(1).values
    left = torch.arange(len(chains), device=run.device)
    family = left if before is None else before
    scalars = chains.value.where(hollow, at_centre), size, hollow, family
    # All that the test needs of a chain, in one row.
    rows = torch.cat([point, chains.centre, chains.spread, torch.stack(scalars, 1)], 1)
    mode = torch.full_like(left, -1)
    for number in range(most):
        joins = _connected(run, rows[left])
        mode[left] = torch.where(joins, number, -1)
        if not len(left := left[~joins]):
            break
    return mode


def _connected(run: PilotRun, rows: Tensor) -> Tensor:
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


def too_many(chains: Chains, mode: Tensor, least_log_z: float) -> bool:
    """Whether the chains that found no place in the list of modes may stand for real mass."""
    log_mass = chains.log_mass
    dim = chains.x.shape[1]
    # A Gaussian's log mass is about 1.4 a dimension above the rough measure of one of its chains.
    if log_mass.max() + 1.4 * dim < least_log_z - typical_drop(dim) / 2:
        return False
    masses = (log_mass - log_mass.max() + typical_drop(dim) / 2).clamp(max=0).exp()
    # The widths in that measure are noisy in high dimension, so one as high as the heaviest counts too.
    as_high = (chains.value - chains.value[log_mass.argmax()]).abs() < typical_drop(dim) / 4
    masses = masses.masked_fill(as_high, 1)
    return bool(masses @ (mode < 0).double() > UNLISTED_SHARE * masses.sum())


def rows_of_modes(mode: Tensor, each: int) -> Tensor:
    """(K, each): the first rows of each mode, repeated where it has too few."""
    sizes = torch.bincount(mode + 1)
    order = mode.argsort(stable=True)
    places = torch.arange(each, device=mode.device) % sizes[1:, None]
    return order[sizes.cumsum(0)[:-1, None] + places]
