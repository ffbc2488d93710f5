"""The user's own code in a run: a callback that sees each step, and a score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from .._messages import TargetError, describe

Tensor = torch.Tensor


@dataclass(frozen=True)
class Step:
    """One set of particles. The tensors are copies.

    Attributes:
        x: (N, d), in the coordinates of `Result.samples`.
        log_weights: (N,), normalised.
        ancestors: (N,), each particle's row in the previous set. None in a run's first set.
        log_z: The running estimate.
        time: Of the diffusion, from 1 down to 0, or None.
        temperature: The inverse temperature of tempering, from 0 up to 1, or None.
    """

    x: Tensor
    log_weights: Tensor
    ancestors: Tensor | None
    log_z: float
    time: float | None = None
    temperature: float | None = None


@dataclass(frozen=True)
class Hooks:
    callback: Callable[[Step], Any] | None = None
    score: Callable[[Tensor, float, float], Any] | None = None

    def checked_score(self, x: Tensor, alpha: float, sigma: float) -> Tensor:
        assert self.score is not None
        where = f"at alpha={alpha:.3g} and sigma={sigma:.3g}"
        try:
            with torch.enable_grad():  # it may differentiate a network
                found = self.score(x.clone(), alpha, sigma)
        except Exception as error:
            raise TargetError(f"score raised {describe(error)} {where}.") from error
        if not isinstance(found, Tensor) or found.shape != x.shape:
            kind = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise TargetError(
                f"score returned {kind}. It must return a tensor like x, {tuple(x.shape)}."
            )
        if not found.isfinite().all():
            raise TargetError(
                f"score returned NaN or infinity {where}. It must be finite everywhere."
            )
        return found.detach().to(x.device, torch.float64)
