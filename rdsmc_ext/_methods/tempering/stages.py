"""The stages of tempering: reweight, resample, move."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from ..._backends.problem import Problem
from ..._mcmc.steps import adapted, leapfrog_step, longest_step, step_size_of
from ..._references.interface import allocate
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._storage.trees import storable
from ..._weights import ess, log_mean, normalised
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
    rows = history_row(run, 0.0, log_weights, False, unknown, step_size_of(settings.kernel, step))
    ancestor = torch.arange(count, device=run.device)
    return Population(
        outcome.pick,
        label,
        ancestor,
        log_h,
        outcome.mean_gradient,
        log_weights,
        0.0,
        step,
        unknown,
        rows,
    )


def next_beta(settings: TemperedSMC | AIS, state: Population) -> float:
    """By the conditional ESS of Zhou, Johansen and Aston (2016)."""
    assert settings.stage_ess and settings.max_stages
    stages_left = settings.max_stages - len(state.rows) + 1
    beta = 1.0 if stages_left <= 1 else min(1.0, state.beta + _rise(state, settings.stage_ess))
    if stages_left <= settings.max_stages // 2 and state.beta:  # behind time: spread out the rest
        beta = max(beta, state.beta ** (1 - 1 / stages_left))
    return beta


def stage(
    run: Run, settings: TemperedSMC | AIS, state: Population, beta: float
) -> tuple[Population, Problem]:
    """The population at the next temperature, and the moves that it made there."""
    assert settings.moves and settings.leapfrogs
    count = len(state.z)
    log_weights = weighed = state.log_weights + (beta - state.beta) * state.log_h
    threshold = settings.ess_threshold if isinstance(settings, TemperedSMC) else 0
    if resample := bool(0 < ess(log_weights) < count * (threshold or 0)):
        parents = run.resample(log_weights, count, getattr(settings, "resampling", None))
        state = replace(
            state,
            **{
                name: getattr(state, name)[parents]
                for name in ("z", "label", "ancestor", "gradient")
            },
        )
        log_weights = log_mean(log_weights).expand(count)
    step = adapted(state.step, state.acceptance).clamp(max=1.5) if settings.adapt else state.step
    # The mean size of the gradient gives each coordinate's width within a mode.
    pull = (beta * state.gradient - state.z).abs().clamp(max=1e6)
    width = (0.8 / (normalised(log_weights).to(pull) @ pull)).clamp(max=1.5)
    if count < 32 or width.max() < _EVEN_WIDTHS * width.min():
        width = width.median() if count >= 32 else torch.ones_like(step)
        step = step.clamp(max=longest_step(settings.leapfrogs) / width) if settings.adapt else step
    problem = Problem(count, moves=settings.moves, leapfrogs=settings.leapfrogs, jitter=0.6)
    problem = replace(problem, step=step * width, beta_from=beta, beta_to=beta)
    outcome = run.anneal(settings.reference.pose(replace(problem, start=state.z), state.label))
    acceptance = normalised(log_weights) @ outcome.acceptances
    row = history_row(run, beta, weighed, resample, acceptance, step_size_of(settings.kernel, step))
    moved = replace(
        state, z=outcome.pick, log_h=outcome.pick_log_h, gradient=outcome.mean_gradient, beta=beta
    )
    return replace(
        moved,
        log_weights=log_weights,
        step=step,
        acceptance=acceptance,
        rows=torch.cat([state.rows, row]),
    ), problem


def finished(state: Population) -> bool:
    return state.beta >= 1 or not state.log_weights.isfinite().any()


def draws_of(settings: TemperedSMC | AIS, state: Population) -> Draws:
    x, scheme = (
        settings.reference.place(state.label, state.z),
        getattr(settings, "resampling", None),
    )
    return Draws(x, state.log_weights, state.ancestor, state.rows, "beta", scheme)


def _rise(state: Population, kept: float) -> float:
    """The rise in beta that keeps this fraction of the ESS, among particles inside the support."""
    inside = (state.log_h > -1e20) & state.log_weights.isfinite()
    if inside.sum() < 2:
        return 0.1
    log_h, weights = state.log_h[inside], normalised(state.log_weights[inside])
    log_h, low, high = log_h - log_h.max(), math.log(max(1e-20, 1e-4 * state.beta)), 0.0
    for _ in range(10 if state.beta else 14):
        middle = (low + high) / 2
        factors = (log_h * math.exp(middle)).exp()
        enough = (weights @ factors) ** 2 >= kept * (weights @ factors.square())
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(high)
