"""Step sizes. They adapt only between populations, so each chain stays invariant."""

from __future__ import annotations

import math

import torch

Tensor = torch.Tensor
TARGET_ACCEPTANCE = 0.75
_LONGEST_TURN = 2.1  # jitter shortens it to a quarter turn on average


def leapfrog_step(kernel: str | None, step_size: Tensor) -> Tensor:
    """MALA with step h is one leapfrog step of sqrt(2 h)."""
    return (2 * step_size).sqrt() if kernel == "mala" else step_size


def step_size_of(kernel: str | None, leapfrog: Tensor) -> Tensor:
    return leapfrog**2 / 2 if kernel == "mala" else leapfrog


def adapted(leapfrog: Tensor, acceptance: Tensor) -> Tensor:
    return leapfrog * (1.5 * (acceptance - TARGET_ACCEPTANCE).nan_to_num(0)).exp()


def longest_step(leapfrogs: int) -> float:
    """Under a reference, a step is the sine of a turn. A quarter turn forgets the start."""
    return math.sin(min(math.pi / 2, _LONGEST_TURN / leapfrogs))
