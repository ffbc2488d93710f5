"""What the pipeline needs of a method."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch

from .._references.trials import Annealing
from .._runtime.run import Run
from .._weights import ess, log_mean, standard_error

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


@dataclass(frozen=True)
class Tuned:
    """A method's settings with every choice made. Nothing adapts after this, so Z is unbiased."""

    settings: Any
    schedule: Any  # what the settings cannot hold, such as temperatures
    paths: int  # that the run will draw for each particle
    # From points of the target, the log weights of the run's paths that end there, and their labels.
    reverse: Callable[..., tuple[Tensor, Tensor]]


class Sampler(Protocol):
    """A module that runs one class of settings."""

    def tune(self, run: Run, settings: Any, annealing: Annealing, count: int) -> Tuned:
        """Fills in what the user left unset, from the pilot's reference and moves."""
        ...

    def sample(self, run: Run, settings: Any, schedule: Any, count: int) -> Draws: ...


def history_row(
    run: Run,
    position: float,
    log_weights: Tensor,
    resampled: bool,
    acceptance: Tensor,
    step_size: Tensor,
) -> Tensor:
    """(1, 7): the noise or the temperature, then the columns of HISTORY."""
    if run.progress.shown:
        run.progress.note(run.meter.calls, float(log_mean(log_weights)))
    known = [log_weights.new_full((), value) for value in (position, resampled, run.tally.calls)]
    return torch.stack(
        [known[0], ess(log_weights), log_mean(log_weights), acceptance, step_size, *known[1:]]
    )[None]
