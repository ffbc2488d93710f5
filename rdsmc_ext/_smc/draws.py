"""What every sampler returns: weighted points, and a row of history for each step."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import torch

from .._runtime.run import Run
from .._storage.trees import storable
from .._weights import ess, invert, log_mean, standard_error

Tensor = torch.Tensor

HISTORY = ("ess", "log_z", "acceptance", "step_size", "resampled", "gradients")


@dataclass(frozen=True)
class Draws:
    """Weighted points, whose mean weight estimates Z."""

    x: Tensor
    log_weights: Tensor
    ancestors: Tensor  # in the first generation
    rows: Tensor  # a `history_row` for each step
    axis: str  # the name of what the steps move along
    resampling: str | None = None
    values: Tensor | None = None  # of the target, where it was evaluated at exactly these points
    label: Tensor | None = None  # of each point's component in the reference
    known_error: float | None = None  # of log Z, where the weights alone do not tell it
    blobs: dict[str, Tensor] = field(default_factory=dict)  # that came with the values
    # The log(w / Z) of the "forward" and "reverse" paths, where the weights above are not theirs.
    directions: dict[str, Tensor] | None = None

    @functools.cached_property
    def log_z(self) -> float:
        return float(log_mean(self.log_weights))

    @property
    def error(self) -> float:
        if self.known_error is not None:
            return self.known_error
        resamplings = int(self.history["resampled"].sum())
        return standard_error(self.log_weights, self.ancestors, self.resampling, resamplings)

    @functools.cached_property
    def history(self) -> dict[str, Tensor]:
        history = dict(zip((self.axis, *HISTORY), self.rows.T.cpu().clone(), strict=True))
        history["resampled"] = history["resampled"].bool()
        history["gradients"] = history["gradients"].long()
        return history


def empty_history(run: Run) -> Tensor:
    return run.zeros(0, 1 + len(HISTORY))


def history_row(
    run: Run,
    position: float,
    log_weights: Tensor,
    resampled: bool = False,
    moves: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """(1, 7): the noise or the temperature, then HISTORY. `moves` is the acceptance and step size."""
    log_z = log_mean(log_weights)
    if run.progress.shown:
        run.progress.note(run.meter.calls, float(log_z))
    known = [log_z.new_full((), value) for value in (position, resampled, run.counts.calls)]
    moves = moves or (log_z * math.nan,) * 2
    return torch.stack([known[0], ess(log_weights), log_z, *moves, *known[1:]])[None]


def pick_by_weight(run: Run, log_weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Deals the rows into `count` groups, and picks one from each by weight.

    The pick carries its group's mean weight, so the mean of all is kept. Too few rows are padded.
    """
    given = len(log_weights)
    rows = torch.arange(max(1, math.ceil(given / count)) * count, device=run.device)
    log_weights = log_weights[rows % given].where(rows < given, -math.inf)
    log_weights = (log_weights + math.log(len(rows) / given)).view(-1, count).T.contiguous()
    picks = invert(log_weights, run.random.uniform(count, 1))[:, 0] * count + rows[:count]
    return picks % given, log_mean(log_weights)


@storable("ReversePaths")
@dataclass(frozen=True)
class ReversePaths:
    x: Tensor  # where each began
    log_weights: Tensor
    label: Tensor
    chain: Tensor
    values: Tensor | None = None  # of the target at x, where calls are too costly to repeat
