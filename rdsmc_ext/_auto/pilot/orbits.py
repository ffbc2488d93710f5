"""Finds the symmetries that take one mode to others, as relabelling does in a mixture.

If two tops hold the same numbers, in another order and with other signs, that suggests a symmetry. It
is accepted only if it leaves the density unchanged, in float64, at points all over the space.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch

from ..._frontends.layout import model_of
from ..._references.symmetry import Symmetry, View
from ..._thresholds import VALLEY_DEPTH, typical_drop
from ..chains.explorers import Chains
from ..findings import PilotRun

Tensor = torch.Tensor

_TOPS = 10  # that are compared with the first
_LARGEST_DIM = 256  # dimensions. Each step of Newton's method takes as many gradients
_NEWTON_STEPS = 10
_NUDGE = 0.25  # widths
_LARGEST_GROUP = 50_000  # it is held element by element
_APART = 12.0  # widths, in some coordinate, between chains that are taken for different modes
_ALIKE = 8.0  # widths, in every one, between their sorted sizes
_SAME = (0.01, 0.3)  # widths, within which a coordinate is taken to stay in its place
_LEVEL = 0.1  # nats between tops that could be images of each other
_TESTS = 24  # points
_FEWEST_TESTS = 9  # in a large model
_MOST_HALVINGS = 12  # of a point's distance from its chain
_DIFFERENCE = 1e-4  # in a coordinate, for the Jacobian
_ROUND_TRIP = 1e-10  # the relative error of a coordinate, to its values and back
_TOLERANCE = 1e-4  # of the log density


class SymmetryOfNoUse(Exception):
    """Its group is too large to hold, one mode spans many of its cells, or each has too many modes."""


def may_be_symmetric(run: PilotRun, chains: Chains) -> bool:
    """Whether the first of these chains and another hold like numbers, in other places."""
    if run.density.gradient_free or run.dim > _LARGEST_DIM or len(chains) < 2:
        return False
    return any(len(_like_the_first(run, view, _high(chains))) for view in _views(run))


def find_symmetry(run: PilotRun, chains: Chains) -> Symmetry | None:
    """From chains that are sorted best first. It is None unless the group is larger than the known one."""
    known = best = run.findings.symmetry
    for view in _views(run):
        found = _symmetry_in(run, view, _high(chains), known)
        if found and (best is None or found.order > best.order):
            best = found
    return None if best is known else best


def _high(chains: Chains) -> Chains:
    return chains[chains.value > chains.value[0] - typical_drop(chains.x.shape[1])][:256]


def _views(run: PilotRun) -> list[View]:
    if known := run.findings.symmetry:
        return [known.view]
    # A simplex has more values than coordinates, and only its values are permuted.
    if (model := model_of(run.density)) and model.shapes != model.value_shapes:
        return [View(), View({name: list(shape) for name, shape in model.value_shapes.items()})]
    return [View()]


def width_in(run: PilotRun, view: View, chains: Chains) -> Tensor:
    """The first chain's."""
    around = chains.centre[0] + torch.cat([chains.width[0].diag(), run.zeros(1, run.dim)])
    around = view.of(run.density.coordinates, around)
    return (around[:-1] - around[-1]).norm(dim=0).clamp(min=1e-100)


def _like_the_first(run: PilotRun, view: View, chains: Chains) -> Tensor:
    """The rows of some chains that could be in images of the first one's mode."""
    scale = width_in(run, view, chains)
    v = view.of(run.density.coordinates, chains.centre)
    sizes, order = v[0].abs().sort()
    alike = ((v.abs().sort(1).values - sizes).abs() < _ALIKE * scale[order]).all(1)
    apart = ((v - v[0]).abs() > _APART * scale).any(1)
    rows = (alike & apart).nonzero()[: 2 * _TOPS, 0]
    if not len(rows):
        return rows
    between = run.values((chains.centre[0] + chains.centre[rows]) / 2)
    return rows[between < chains.value[rows].minimum(chains.value[0]) - VALLEY_DEPTH][:_TOPS]


