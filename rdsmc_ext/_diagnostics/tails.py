"""Whether the samples end where the density does, or only where the sampler's reach did."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch

from .._runtime.budget import few_enough
from .._runtime.run import Run

Tensor = torch.Tensor

_COORDINATES, _POINTS = 6, 16
_SLAB = 10  # each holds one sample in so many
_REPEATS = (2, 4, 8)
_RESCALED = 0.3  # a change of log spread from slab to slab that is more than noise


def mass_beyond(run: Run, x: Tensor, log_weights: Tensor) -> float | None:
    """A share of Z that lies past all the samples, as down an endless neck or ridge.

    The map that carries one slab of a tail onto the next is repeated until it leaves the samples.
    By change of variables, the ratio of densities there is the mass of the slab's image. It is None if
    no image leaves them.
    """
    x = x[run.resample(log_weights, few_enough(run, 2048, 4))].double()
    size, few = len(x) // _SLAB, x[:: -(-len(x) // 128)]
    values = run.values(few)
    lean = ((values - values.mean()) @ (few - few.mean(0)) / few.std(0)).nan_to_num(0).abs()
    starts: list[Tensor] = []
    images, log_dets, origins = [], [], []
    for column in lean.topk(min(run.dim, _COORDINATES)).indices.tolist():
        for sign in (1, -1):
            order = (sign * x[:, column]).argsort(descending=True)
            outer, inner = (x[order[size // 2 + k * size :][:size]] for k in (0, 1))
            start = outer[torch.linspace(0, size - 1, _POINTS, device=x.device).long()]
            for image, log_det in _images(start, inner, outer, column):
                past = sign * (image[:, column] - x[order[0], column]) > 0
                if past.sum() > _POINTS // 2:
                    origins.append(len(starts))
                    images.append(image)
                    log_dets.append(log_det.where(past, -math.inf))
            starts.append(start)
    if not images:
        return None
    before, after = (run.values(torch.cat(points)).view(-1, _POINTS) for points in (starts, images))
    log_ratios = after - before[origins] + torch.stack(log_dets)
    return float(log_ratios.median(1).values.max().exp()) / _SLAB


def _images(
    start: Tensor, inner: Tensor, outer: Tensor, column: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Points and their log determinant: straight on, and along the parabola through the slabs."""
    shift, log_scale = _step(inner, outer)
    both = torch.cat([inner, outer])
    centre, spread = both[:, column].mean(), both[:, column].std()

    def powers(t: Tensor) -> Tensor:
        return torch.linalg.vander(((t - centre) / spread).nan_to_num(0, 0, 0), N=3)

    parabola = torch.linalg.pinv(powers(both[:, column])) @ both
    t, stride = start[:, column], outer[:, column].median() - inner[:, column].median()
    for repeats in _REPEATS:
        yield start * (repeats * log_scale).exp() + repeats * shift, repeats * log_scale.sum()
        yield start + (powers(t + repeats * stride) - powers(t)) @ parabola, t.new_zeros(())


def _step(inner: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
    """Each coordinate is either shifted, or scaled about zero."""

    def change(measure: Tensor) -> Tensor:
        low, high = measure.abs().log().nan_to_num(math.nan, math.nan, math.nan).nanmean(1)
        return (high - low).nan_to_num(0)

    both = torch.stack([inner, outer])
    centres = both.median(1, keepdim=True).values
    scaled = change(both - centres).abs() > _RESCALED
    return (centres[1, 0] - centres[0, 0]) * ~scaled, change(both) * scaled
