"""A small adaptive run measures the path to the target. Its temperatures and steps are then frozen."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._runtime.budget import gradient_cap
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._storage.trees import storable
from ..interface import Draws
from . import stages
from .stages import Population, conditional_ess, finished, next_beta, stage, start, tuned_steps

Tensor = torch.Tensor


@storable
@dataclass(frozen=True)
class Schedule:
    betas: list[float]  # the run's temperatures after 0
    knots: list[float]  # those of the pilot run, at which it found these:
    steps: list[Tensor]
    widths: list[Tensor]

    def steps_at(self, beta: float) -> tuple[Tensor, Tensor]:
        place = min(bisect.bisect_left(self.knots, beta), len(self.knots) - 1)
        return self.steps[place], self.widths[place]


@dataclass(frozen=True)
class PilotRun:
    draws: Draws
    schedule: Schedule
    barriers: list[float]  # the length of the path from 0 up to each knot (Syed et al. 2024)

    @property
    def stages_needed(self) -> float:
        """For a variance of 1 / N in log Z. It falls as one over their number, however moves mix."""
        return len(self.schedule.knots) * len(self.draws.x) * self.draws.error**2

    def evenly(self, count: int) -> Schedule:
        """With temperatures that are evenly far apart in that length."""
        marks, knots = np.linspace(0, self.barriers[-1], count + 1)[1:-1], self.schedule.knots
        shifted = np.log(np.array([0, *knots]) + knots[0])  # they often rise geometrically
        betas = np.exp(np.interp(marks, self.barriers, shifted)) - knots[0]
        return replace(self.schedule, betas=[*betas.tolist(), 1.0])


def pilot_run(run: Run, given: TemperedSMC | AIS) -> PilotRun:
    """With the moves and the reference of these settings."""
    shared = {name: value for name, value in given._given().items() if hasattr(AIS, name)}
    settings = replace(TemperedSMC(**shared), stage_ess=0.95, max_stages=400, ess_threshold=0.8)
    count = min(1024, max(128, gradient_cap(run, settings.reference) / 8000))
    state = start(run, settings, int(count))
    schedule, barriers = Schedule([], [], [], []), [0.0]

    def record_steps(state: Population) -> tuple[Tensor, Tensor]:
        step, width = tuned_steps(settings, state)
        schedule.steps.append(step)
        schedule.widths.append(width)
        return step, width

    while not finished(state):
        schedule.knots.append(beta := next_beta(settings, state))
        kept = max(1e-300, conditional_ess(state)(beta - state.beta))
        barriers.append(barriers[-1] + math.sqrt(max(1e-12, -math.log(kept))))
        state = stage(run, settings, state, beta, record_steps)
        run.progress.show(len(schedule.knots))
    return PilotRun(stages.draws_of(settings, state), schedule, barriers)
