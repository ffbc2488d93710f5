"""Finds the relabellings of a model from the shapes of its parameters.

orbits.py compares the tops of modes. A topic model has too many dimensions for that, and a mixture with
a spare component has ridges for tops. But a label is an index along every axis of one length, which
leaves few guesses to try.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from ..._frontends.layout import model_of
from ..._references.symmetry import Symmetry, View
from ..chains.explorers import Chains
from ..findings import PilotRun
from .orbits import generated, holds, width_in

Tensor = torch.Tensor

_LARGEST_DIM = 2048  # the test of a symmetry takes a determinant
_LABELS = range(3, 8)  # two modes are simply listed, and a larger group is too large to hold
_TRIED = 4  # chains
_RELABELLED = 512  # draws
_RELABELLINGS = 8


def find_relabellings(run: PilotRun, chains: Chains, draws: Tensor) -> Symmetry | None:
    """From chains that have stopped climbing and are sorted best first, and some of their draws."""
    model = model_of(run.density)
    if model is None or run.density.gradient_free or run.dim > _LARGEST_DIM:
        return None
    shapes = {name: list(shape) for name, shape in model.value_shapes.items()}
    view = View(shapes)
    coordinates = run.density.coordinates
    values = view.of(coordinates, chains.x[:_TRIED])
    heights = chains.value[:_TRIED]
    for labels in sorted({n for shape in shapes.values() for n in shape if n in _LABELS})[::-1]:
        swaps = [order.to(run.device) for order in _exchanges(shapes, labels)]
        swapped = (run.values(view.back(coordinates, values[:, order])) for order in swaps)
        if not all(torch.allclose(each, heights, 1e-5, 0.01) for each in swapped):
            continue
        anchor = view.of(coordinates, chains.centre[:1])[0]
        group = Symmetry.trivial(view, anchor, width_in(run, view, chains))
        for order in swaps:
            group = generated(group, order, group.signs[0])
        if holds(run, group, group, chains):
            return _centred(run, group, draws)
    return None


def _centred(run: PilotRun, group: Symmetry, draws: Tensor) -> Symmetry:
    """Centres the first cell on the draws, by relabelling them and fitting it in turn (Stephens 2000).

    Where labels switch freely, the cell around one draw would cut across the ridges that join them.
    """
    coordinates = run.density.coordinates
    draws = draws[:: -(-len(draws) // _RELABELLED)]
    values = group.view.of(coordinates, draws).nan_to_num(0, 0, 0)
    narrowest = group.scale / 4
    for _ in range(_RELABELLINGS):
        relabelled = values.gather(1, group.orders[group.cells(coordinates, draws)])
        scale = relabelled.std(0).maximum(narrowest)
        group = replace(group, anchor=relabelled.mean(0), scale=scale)
    return group


def _exchanges(shapes: dict[str, list[int]], labels: int) -> Iterator[Tensor]:
    """The orders of all the values in which two neighbouring labels have changed places."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    places = torch.arange(sum(sizes), device="cpu").split(sizes)
    for first in range(labels - 1):
        exchange = [*range(first), first + 1, first, *range(first + 2, labels)]
        parts = []
        for own, shape in zip(places, shapes.values(), strict=True):
            own = own.view(shape)
            for axis, length in enumerate(shape):
                if length == labels:
                    own = own.index_select(axis, own.new_tensor(exchange))
            parts.append(own.flatten())
        yield torch.cat(parts)