def _symmetry_in(
    run: PilotRun, view: View, chains: Chains, known: Symmetry | None
) -> Symmetry | None:
    coordinates = run.density.coordinates
    if not len(others := _like_the_first(run, view, chains)):
        return None

    tops = _at_their_tops(run, chains[torch.cat([others.new_zeros(1), others])])
    tops = tops[tops.value.argsort(descending=True, stable=True)]
    scale = width_in(run, view, tops)
    anchor, *rest = view.of(coordinates, tops.x)
    group = known or Symmetry.trivial(view, anchor, scale)
    matchings = [_matching(top, anchor, same * scale) for top in rest for same in _SAME]
    gaps = [
        ((top[order] * signs - anchor) / scale).abs().max()
        for top, (order, signs) in zip(rest, matchings[:: len(_SAME)], strict=True)
    ]
    # On a ring or a ridge, every point is as high as the next, and few are images of each other.
    level = tops.value[1:] > tops.value[0] - _LEVEL
    if not level.any() or (torch.stack(gaps)[level] > _SAME[-1]).double().mean() > 0.5:
        return None
    group = _extended(run, group, matchings, chains)
    group = _extended(run, group, _swaps(group), chains)
    # Elements that were never tested alone must hold too, all over the orbit.
    return group if group.order > 1 and holds(run, group, group, chains) else None


def _at_their_tops(run: PilotRun, chains: Chains) -> Chains:
    """By Newton's method on differences of the gradient, which also gives each top's widths."""
    x = chains.centre
    width = chains.width
    rows = torch.arange(len(x), device=run.device)
    lengths = x.new_tensor([1, 0.3, 0.1, 0.01, 0])[:, None]
    for _ in range(_NEWTON_STEPS):
        points = torch.cat([x[:, None], x[:, None] + _NUDGE * width.diag_embed()], 1).flatten(0, 1)
        slopes = run.kernels.value_and_grad(points)[1].double().nan_to_num(0, 0, 0)
        slopes = slopes.view(len(x), -1, run.dim) * width[:, None]
        curvature = (slopes[:, :1] - slopes[:, 1:]) / _NUDGE
        sizes, axes = torch.linalg.eigh((curvature + curvature.mT) / 2)
        step = (slopes[:, :1] @ axes / sizes.abs().clamp(min=1e-6)[:, None]) @ axes.mT
        trials = x[:, None] + lengths * step * width[:, None]
        values = run.values(trials.flatten(0, 1)).view(len(x), -1)
        # Near the top, rounding hides the gain, so the longest step that loses nothing is taken.
        floor = values[:, -1:] - 0.01 - 1e-6 * values[:, -1:].abs()
        taken = (values >= floor).long().argmax(1)
        x = trials[rows, taken]
        width = width * curvature.diagonal(0, 1, 2).abs().rsqrt().clamp(0.1, 3)
        if step.norm(dim=2).quantile(0.7) < _SAME[0] / 4:
            break
    return replace(chains, x=x, centre=x, value=values[rows, taken], width=width)


def _matching(start: Tensor, end: Tensor, room: Tensor) -> tuple[Tensor, Tensor]:
    """The order and signs that take one top nearest to another, and move as little as they can."""
    order = torch.arange(len(start), device=start.device)
    moved = order[(start - end).abs() > room]
    moved = moved[(start[moved] + end[moved]).abs() > room[moved]]
    by_value = (start[moved].sort().values - end[moved].sort().values).abs()
    if (by_value <= room[moved][end[moved].argsort()]).all():  # no sign has to change
        order[moved[end[moved].argsort()]] = moved[start[moved].argsort()]
    else:
        order[moved[end[moved].abs().argsort()]] = moved[start[moved].abs().argsort()]
    flipped = (start[order] - end).abs() > (start[order] + end).abs() + room
    return order, torch.ones_like(start).masked_fill(flipped, -1)


def _extended(
    run: PilotRun, group: Symmetry, candidates: Iterable[tuple[Tensor, Tensor]], chains: Chains
) -> Symmetry:
    """The group with each of these orders and signs that holds."""
    for order, signs in candidates:
        if ((group.orders == order) & (group.signs == signs)).all(1).any():
            continue
        if holds(run, replace(group, orders=order[None], signs=signs[None]), group, chains):
            group = generated(group, order, signs)
    return group


def _swaps(group: Symmetry) -> Iterator[tuple[Tensor, Tensor]]:
    """Exchanges of two labels, which a few random relabellings often fail to generate.

    The values that the group mixes are taken to be in the order of their labels.
    """
    firsts = group.orders.amin(0)
    orbits = [(firsts == first).nonzero()[:, 0] for first in firsts.unique()]
    for size in {len(orbit) for orbit in orbits} - {1}:
        places = torch.stack([orbit for orbit in orbits if len(orbit) == size])
        for label in range(size - 1):
            order = group.orders[0].clone()
            order[places[:, label : label + 2]] = places[:, label : label + 2].flip(1)
            yield order, group.signs[0]


