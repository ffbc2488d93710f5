"""Finds the modes whose basins the first draws fell into, however low those draws rank.

Tempering follows the mass, so it loses a narrow mode whose share is small at high temperatures. But
on a single hill, the way toward any higher point starts uphill. A draw from which it starts downhill
lies on another hill, and is followed to its top by finite differences.
"""

from __future__ import annotations

import torch

from ..._references.mixture.model import Mixture
from ..._runtime.run import Run
from .archive import Archive

Tensor = torch.Tensor

LARGEST = 10  # dimensions. In more, a few thousand draws say little about basins
DRAWS = 3100  # of which some hit a basin of 0.2%, and show it, in 99 runs of 100
SHOWN = 0.75  # the share of a basin's draws that two random ways show to be in it
_BY_NEIGHBOURS = 3  # dimensions, up to which a basin's best draw beats its neighbours anyway
_CLIMBS, _STEPS = 32, 6
_NUDGE = 1e-4
_LIGHT = 10.0  # nats below the heaviest peak


def peaks(run: Run, archive: Archive) -> Mixture | None:
    """A Gaussian on each top that may hold mass."""
    x, height = archive.x[: 2 * DRAWS], archive.log_likelihood[: 2 * DRAWS]
    order = height.argsort(descending=True, stable=True)
    x, height, rows = x[order], height[order], torch.arange(len(x), device=x.device)
    places = torch.special.ndtr(x).float()
    gaps = torch.cdist(places, places)
    alone = gaps.where(rows < rows[:, None], torch.inf).amin(1)  # from the nearest higher point
    if run.dim <= _BY_NEIGHBOURS:
        suspect = (gaps < alone[:, None]).sum(1) > 2 + 2 * run.dim
    else:
        suspect = _downhill(run, archive, x, height) | _downhill(run, archive, x, height)
    rows = rows[suspect & (height > -1e20)]
    rows = torch.cat(
        [rows[: _CLIMBS // 2], rows[alone[rows].argsort(descending=True)][: _CLIMBS // 2]]
    )
    if not (rows > 0).any():
        return None
    x, value, width = _climbed(run, x[rows.unique()])
    log_mass, order = (value + width.log().sum(1)).sort(descending=True)
    x, width = x[order], width[order]
    same = (((x[:, None] - x) / width).square().sum(2) < 4 * run.dim).tril(-1).any(1)
    kept = ~same & (log_mass > log_mass[0] - _LIGHT)
    even = x.new_ones(int(kept.sum()))
    return (
        Mixture.of(x[kept], width[kept] ** 2, even).weighted(even / len(even), True)
        if len(even)
        else None
    )


def _downhill(run: Run, archive: Archive, x: Tensor, height: Tensor) -> Tensor:
    """From each point, toward a random higher one. The way is straight in the user's parameters."""
    higher = (run.random.uniform(len(x)) * torch.arange(len(x), device=x.device)).long()
    way = x[higher] - x
    if (layout := run.density.layout) is not None and (own := layout.unscaled(x)).shape == x.shape:
        way = ((own[higher] - own) * _NUDGE / (layout.unscaled(x + _NUDGE) - own)).nan_to_num(
            0, 0, 0
        )
    there = x + 10 * _NUDGE * way / way.norm(dim=1, keepdim=True).clamp(min=1e-300)
    return (
        run.evaluate(there)[0] - archive.proposals[0].log_prob(there) < height - 1e-9 * height.abs()
    )


def _climbed(run: Run, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By Newton's method with a diagonal Hessian, which also gives the widths at the top."""
    axes, value = torch.eye(run.dim, dtype=x.dtype, device=x.device), run.evaluate(x)[0]
    width, lengths = torch.full_like(x, 0.01), x.new_tensor([0, 0.05, 0.3, 1, 2])[:, None]

    def values(points: Tensor) -> Tensor:
        return run.evaluate(points.flatten(0, 1))[0].view(points.shape[:2])

    for _ in range(_STEPS):
        h = width / 10
        up, down = (values(x[:, None] + sign * h[:, None] * axes) for sign in (1, -1))
        slope = ((up - down) / (2 * h)).nan_to_num(0, 0, 0)
        curvature = ((2 * value[:, None] - up - down) / h**2).nan_to_num(1, 1, 1).abs().clamp(min=1)
        step, width = slope / curvature, curvature.rsqrt()
        trials = x[:, None] + lengths * (step / step.abs().amax(1, True).clamp(min=1))[:, None]
        value, best = torch.cat([value[:, None], values(trials[:, 1:])], 1).max(1)
        x = trials[torch.arange(len(x), device=x.device), best]
    return x, value, width
