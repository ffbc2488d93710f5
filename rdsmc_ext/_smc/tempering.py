"""Tempered SMC (Del Moral, Doucet and Jasra 2006), and without resampling, AIS (Neal 2001).

Particles go from the reference r to the target through r h^beta, for h = target / r. Each stage
raises beta, reweights, perhaps resamples, and moves.
"""

from __future__ import annotations

import bisect
import itertools
import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch

from .._kernels.inner import AnnealingPath
from .._references.interface import allocate, lift
from .._runtime.run import Run
from .._settings import AIS, TemperedSMC
from .._storage.trees import storable
from .._weights import ess, log_mean, normalised
from .draws import Draws, history_row
from .steps import jittered, leapfrog_step, step_size_of

Tensor = torch.Tensor


@storable("Population")
@dataclass(frozen=True)
class Population:
    z: Tensor  # in the standard coordinates of each particle's label
    label: Tensor
    ancestor: Tensor
    log_h: Tensor
    gradient: Tensor  # of log h
    log_weights: Tensor
    beta: float
    step: Tensor
    acceptance: Tensor
    rows: Tensor  # of history

    @property
    def finished(self) -> bool:
        return self.beta >= 1 or not self.log_weights.isfinite().any()


class Schedule(Protocol):
    """Chooses the temperatures and the step sizes."""

    @property
    def stages(self) -> int | None:
        """How many there will be, if that is known."""
        ...

    def next_beta(self, settings: TemperedSMC | AIS, state: Population) -> float: ...

    def step_for(self, settings: TemperedSMC | AIS, state: Population) -> tuple[Tensor, Tensor]:
        """A leapfrog step, and a factor on it for each coordinate or for all."""
        ...


@storable("FrozenSchedule")
@dataclass(frozen=True)
class FrozenSchedule:
    """A schedule that does not depend on the particles, which leaves Z unbiased."""

    betas: list[float]  # the run's temperatures after 0
    knots: list[float]  # those of a trial run, at which it found these:
    steps: list[Tensor]
    widths: list[Tensor]

    @property
    def stages(self) -> int:
        return len(self.betas)

    def next_beta(self, settings: TemperedSMC | AIS, state: Population) -> float:
        return self.betas[len(state.rows) - 1]

    def step_for(self, settings: TemperedSMC | AIS, state: Population) -> tuple[Tensor, Tensor]:
        return self.step_at(state.beta)

    def step_at(self, beta: float) -> tuple[Tensor, Tensor]:
        knot = min(bisect.bisect_left(self.knots, beta), len(self.knots) - 1)
        return self.steps[knot], self.widths[knot]


def temper(run: Run, settings: TemperedSMC | AIS, schedule: Schedule, N: int) -> Draws:
    def report(state: Population, parents: Tensor | None) -> None:
        if run.hooks.callback:
            x = settings.reference.from_standard(state.label, state.z)
            run.report(x, state.log_weights, parents, temperature=state.beta)

    run.begin("sampling", schedule.stages)
    state = run.recall("particles", lambda: first_population(run, settings, N))
    report(state, None)
    while not state.finished:
        beta = schedule.next_beta(settings, state)
        state, parents = next_population(run, settings, schedule, state, beta)
        run.keep("particles", state)
        report(state, parents)
        run.progress.show(len(state.rows) - 1)
    return draws_of(settings, state)


def first_population(run: Run, settings: TemperedSMC | AIS, N: int) -> Population:
    label = allocate(run, settings.reference, N)
    proposal = settings.reference.inner_proposal(label)
    outcome = run.kernels.ais(proposal, AnnealingPath(beta_to=0), scored=True)
    log_h = outcome.pick_log_h
    log_weights = torch.zeros_like(log_h)
    step = leapfrog_step(settings.kernel, log_h.new_tensor(settings.step_size))
    unknown = log_h.new_tensor(math.nan)
    moves = (unknown, step_size_of(settings.kernel, step))
    return Population(
        z=outcome.pick,
        label=label,
        ancestor=torch.arange(N, device=run.device),
        log_h=log_h,
        gradient=outcome.mean_gradient,
        log_weights=log_weights,
        beta=0.0,
        step=step,
        acceptance=unknown,
        rows=history_row(run, 0.0, log_weights, False, moves),
    )


def next_population(
    run: Run, settings: TemperedSMC | AIS, schedule: Schedule, state: Population, beta: float
) -> tuple[Population, Tensor]:
    """Reweights, resamples and moves. It also returns each new particle's parent."""
    assert settings.moves and settings.leapfrogs
    N = len(state.z)
    log_weights = state.log_weights + (beta - state.beta) * state.log_h
    state = replace(state, log_weights=log_weights, beta=beta)

    threshold = settings.ess_threshold if isinstance(settings, TemperedSMC) else 0
    resampling = bool(0 < ess(log_weights) < N * (threshold or 0))
    parents = torch.arange(N, device=run.device)
    if resampling:
        parents = run.kernels.resample(log_weights, N, _scheme(settings))
        state = replace(
            state,
            z=state.z[parents],
            label=state.label[parents],
            ancestor=state.ancestor[parents],
            gradient=state.gradient[parents],
            log_weights=log_mean(log_weights).expand(N),
        )

    step, width = schedule.step_for(settings, state)
    proposal = settings.reference.inner_proposal(state.label)
    moves = jittered(step * width, settings.leapfrogs)
    outcome = run.kernels.hmc(proposal, state.z, moves, settings.moves, beta)
    acceptance = normalised(state.log_weights) @ outcome.acceptances
    step_size = step_size_of(settings.kernel, step)
    row = history_row(run, beta, log_weights, resampling, (acceptance, step_size))
    moved = replace(
        state,
        z=outcome.pick,
        log_h=outcome.pick_log_h,
        gradient=outcome.mean_gradient,
        step=step,
        acceptance=acceptance,
        rows=torch.cat([state.rows, row]),
    )
    return moved, parents


def temper_back(
    run: Run, settings: TemperedSMC | AIS, schedule: FrozenSchedule, x: Tensor
) -> tuple[Tensor, Tensor]:
    """Runs the stages backward from x. It returns the forward log weights, and the points' labels."""
    assert settings.moves and settings.leapfrogs
    label, z = lift(run, settings.reference, x)
    proposal = settings.reference.inner_proposal(label)
    log_weights = run.zeros(len(x))
    for high, low in itertools.pairwise([*reversed(schedule.betas), 0.0]):
        step, width = schedule.step_at(low)
        moves = jittered(step * width, settings.leapfrogs)
        path = AnnealingPath(1, settings.moves, moves, beta_from=high, beta_to=low)
        outcome = run.kernels.ais(proposal, path, start=z, scored=True)
        z = outcome.pick
        log_weights = log_weights - outcome.log_mean
    return log_weights, label


def draws_of(settings: TemperedSMC | AIS, state: Population) -> Draws:
    x = settings.reference.from_standard(state.label, state.z)
    scheme = _scheme(settings)
    return Draws(
        x, state.log_weights, state.ancestor, state.rows, "beta", scheme, label=state.label
    )


def _scheme(settings: TemperedSMC | AIS) -> str | None:
    return settings.resampling if isinstance(settings, TemperedSMC) else None
