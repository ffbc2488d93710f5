"""The particles of Algorithm 1, and what it asks of a proposal."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Protocol

import torch

from .._storage.trees import storable
from .schedules import Level

Tensor = torch.Tensor


@storable("Particles")
@dataclass(frozen=True)
class Particles:
    x: Tensor
    label: Tensor  # which part of the reference each belongs to, if there is one
    ancestor: Tensor  # its row at t = T
    log_path: Tensor  # the forward kernels over the proposals, along its whole path
    log_pi_hat: Tensor  # the inner chains' estimate of the noised density at x
    score: Tensor  # their estimate of the score there, in the form that the proposal takes
    step_size: Tensor  # of the inner chains' moves
    acceptance: Tensor

    @classmethod
    def initial(
        cls, x: Tensor, label: Tensor, log_path: Tensor, step_size: float | None
    ) -> Particles:
        """Particles at t = T, for which nothing has been estimated yet."""
        return cls(
            x=x,
            label=label,
            ancestor=torch.arange(len(x), device=x.device),
            log_path=log_path,
            log_pi_hat=torch.zeros_like(log_path),
            score=x,
            step_size=log_path.new_full((), step_size or math.nan),
            acceptance=log_path.new_full((), math.nan),
        )

    @functools.cached_property
    def log_weights(self) -> Tensor:
        return (self.log_path + self.log_pi_hat).nan_to_num(-math.inf, math.inf, -math.inf)


class Proposal(Protocol):
    """One way to run the diffusion backward: the paper's, or one that a reference informs."""

    levels: list[Level]  # at t = 0, ..., T

    def initial(self, N: int) -> Particles:
        """Draws x_T."""
        ...

    def propose(self, particles: Particles, t: int) -> Particles:
        """Draws x_t given x_{t+1}, and adds that move to `log_path`."""
        ...

    def estimate(self, particles: Particles, t: int) -> Particles:
        """Runs the inner chains at x_t, for `score` and `log_pi_hat`."""
        ...

    def can_resample(self, t: int) -> bool: ...

    def in_target_coordinates(self, particles: Particles) -> Tensor:
        """Where the particles are, for t > 0. At t = 0 they are in those coordinates already."""
        ...


def clipped(score: Tensor, most: float | None) -> Tensor:
    """Shortens each row to a norm of at most `most`, and sets what is not finite to zero."""
    score = score.nan_to_num(0, 0, 0)
    if most is None or math.isinf(most):
        return score
    return score * (most / score.norm(dim=1, keepdim=True)).clamp(max=1)
