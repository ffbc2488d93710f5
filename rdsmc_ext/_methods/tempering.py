"""Classical annealing from a broad Gaussian to the target, with or without resampling."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from .._backends.problem import Problem
from .._mcmc.steps import adapted, leapfrog_step, step_size_of
from .._pilot.basins import Survey
from .._references.interface import Reference, allocate
from .._references.mixture.gaussians import fit, mixture_of
from .._runtime.budget import population
from .._runtime.run import Run
from .._settings import AIS, TemperedSMC
from .._storage.trees import storable
from .._weights import ess, log_mean, normalised
from .interface import Draws, history_row

Tensor = torch.Tensor

# Their share of a rehearsed start, so that it also covers modes that the rehearsal lost.
_SCOUTS_KEEP = 0.125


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


def broad_start(found: Survey) -> Reference:
    """One Gaussian over every basin that may matter."""
    return _covering(found, found.scouts.x, found.mass_fractions(tolerance=3))


def rehearsed_start(run: Run, found: Survey, effort: float | None) -> Reference:
    """For a crowd of modes, where the scouts tell where modes are but not what they weigh.

    Particles stop crossing between modes early, and all later change in the modes' weights is paid
    for in variance. A start that already leans as the target does leaves less to change.
    """
    draws = rehearsal(run, found, effort, 0.9)
    kept = _SCOUTS_KEEP * found.mass_fractions()
    weights = torch.cat([kept, (1 - _SCOUTS_KEEP) * normalised(draws.log_weights)])
    return _covering(found, torch.cat([found.scouts.x, draws.x]), weights / weights.sum())


def _covering(found: Survey, x: Tensor, weights: Tensor) -> Reference:
    """A Gaussian somewhat wider than these points, coloured along the modes' principal axes."""
    scouts = found.scouts
    width = scouts.width.median(0).values
    part = fit(x, None, weights, len(scouts) > 4 * len(width), width)
    start = mixture_of(
        [replace(part, spread=part.spread * (1 + 2 / math.sqrt(len(width))))], width.new_ones(1)
    )
    if not start.dense:
        return start
    # The particles narrow unevenly. In these axes a step size for each coordinate can follow them.
    turned = (scouts.gradient @ start.colour[0]).clamp(-1e12, 1e12)
    axes = torch.linalg.eigh((turned.T * found.mass_fractions(tolerance=3)) @ turned).eigenvectors
    return replace(start, colour=start.colour @ axes)


def completed(run: Run, settings: TemperedSMC | AIS, crowded: bool = False) -> TemperedSMC | AIS:
    """In a crowd, particles get twice the moves, to cross between modes while they still can."""
    free = run.density.gradient_free
    settings = settings._with_kernel("mala" if free else "hmc", 5)
    moves = (2 if settings.kernel == "hmc" else 10) * (2 if crowded else 1)
    settings = settings._filled(moves=moves, adapt=True, max_stages=2000)
    step = torch.tensor(run.dim**-0.25, device="cpu")
    settings = settings._filled(step_size=float(step_size_of(settings.kernel, step)))
    if isinstance(settings, AIS):
        return settings._filled(stage_ess=0.998)
    return settings._filled(stage_ess=0.99, resampling="systematic", ess_threshold=0.8)


def tune(
    run: Run, settings: TemperedSMC | AIS, found: Survey, count: int
) -> tuple[TemperedSMC | AIS, None]:
    return completed(run, settings, found.crowded), None


def sample(run: Run, settings: TemperedSMC | AIS, count: int) -> Draws:
    run.begin("sampling")
    state = run.recall("particles", lambda: _start(run, settings, count))
    return _tempered(run, settings, state, lambda state: run.keep("particles", state))


def rehearsal(run: Run, found: Survey, effort: float | None, stage_ess: float) -> Draws:
    """A small tempered SMC, which does not use the fitted reference."""
    settings = TemperedSMC(reference=broad_start(found), stage_ess=stage_ess, max_stages=200)
    count, full = population(run, effort, 1000, 256, 1024), completed(run, settings)
    return _tempered(run, full, _start(run, full, count), lambda state: state)


def _tempered(
    run: Run,
    settings: TemperedSMC | AIS,
    state: Population,
    keep: Callable[[Population], Population],
) -> Draws:
    while state.beta < 1 and state.log_weights.isfinite().any():
        state = keep(_stage(run, settings, state))
        run.progress.show(len(state.rows))
    x, scheme = (
        settings.reference.place(state.label, state.z),
        getattr(settings, "resampling", None),
    )
    return Draws(x, state.log_weights, state.ancestor, state.rows, "beta", scheme)


def _start(run: Run, settings: TemperedSMC | AIS, count: int) -> Population:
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


def _stage(run: Run, settings: TemperedSMC | AIS, state: Population) -> Population:
    assert settings.stage_ess and settings.max_stages and settings.moves and settings.leapfrogs
    count, stages_left = len(state.z), settings.max_stages - len(state.rows) + 1
    beta = 1.0 if stages_left <= 1 else min(1.0, state.beta + _rise(state, settings.stage_ess))
    if (
        stages_left <= settings.max_stages // 2 and state.beta
    ):  # behind time: spread out what is left
        beta = max(beta, state.beta ** (1 - 1 / stages_left))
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
    width = (0.8 / (normalised(log_weights).to(pull) @ pull)).clamp(max=1.5) if count >= 32 else 1.0
    problem = Problem(
        count, moves=settings.moves, leapfrogs=settings.leapfrogs, start=state.z, jitter=0.6
    )
    problem = replace(problem, step=step * width, beta_from=beta, beta_to=beta)
    outcome = run.anneal(settings.reference.pose(problem, state.label))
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
    )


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
