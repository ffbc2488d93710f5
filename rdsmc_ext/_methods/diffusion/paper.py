"""The paper's proposals: Euler steps of the reverse diffusion, with scores from the inner chains."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch

from ..._backends.problem import Problem
from ..._mcmc.steps import adapted, leapfrog_step, step_size_of
from ..._runtime.run import Run
from ..._settings import RDSMC
from .estimators import Estimator
from .outer import Particles, clipped, fresh
from .schedules import levels

Tensor = torch.Tensor


def denoise(
    estimator: Estimator, settings: RDSMC, x: Tensor, alpha: Any, sigma: Any, step_size: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Estimates of the log noised density and its score at x, and the inner acceptance rate.

    alpha and sigma are numbers, or columns (N, 1).
    """
    spread = sigma / alpha
    centre, tilt = x / alpha, None
    if settings.proposal == "centred":  # the likelihood is then N(e; tilt, I), not N(e; 0, I)
        centre, tilt = x, (centre - x) / spread
    step = leapfrog_step(settings.kernel, step_size) / spread
    outcome = estimator(Problem(len(x), step=step, centre=centre, spread=spread, tilt=tilt))
    log_alpha = alpha.log()[:, 0] if isinstance(alpha, Tensor) else math.log(alpha)
    log_marginal = outcome.log_mean - x.shape[1] * log_alpha
    draw, gradient = outcome.mean_draw.double(), outcome.mean_gradient.double()
    if tilt is not None:
        log_marginal = log_marginal - tilt.square().sum(1) / 2
        draw, gradient = draw - tilt, gradient - tilt
    # DSI is (alpha u - x) / sigma^2, TSI is the target's gradient / alpha, and MSI mixes the two.
    if estimator.identity == "msi":
        draw = draw.lerp(gradient, alpha**2 / (alpha**2 + sigma**2))
    score = (gradient if estimator.identity == "tsi" else draw) / sigma
    return log_marginal, score.nan_to_num(0, 0, 0), outcome.acceptance


def _log_normal(residual: Tensor, variance: float) -> Tensor:
    log_scale = residual.shape[1] * math.log(2 * math.pi * variance)
    return -(residual.square().sum(1) / variance + log_scale) / 2


class PaperProposal:
    def __init__(self, run: Run, settings: RDSMC) -> None:
        self._run, self._settings, self.levels = run, settings, levels(settings)
        self._estimator = Estimator(run, settings)

    def place(self, particles: Particles) -> Tensor:
        return particles.x

    def can_resample(self, t: int) -> bool:
        return True

    def start(self, count: int) -> Particles:
        scale = self._settings.sigma_max or 1.0
        x = scale * self._run.random.normal(count, self._run.dim)
        label = x.new_zeros(count, dtype=torch.long)
        return fresh(x, label, -_log_normal(x, scale**2), self._settings.step_size)

    def propose(self, particles: Particles, t: int) -> Particles:
        now, then, x = self.levels[t], self.levels[t - 1], particles.x
        interval = now.time - then.time
        jump = math.sqrt(now.power * interval) * self._run.random.normal(*x.shape)
        moved = x - (now.drift * x - now.power * particles.guidance) * interval + jump
        decay = now.alpha / then.alpha
        forward = _log_normal(x - decay * moved, now.sigma**2 - (decay * then.sigma) ** 2)
        path = particles.path + forward - _log_normal(jump, now.power * interval)
        return replace(particles, x=moved, path=path)

    def reweight(self, particles: Particles, t: int) -> Particles:
        settings, level, step_size = self._settings, self.levels[t], particles.step_size
        if t == 0:
            unknown = torch.full_like(step_size, math.nan)
            return replace(particles, twist=self._run.evaluate(particles.x)[0], acceptance=unknown)
        if settings.adapt:  # no step longer than the proposal's own spread can be accepted
            step = adapted(leapfrog_step(settings.kernel, step_size), particles.acceptance)
            step_size = step_size_of(settings.kernel, step.clamp(max=1.4 * level.noise))
        # The score of pure noise is what holds particles in early on, so clipping spares it.
        # Clipped along with a TSI estimate's huge error, it would let them drift off.
        spared = -particles.x * (level.sigma / (level.alpha**2 + level.sigma**2)) ** 2
        twist, score, acceptance = denoise(
            self._estimator, settings, particles.x, level.alpha, level.sigma, step_size
        )
        if self._run.hooks.score:
            x = particles.x.to(self._run.density.dtype)
            score = self._run.hooks.checked_score(x, level.alpha, level.sigma)
        elif not math.isinf(settings.clip or math.inf):
            score = spared + clipped(score - spared, settings.clip)
        particles = replace(particles, step_size=step_size, acceptance=acceptance)
        return replace(particles, twist=twist, guidance=score)
