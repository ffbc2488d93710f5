"""Climbs by the signs of the gradient, with a step for each coordinate (Riedmiller and Braun 1993).

A chain crawls where the slope is straight in some coordinates and ends at a steep wall in others, since
any one wall rejects its whole move. Here each coordinate learns of its own wall.
"""

from __future__ import annotations

import torch

from ..._runtime.run import Run

Tensor = torch.Tensor

_ONWARD = 1.2  # times the step, while a coordinate's slope keeps its sign
_OVERSHOT = 0.5  # once that has turned
_FELL = 0.8  # in the other coordinates, when a step is taken back


def ascend(run: Run, x: Tensor, step: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The points after so many steps, and their log densities. A coordinate with no step is held."""
    value, gradient = run.kernels.value_and_grad(x)
    uphill = gradient.sign().nan_to_num(0)
    for _ in range(count):
        trial = x + step * uphill
        reached, gradient = run.kernels.value_and_grad(trial)
        signs = gradient.sign().nan_to_num(0)
        rose = ((reached >= value) & reached.isfinite())[:, None]
        turned = (signs * uphill < 0) | ~reached.isfinite()[:, None]
        step = step * torch.where(turned, _OVERSHOT, torch.where(rose, _ONWARD, _FELL))
        x = trial.where(rose, x)
        uphill = signs.where(rose, uphill)
        value = value.maximum(reached)
    return x, value
