"""What the policy needs of each method's tuning."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from ..._runtime.run import Run
from ..._smc.tempering import Schedule
from ..pilot.annealing import Annealing

Tensor = torch.Tensor


@dataclass(frozen=True)
class Tuned:
    """A method's settings with every choice made. Nothing adapts after this, so Z is unbiased."""

    settings: Any
    schedule: Schedule | None  # what the settings cannot hold, such as temperatures
    paths: int  # that the run will draw for each particle
    # From points of the target, the log weights of the run's paths that end there, and their labels.
    reverse: Callable[..., tuple[Tensor, Tensor]]
    may_pool: bool = True  # whether those are the run's own paths reversed, as for a single step


# From a run, the user's settings, what the pilot found, and N.
Tuner = Callable[[Run, Any, Annealing, int], Tuned]
