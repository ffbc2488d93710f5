"""A small adaptive run measures the path to the target. Its temperatures and steps are then frozen."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._references.interface import reference_cap
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._storage.trees import storable
from ..interface import Draws
from .stages import Population, draws_of, finished, next_beta, stage, start, tuned_steps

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

    def evenly(self, stages: int) -> Schedule:
        """With temperatures that are evenly far apart in that length."""
        marks, knots = np.linspace(0, self.barriers[-1], stages + 1)[1:-1], self.schedule.knots
        shifted = np.log(np.array([0, *knots]) + knots[0])  # they often rise geometrically
        betas = np.exp(np.interp(marks, self.barriers, shifted)) - knots[0]
        return replace(self.schedule, betas=[*betas.tolist(), 1.0])


def pilot_run(run: Run, given: TemperedSMC | AIS) -> PilotRun:
    """With the moves and the reference of these settings."""
    kept = {name: value for name, value in given._given().items() if hasattr(AIS, name)}
    settings = replace(TemperedSMC(**kept), stage_ess=0.95, max_stages=400, ess_threshold=0.8)
    state = start(
        run, settings, int(min(1024, max(128, reference_cap(run, settings.reference) / 8000)))
    )
    schedule, barriers = Schedule([], [], [], []), [0.0]

    def recorded(state: Population) -> tuple[Tensor, Tensor]:
        step, width = tuned_steps(settings, state)
        schedule.steps.append(step)
        schedule.widths.append(width)
        return step, width

    while not finished(state):
        schedule.knots.append(beta := next_beta(settings, state))
        barriers.append(barriers[-1] + _distance(state, beta))
        state = stage(run, settings, state, beta, recorded)
        run.progress.show(len(schedule.knots))
    return PilotRun(draws_of(settings, state), schedule, barriers)


def _distance(state: Population, beta: float) -> float:
    """The spread of the incremental log weights, among particles inside the support."""
    inside = state.log_h > -1e20
    before = state.log_weights[inside].log_softmax(0)
    rise = (beta - state.beta) * state.log_h[inside]
    divergence = float((before + 2 * rise).logsumexp(0) - 2 * (before + rise).logsumexp(0))
    return math.sqrt(divergence) if divergence > 1e-12 else 1e-6
