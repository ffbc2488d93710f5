"""The step size and length of HMC moves."""

from __future__ import annotations

import math
from typing import TypeVar

import torch

from .._kernels.inner import Moves

Tensor = torch.Tensor
Size = TypeVar("Size", Tensor, float)
TARGET_ACCEPTANCE = 0.75
JITTER = 0.6
_SHORT_STEPS = 0.25
_LONGEST_TURN = 2.1  # jitter shortens it to a quarter turn on average


def jittered(step: Tensor | float, leapfrogs: int) -> Moves:
    """Moves of random length, as all chains under a reference make."""
    return Moves(step, leapfrogs, JITTER, _SHORT_STEPS)


def leapfrog_step(kernel: str | None, step_size: Size) -> Size:
    """MALA with step h is one leapfrog step of sqrt(2 h)."""
    return (2 * step_size) ** 0.5 if kernel == "mala" else step_size


def step_size_of(kernel: str | None, leapfrog: Size) -> Size:
    return leapfrog**2 / 2 if kernel == "mala" else leapfrog


def adapted(leapfrog: Tensor, acceptance: Tensor) -> Tensor:
    """Moves a leapfrog step toward the target acceptance rate."""
    return leapfrog * (1.5 * (acceptance - TARGET_ACCEPTANCE).nan_to_num(0)).exp()


def longest_step(leapfrogs: int) -> float:
    """Under a reference, a step is the sine of a turn. A quarter turn forgets the start."""
    return math.sin(min(math.pi / 2, _LONGEST_TURN / leapfrogs))
