"""Newton's method by finite differences, for targets that have no gradient."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import torch

from .._runtime.run import Run
from .._thresholds import VALLEY_DEPTH

Tensor = torch.Tensor

STEPS = 6  # of one climb


def climb(run: Run, x: Tensor, diagonal: bool = False) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The steps of Newton's method: the points, their values, and a root of the last precision.

    A step takes about d^2 / 2 calls, or 2 d with only the `diagonal` of the curvature.
    """
    own = torch.eye(run.dim, dtype=x.dtype, device=x.device)
    value = run.kernels.evaluate(x).value
    offset = run.dim if diagonal else 1  # of the first diagonal of pairs that are tried
    first, second = torch.triu_indices(run.dim, run.dim, offset, device=x.device)
    stencil = torch.cat([own, -own, own[first] + own[second]]) / 10
    colour = 0.01 * own.expand(len(x), -1, -1)
    lengths = x.new_tensor([0, 0.05, 0.3, 1, 2])[:, None]

    def values(points: Tensor) -> Tensor:
        return run.kernels.evaluate(points.flatten(0, 1)).value.view(points.shape[:2])

    while True:  # the differences are taken in units of the last step's widths
        rises = (values(x[:, None] + stencil @ colour.mT) - value[:, None]).nan_to_num(0, 0, 0)
        up, down, both = rises.tensor_split([run.dim, 2 * run.dim], 1)
        curvature = (up + down).diag_embed()
        curvature[:, second, first] = both - up[:, first] - up[:, second]
        sizes, axes = torch.linalg.eigh(100 * curvature)
        slope = 5 * (up - down)[..., None]
        root = axes * sizes.abs().clamp(1e-2, 1e8).rsqrt()[:, None]
        step = (colour @ root @ root.mT @ slope)[..., 0]
        colour = colour @ root
        colour = colour / (colour.norm(dim=1, keepdim=True)).clamp(min=1)  # no wider than the prior
        trials = x[:, None] + lengths * (step / step.abs().amax(1, True).clamp(min=1))[:, None]
        value, best = torch.cat([value[:, None], values(trials[:, 1:])], 1).max(1)
        x = trials[torch.arange(len(x), device=x.device), best]
        yield x, value, colour.inverse()


def one_on_each_hill(run: Run, x: Tensor) -> Tensor:
    """Climbs cheaply from these points, and keeps those that a valley separates from all higher ones."""
    *_, (x, value, _) = itertools.islice(climb(run, x, diagonal=True), STEPS)
    value, order = value.sort(descending=True, stable=True)
    tops = x[:0]
    x = x[order]
    while len(x):
        way = x[:, None].lerp(x[0], x.new_tensor([[0.2], [0.5], [0.8]]))
        apart = (
            run.kernels.evaluate(way.flatten(0, 1)).value.view(len(x), -1).amin(1)
            < value - VALLEY_DEPTH
        )
        tops = torch.cat([tops, x[:1]])
        x = x[1:][apart[1:]]
        value = value[1:][apart[1:]]
    return tops
