"""A small adaptive run measures the path to the target. Its temperatures and steps are then frozen."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._runtime.budget import gradient_budget
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._smc.draws import Draws
from ..._smc.steps import adapted
from ..._smc.tempering import (
    FrozenSchedule,
    Population,
    draws_of,
    first_population,
    next_population,
)
from ..._storage.trees import storable
from ..._weights import largest_with, normalised, on_host

Tensor = torch.Tensor

_EVEN_WIDTHS = 2.0  # within this factor, all coordinates share one step


@storable("AdaptiveSchedule")
@dataclass(frozen=True)
class AdaptiveSchedule:
    """Chooses each temperature and step from the population itself.

    Moves that depend on the particles that they move bias Z, so this serves the trial run.
    """

    @property
    def stages(self) -> None:
        return None

    def next_beta(self, settings: TemperedSMC | AIS, state: Population) -> float:
        """The highest that keeps `stage_ess`, while the stages last."""
        assert settings.max_stages
        stages_left = settings.max_stages - len(state.rows) + 1
        kept = conditional_ess(state)
        goal = settings.stage_ess or 0
        least_rise = max(1e-20, 1e-4 * state.beta)
        rise = largest_with(lambda rise: kept(rise) >= goal, least_rise) if stages_left > 1 else 1
        beta = min(1.0, state.beta + rise)
        if stages_left <= settings.max_stages // 2 and state.beta:  # running late: space the rest
            beta = max(beta, state.beta ** (1 - 1 / stages_left))
        return beta

    def step_for(self, settings: TemperedSMC | AIS, state: Population) -> tuple[Tensor, Tensor]:
        step = state.step
        if settings.adapt:
            step = adapted(step, state.acceptance).clamp(max=1.5)
        if len(state.z) < 32:
            return step, torch.ones_like(step)
        # The mean size of the gradient gives each coordinate's width within a mode.
        pull = (state.beta * state.gradient - state.z).abs().clamp(max=1e6)
        width = (0.8 / (normalised(state.log_weights).to(pull) @ pull)).clamp(max=1.5).double()
        if width.max() < _EVEN_WIDTHS * width.min():
            width = width.median()
            if settings.adapt:
                step = step.clamp(max=1 / width)
        return step, width


@dataclass(frozen=True)
class _RecordedSchedule(AdaptiveSchedule):
    record: FrozenSchedule

    def step_for(self, settings: TemperedSMC | AIS, state: Population) -> tuple[Tensor, Tensor]:
        step, width = super().step_for(settings, state)
        self.record.knots.append(state.beta)
        self.record.steps.append(step)
        self.record.widths.append(width)
        return step, width


@dataclass(frozen=True)
class TrialRun:
    draws: Draws
    schedule: FrozenSchedule
    barriers: list[float]  # the length of the path from 0 up to each knot (Syed et al. 2024)

    @property
    def stages_needed(self) -> float:
        """How many stages give log Z a variance of 1 / N. That falls as one over their number,
        however the moves mix.
        """
        return len(self.schedule.knots) * len(self.draws.x) * self.draws.error**2

    def evenly(self, count: int) -> FrozenSchedule:
        """A schedule of so many temperatures, which are evenly far apart along the path's length."""
        marks = np.linspace(0, self.barriers[-1], count + 1)[1:-1]
        knots = self.schedule.knots
        shifted = np.log(np.array([0, *knots]) + knots[0])  # they often rise geometrically
        betas = np.exp(np.interp(marks, self.barriers, shifted)) - knots[0]
        return replace(self.schedule, betas=[*betas.tolist(), 1.0])


def trial_run(run: Run, given: TemperedSMC | AIS) -> TrialRun:
    """Tempers a few particles adaptively, with the moves and the reference of these settings."""
    shared = {name: value for name, value in given._given().items() if hasattr(AIS, name)}
    settings = replace(TemperedSMC(**shared), stage_ess=0.95, max_stages=400, ess_threshold=0.8)
    count = min(1024, max(128, gradient_budget(run, settings.reference) / 8000))
    state = first_population(run, settings, int(count))
    schedule = _RecordedSchedule(FrozenSchedule([], [], [], []))
    barriers = [0.0]
    while not state.finished:
        beta = schedule.next_beta(settings, state)
        kept = max(1e-300, conditional_ess(state)(beta - state.beta))
        barriers.append(barriers[-1] + math.sqrt(max(1e-12, -math.log(kept))))
        state, _ = next_population(run, settings, schedule, state, beta)
        run.progress.show(len(schedule.record.knots))
    return TrialRun(draws_of(settings, state), schedule.record, barriers)


def conditional_ess(state: Population) -> Callable[[float], float]:
    """The fraction of the ESS that a rise in beta keeps (Zhou, Johansen and Aston 2016).

    Particles outside the support are lost at any rise, and so are left out.
    """
    inside = (state.log_h > -1e20) & state.log_weights.isfinite()
    log_h, weights = on_host(state.log_h[inside], normalised(state.log_weights[inside]))
    log_h = log_h - log_h.max(initial=-math.inf)

    def kept(rise: float) -> float:
        factors = np.exp(log_h * rise)
        return (weights @ factors) ** 2 / max(weights @ factors**2, 1e-300) if len(log_h) else 1.0

    return kept
