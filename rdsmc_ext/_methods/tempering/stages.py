"""The stages of tempering: reweight, resample, move."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._backends.problem import Problem
from ..._mcmc.steps import Moves, adapted, leapfrog_step, step_size_of
from ..._references.interface import allocate
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._storage.trees import storable
from ..._weights import ess, largest_with, log_mean, normalised, on_host
from ..interface import Draws, history_row

Tensor = torch.Tensor

_EVEN_WIDTHS = 2.0  # within this factor, all coordinates share one step


@storable
@dataclass(frozen=True)
class Population:
    z: Tensor
    label: Tensor
    ancestor: Tensor
    log_h: Tensor
    gradient: Tensor
    log_weights: Tensor
    beta: float
    step: Tensor
    acceptance: Tensor
    rows: Tensor


def start(run: Run, settings: TemperedSMC | AIS, count: int) -> Population:
    label = allocate(run, settings.reference, count)
    outcome = run.anneal(settings.reference.pose(Problem(count, moves=0, beta_to=0), label))
    log_h = outcome.pick_log_h
    step = leapfrog_step(settings.kernel, log_h.new_tensor(settings.step_size))
    log_weights, unknown = torch.zeros_like(log_h), log_h.new_tensor(math.nan)
    rows = history_row(run, 0.0, log_weights, False, (unknown, step_size_of(settings.kernel, step)))
    z, gradient, own = outcome.pick, outcome.mean_gradient, torch.arange(count, device=run.device)
    return Population(z, label, own, log_h, gradient, log_weights, 0.0, step, unknown, rows)


def next_beta(settings: TemperedSMC | AIS, state: Population) -> float:
    """The highest that keeps `stage_ess`, while the stages last."""
    assert settings.max_stages
    stages_left, kept = settings.max_stages - len(state.rows) + 1, conditional_ess(state)
    least, goal = max(1e-20, 1e-4 * state.beta), settings.stage_ess or 0
    rise = largest_with(lambda rise: kept(rise) >= goal, least) if stages_left > 1 else 1
    beta = min(1.0, state.beta + rise)
    if stages_left <= settings.max_stages // 2 and state.beta:  # behind time: spread out the rest
        beta = max(beta, state.beta ** (1 - 1 / stages_left))
    return beta


def tuned_steps(settings: TemperedSMC | AIS, state: Population) -> tuple[Tensor, Tensor]:
    """A step size, and its factor in each coordinate or in all, from the population itself.

    Moves that depend on the particles that they move bias Z, so only a pilot run calls this.
    """
    assert settings.leapfrogs
    step = adapted(state.step, state.acceptance).clamp(max=1.5) if settings.adapt else state.step
    if len(state.z) < 32:
        return step, torch.ones_like(step)
    # The mean size of the gradient gives each coordinate's width within a mode.
    pull = (state.beta * state.gradient - state.z).abs().clamp(max=1e6)
    width = (0.8 / (normalised(state.log_weights).to(pull) @ pull)).clamp(max=1.5).double()
    if width.max() < _EVEN_WIDTHS * width.min():
        width = width.median()
        step = step.clamp(max=1 / width) if settings.adapt else step
    return step, width


def moves_at(settings: TemperedSMC | AIS, z: Tensor, step: Tensor, beta: float) -> Problem:
    assert settings.moves and settings.leapfrogs
    problem = Problem(len(z), moves=settings.moves, start=z, beta_from=beta, beta_to=beta)
    return replace(Moves(0, settings.leapfrogs).applied_to(problem), step=step)


def stage(
    run: Run,
    settings: TemperedSMC | AIS,
    state: Population,
    beta: float,
    steps: Callable[[Population], tuple[Tensor, Tensor]],
) -> Population:
    """The population at the next temperature. `steps` is as `tuned_steps`, or a frozen lookup."""
    count = len(state.z)
    weighed = state.log_weights + (beta - state.beta) * state.log_h
    state = replace(state, log_weights=weighed, beta=beta)
    threshold = settings.ess_threshold if isinstance(settings, TemperedSMC) else 0
    if resample := bool(0 < ess(weighed) < count * (threshold or 0)):
        parents = run.resample(weighed, count, getattr(settings, "resampling", None))
        names = ("z", "label", "ancestor", "gradient")
        rows = {name: getattr(state, name)[parents] for name in names}
        state = replace(state, log_weights=log_mean(weighed).expand(count), **rows)
    step, width = steps(state)
    step_size = step_size_of(settings.kernel, step)
    problem = moves_at(settings, state.z, step * width, beta)
    outcome = run.anneal(settings.reference.pose(problem, state.label))
    acceptance = normalised(state.log_weights) @ outcome.acceptances
    row = history_row(run, beta, weighed, resample, (acceptance, step_size))
    moved = replace(state, z=outcome.pick, log_h=outcome.pick_log_h, gradient=outcome.mean_gradient)
    return replace(moved, step=step, acceptance=acceptance, rows=torch.cat([state.rows, row]))


def finished(state: Population) -> bool:
    return state.beta >= 1 or not state.log_weights.isfinite().any()


def draws_of(settings: TemperedSMC | AIS, state: Population) -> Draws:
    x = settings.reference.place(state.label, state.z)
    draws = Draws(x, state.log_weights, state.ancestor, state.rows, "beta", label=state.label)
    return replace(draws, resampling=getattr(settings, "resampling", None))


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
