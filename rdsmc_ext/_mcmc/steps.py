"""The step size and length of HMC moves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from .._backends.problem import Problem

Tensor = torch.Tensor
Step = TypeVar("Step", Tensor, float)
TARGET_ACCEPTANCE = 0.75
_LONGEST_TURN = 2.1  # jitter shortens it to a quarter turn on average
TURN = 1.3  # a trajectory's length, in deviations along the widest direction
_JITTER, _DIPS = 0.6, 0.25
_MOST_LEAPFROGS = 512


@dataclass(frozen=True)
class Moves:
    """Frozen HMC moves, in the coordinates that a reference whitens."""

    step: float
    leapfrogs: int

    @classmethod
    def of_length(cls, step: float, length: float) -> Moves:
        """With trajectories that are about so long, on average over the jitter."""
        turn = math.asin(min(1, step) * (1 - _JITTER / 2))
        return cls(step, max(1, math.ceil(min(_MOST_LEAPFROGS, length / max(turn, 1e-30)))))

    def for_annealing(self) -> Moves:
        """A level has only log h to renew, so many short, bold trajectories beat a few long ones."""
        leapfrogs = min(self.leapfrogs, max(2, round(0.38 * self.leapfrogs)))
        return Moves(min(1, 1.3 * self.step), leapfrogs)

    def applied_to(self, problem: Problem) -> Problem:
        return replace(problem, **vars(self), jitter=_JITTER, dips=_DIPS)


def leapfrog_step(kernel: str | None, step_size: Step) -> Step:
    """MALA with step h is one leapfrog step of sqrt(2 h)."""
    return (2 * step_size) ** 0.5 if kernel == "mala" else step_size


def step_size_of(kernel: str | None, leapfrog: Step) -> Step:
    return leapfrog**2 / 2 if kernel == "mala" else leapfrog


def adapted(leapfrog: Tensor, acceptance: Tensor) -> Tensor:
    return leapfrog * (1.5 * (acceptance - TARGET_ACCEPTANCE).nan_to_num(0)).exp()


def longest_step(leapfrogs: int) -> float:
    """Under a reference, a step is the sine of a turn. A quarter turn forgets the start."""
    return math.sin(min(math.pi / 2, _LONGEST_TURN / leapfrogs))
