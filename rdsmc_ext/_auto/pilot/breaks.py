"""Finds jumps and walls, which the gradient does not show.

Along a smooth density, the slope accounts for each small change of the value. So lines through a mode
are halved again and again, where it accounts for least. A gap that does not close is a break.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from ..findings import PilotRun

Tensor = torch.Tensor

_LINES = 16
_PARTS = 8  # of a line, at first
_HALVINGS = 14
_LEAST_JUMP = 0.05  # nats
_DEEPEST = 5.0  # nats below the draws, where a break no longer matters
_COMMON = 0.1  # of the lines


class Breaks(NamedTuple):
    jumps: bool = False
    walls: bool = False


SMOOTH = Breaks()


def find_breaks(run: PilotRun, draws: Tensor) -> Breaks:
    """On lines through pairs of one mode's draws (n, d), which reach as far again on each side."""
    first, second = draws[(run.random.uniform(2, _LINES) * len(draws)).long()]
    way = second - first
    lines = torch.arange(_LINES, device=run.device)

    def along(places: Tensor) -> Tensor:
        """(lines, places, 3): each place, the value there, and its slope."""
        x = first[:, None] + places[..., None] * way[:, None]
        value, gradient = (part.double() for part in run.kernels.value_and_grad(x.flatten(0, 1)))
        slope = (gradient.view_as(x) * way[:, None]).sum(2).nan_to_num(0, 0, 0)
        return torch.stack([places, value.view_as(slope).nan_to_num(-1e300, 0, -1e300), slope], 2)

    lowest = run.values(draws).median() - _DEEPEST - math.sqrt(run.dim)
    points = along(torch.linspace(-1, 2, _PARTS + 1, device=run.device).to(way).expand(_LINES, -1))
    for _ in range(_HALVINGS):
        places, values, slopes = points.unbind(2)
        gaps = (values.diff() - places.diff() * (slopes[:, 1:] + slopes[:, :-1]) / 2).abs()
        gaps, part = gaps.where(values[:, 1:].maximum(values[:, :-1]) > lowest, 0).max(1)
        start, end = points[lines, part], points[lines, part + 1]
        points = torch.stack([start, along((start[:, :1] + end[:, :1]) / 2)[:, 0], end], 1)
    rounding = 16 * torch.finfo(run.density.dtype).eps * lowest.abs()
    walls = gaps > 1e4
    jumps = (gaps > _LEAST_JUMP + rounding) & ~walls
    return Breaks(*(bool(found.double().mean() > _COMMON) for found in (jumps, walls)))
