"""Whether the samples end where the density does, or only where the sampler stopped."""

from __future__ import annotations

import math

import torch
from torch.nn.functional import one_hot

from .._runtime.budget import few_enough
from .._runtime.run import Run

Tensor = torch.Tensor

_COORDINATES = 6
_POINTS = 16
_SLAB = 10  # each holds one sample in so many
_REPEATS = (2, 4, 8)
_RESCALED = 0.3  # a change of log spread from slab to slab that is more than noise


def mass_beyond(run: Run, x: Tensor, log_weights: Tensor) -> float | None:
    """A share of Z that lies past all the samples, as down an endless neck or ridge.

    The map that carries one slab of a tail onto the next is repeated until it leaves the samples.
    By change of variables, the ratio of densities there is the mass of the slab's image. It is None
    if no image leaves them. A density that is NaN there has no mass, as everywhere else.
    """
    x = x[run.kernels.resample(log_weights, few_enough(run, 2048, 4))].double()
    size = len(x) // _SLAB
    few = x[:: -(-len(x) // 128)]
    values = run.values(few)
    lean = ((values - values.mean()) @ (few - few.mean(0)) / few.std(0)).nan_to_num(0).abs()
    # Both tails of the coordinates along which the density changes most, as rows of unit vectors.
    axes = one_hot(lean.topk(min(run.dim, _COORDINATES)).indices, run.dim).double()
    axes = torch.cat([axes, -axes])
    places, order = (axes @ x.T).sort(1, descending=True)
    two_slabs = slice(size // 2, size // 2 + 2 * size)
    slabs = x[order[:, two_slabs]]
    along = places[:, two_slabs]
    rows = torch.linspace(0, size - 1, _POINTS, device=x.device).long()
    start = slabs[:, rows]
    repeats = x.new_tensor(_REPEATS)[:, None, None, None]

    shift, log_scale = _step(slabs.to(run.density.dtype).unflatten(1, (2, size)))
    straight = start * (repeats * log_scale).exp() + repeats * shift
    images = torch.cat([straight, start + _along_parabola(slabs, along, rows, repeats[..., 0])])
    log_dets = (repeats * log_scale).sum(3)
    past = (images * axes[:, None]).sum(3) > places[:, :1]
    if not (counted := past.sum(2) > _POINTS // 2).any():
        return None
    before = run.values(start.flatten(0, 1)).view(start.shape[:2])
    after = before.new_full(past.shape, -math.inf)
    wanted = past & counted[..., None]
    after[wanted] = run.values(images[wanted])
    log_ratios = (after - before + torch.cat([log_dets, 0 * log_dets])).where(past, -math.inf)
    return float(log_ratios.median(2).values.where(counted, -math.inf).max().exp()) / _SLAB


def _along_parabola(slabs: Tensor, along: Tensor, rows: Tensor, repeats: Tensor) -> Tensor:
    """Moves that follow a bend, by so many times the distance between the two slabs."""
    t = ((along - along.mean(1, keepdim=True)) / along.std(1, keepdim=True)).nan_to_num(0, 0, 0)
    outer, inner = t.unflatten(1, (2, -1)).median(2, keepdim=True).values.unbind(1)
    parabola = torch.linalg.pinv(torch.linalg.vander(t, N=3)) @ slabs
    start = t[:, rows]
    end = t[:, rows] + repeats * (outer - inner)
    return (torch.linalg.vander(end, N=3) - torch.linalg.vander(start, N=3)) @ parabola


def _step(slabs: Tensor) -> tuple[Tensor, Tensor]:
    """From the inner slab to the outer, each coordinate is either shifted, or scaled about zero."""

    def change(measure: Tensor) -> Tensor:
        logs = measure.abs().log_().nan_to_num_(math.nan, math.nan, math.nan).nanmean(2, True)
        return (logs[:, 0] - logs[:, 1]).nan_to_num(0)

    centres = slabs.median(2, keepdim=True).values
    scaled = change(slabs - centres).abs() > _RESCALED
    return (centres[:, 0] - centres[:, 1]).where(~scaled, 0), change(slabs).where(scaled, 0)