def holds(run: PilotRun, tested: Symmetry, group: Symmetry, chains: Chains) -> bool:
    """Whether random elements of `tested` keep the density, near the chains and their images."""
    count = _TESTS if run.dim <= _LARGEST_DIM else _FEWEST_TESTS
    elements = (run.random.uniform(count) * tested.order).long()
    if (both := _points_and_images(run, tested, elements, group, chains)) is None:
        return False
    if (values := run.density.values_in_float64(both.to(run.density.device))) is None:
        return False
    here, there = values.nan_to_num(-math.inf, -math.inf, -math.inf).to(both).chunk(2)
    if tested.view.shapes is not None:  # on the coordinates it need not keep volumes
        nudges = _DIFFERENCE * torch.eye(run.dim, dtype=both.dtype, device=both.device)
        points = (both[:count, None] + torch.cat([nudges, -nudges])).flatten(0, 1)
        each = elements.repeat_interleave(2 * run.dim)
        moved = tested.images(run.density.coordinates, points, each)
        up, down = moved.view(count, 2, run.dim, -1).unbind(1)
        there = there + ((up - down) / (2 * _DIFFERENCE)).slogdet().logabsdet
    agree = ((here - there).abs() <= _TOLERANCE + 1e-10 * here.abs()) | (here == there)
    return bool(agree.all() and here.isfinite().sum() > count / 4)


def _points_and_images(
    run: PilotRun, tested: Symmetry, elements: Tensor, group: Symmetry, chains: Chains
) -> Tensor | None:
    """Points at 1, 10 and 100 widths from the chains, in random cells, and then their images.

    Far out, values round onto their bounds, and the way back from them is lost. Such a point moves
    toward its chain until both it and its image can be computed. If they never can, this is None.
    """
    coordinates = run.density.coordinates
    view = tested.view
    rows = torch.arange(len(elements), device=run.device)
    offsets = (10.0 ** (rows % 3))[:, None] * chains.width[0]
    offsets = offsets * run.random.normal(len(rows), run.dim)
    cells = (run.random.uniform(len(rows)) * group.order).long()
    for _ in range(_MOST_HALVINGS):
        x = group.images(coordinates, chains.x[rows % len(chains)] + offsets, cells)
        both = torch.cat([x, tested.images(coordinates, x, elements)])
        # A point that came back from its values would return exactly, but not one beside it.
        beside = both.nan_to_num(0, 0, 0) + _DIFFERENCE
        error = (view.back(coordinates, view.of(coordinates, beside)) - beside).abs()
        exact = both.isfinite() & (error <= _ROUND_TRIP * (1 + beside.abs()))
        if (computed := exact.all(1).view(2, -1).all(0)).all():
            return both
        offsets = offsets.where(computed[:, None], offsets / 2)
    return None


def generated(group: Symmetry, order: Tensor, signs: Tensor) -> Symmetry:
    """The group with one more generator."""

    def packed(orders: Tensor, signs: Tensor) -> np.ndarray:
        return ((orders + 1) * signs).long().cpu().numpy()

    old = packed(group.orders, group.signs)
    new = packed(order, signs)
    # Dimino's algorithm: the new group is a union of cosets of the old.
    generators = [new, *old[group.generators]]
    seen = {element.tobytes() for element in old}
    cosets = [old]
    for coset in cosets:
        for generator in generators:
            first = np.sign(coset[0]) * generator[np.abs(coset[0]) - 1]
            if first.tobytes() not in seen:
                cosets.append(np.sign(old) * first[np.abs(old) - 1])
                seen.update(element.tobytes() for element in cosets[-1])
                if len(seen) > _LARGEST_GROUP:
                    raise SymmetryOfNoUse
    elements = torch.from_numpy(np.concatenate(cosets)).to(order.device)
    # The second coset begins with the new generator.
    rows = [*group.generators, len(old)]
    return replace(
        group, orders=elements.abs() - 1, signs=elements.sign().double(), generators=rows
    )


def folded(run: PilotRun, chains: Chains) -> Chains:
    """The chains' images in the first cell, if the run has found a symmetry."""
    if (symmetry := run.findings.symmetry) is None or not len(chains):
        return chains
    coordinates = run.density.coordinates
    cells = symmetry.cells(coordinates, chains.x)
    if not cells.any():
        return chains
    x, centre = (symmetry.images(coordinates, v, cells) for v in (chains.x, chains.centre))
    if symmetry.view.shapes is None:
        width, spread = (v.gather(1, symmetry.orders[cells]) for v in (chains.width, chains.spread))
        return Chains(x, chains.value, chains.rise, width, centre, spread)
    # On named values, a coordinate's image is no coordinate. Chains soon adapt their widths again.
    values = run.values(x.nan_to_num(0, 0, 0))
    moved = (cells > 0) & values.isfinite() & (x + centre).isfinite().all(1)
    images = replace(chains, x=x, value=values, centre=centre)
    return (chains + images)[torch.arange(len(x), device=run.device) + len(x) * moved]
