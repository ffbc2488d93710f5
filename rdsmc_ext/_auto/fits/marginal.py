"""Fits a marginal transport by scanning the target along each axis."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from ..._references.marginal import Marginal, from_grid

Tensor = torch.Tensor

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]
_FARTHEST = 10.0  # the first grid spans sinh of this many widths
_KEPT = 18.0  # nats below its peak, down to which the second grid covers a marginal


def fit_marginal(
    density: ValueAndGradient, point: Tensor, width: Tensor, groups: list[list[int]], nodes: int
) -> Marginal:
    """Fits independent coordinates, from their densities along the axes through a point.

    The coordinates of a group are scanned together, on grids of `nodes` points that are even in
    asinh.
    """
    size = len(point)
    centre = point[:, None]
    width = width[:, None]
    even = torch.linspace(0, 1, nodes, dtype=point.dtype, device=point.device)
    u = (_FARTHEST * (2 * even - 1)).expand(size, -1)
    log_density = _scan(density, groups, centre, width, u)
    kept = log_density > log_density.amax(1, keepdim=True) - _KEPT
    margin = 2 * _FARTHEST / (nodes - 1)
    low, high = (sign * (sign * u).where(kept, -math.inf).amax(1, keepdim=True) for sign in (-1, 1))
    u = (low - margin).lerp(high + margin, even)
    return from_grid(centre, width, u, _scan(density, groups, centre, width, u))


def _scan(
    density: ValueAndGradient, groups: list[list[int]], centre: Tensor, width: Tensor, u: Tensor
) -> Tensor:
    """(n, nodes): the log mass at each node of the grids x = centre + width sinh(u)."""
    grid = centre + width * u.sinh()
    middle = u.shape[1] // 2
    total = torch.empty_like(u)
    for group in groups:
        x = centre.T.repeat(u.shape[1], 1)
        x[:, group] = grid[group].T
        value, gradient = density(x)
        if len(group) > 1:  # the value is their sum, so each integrates its own gradient
            slope = gradient[:, group].T.double() * (width * u.cosh())[group]
            rises = (slope[:, 1:] + slope[:, :-1]) / 2 * u[group].diff()
            down = -rises[:, :middle].flip(1).cumsum(1).flip(1)
            value = torch.cat([down, 0 * u[group, :1], rises[:, middle:].cumsum(1)], 1)
        total[group] = (value + u[group].cosh().log()).nan_to_num(-1e30, -1e30, -1e30)
    return total.log_softmax(1)
