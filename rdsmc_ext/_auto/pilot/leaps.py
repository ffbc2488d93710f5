"""Newton's leap from a point to the top that its slope belongs to. It passes over all that lies between."""

from __future__ import annotations

from typing import NamedTuple

import torch

from ..._runtime.run import Run

Tensor = torch.Tensor

_CONJUGATE_STEPS = (
    10  # which solve a slope whose widths differ threefold to a millionth of its height
)
_PROBE = 1e-3  # of a point's size. The gradient changes over it by far more than its rounding


class Landings(NamedTuple):
    x: Tensor
    value: Tensor  # the log density there
    foreseen: Tensor  # what it would be on a quadratic slope. Minus infinity if that has no top


def calls_for_a_leap(dim: int) -> int:
    return min(dim, _CONJUGATE_STEPS) + 2


def leap(run: Run, starts: Tensor, width: Tensor) -> Landings:
    """One truncated Newton step from each start, by conjugate gradients in units of `width`.

    The Hessian's products are differences of the gradient, so all is learned beside the start.
    """
    value, gradient = run.kernels.value_and_grad(starts)
    slope = gradient * width
    probe = _PROBE * (starts / width).norm(dim=1, keepdim=True).clamp(min=1)
    step = torch.zeros_like(starts)
    residual = direction = slope
    square = _dot(slope, slope)
    concave = value.isfinite()[:, None]
    for number in range(min(run.dim, _CONJUGATE_STEPS)):
        length = probe / direction.norm(dim=1, keepdim=True)
        beside = starts + (length * direction).where(concave, 0) * width
        product = (slope - run.kernels.value_and_grad(beside)[1] * width) / length
        curvature = _dot(direction, product)
        concave = concave & (curvature > 0)
        if number == 0:
            has_a_top = concave[:, 0]
        size = square / curvature
        step += (size * direction).where(concave, 0)
        residual = residual - size * product
        square, before = _dot(residual, residual), square
        direction = residual + square / before * direction
        concave = concave & (square > 0) & square.isfinite()
    x = starts + step.nan_to_num(0, 0, 0) * width
    foreseen = (value + _dot(slope, step)[:, 0] / 2).where(has_a_top, -torch.inf)
    return Landings(x, run.kernels.values(x), foreseen)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[:, None]
