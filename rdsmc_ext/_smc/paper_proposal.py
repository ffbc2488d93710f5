"""The paper's proposal: Euler steps of the reverse diffusion, with scores from the inner chains."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch

from .._kernels.inner import AnnealingPath, InnerProposal, Moves
from .._runtime.run import Run
from .._settings import RDSMC
from .estimators import Estimator
from .particles import Particles, clipped
from .schedules import levels
from .steps import adapted, leapfrog_step, step_size_of

Tensor = torch.Tensor


class PaperProposal:
    def __init__(self, run: Run, settings: RDSMC) -> None:
        self._run = run
        self._settings = settings
        self._estimator = Estimator(run, settings)
        self.levels = levels(settings)

    def initial(self, N: int) -> Particles:
        scale = self._settings.sigma_max or 1.0
        x = scale * self._run.random.normal(N, self._run.dim)
        label = x.new_zeros(N, dtype=torch.long)
        return Particles.initial(x, label, -_log_normal(x, scale**2), self._settings.step_size)

    def propose(self, particles: Particles, t: int) -> Particles:
        """x_t ~ N(x_{t+1} - (f x_{t+1} - g^2 s_{t+1}) delta, g^2 delta)."""
        old = self.levels[t + 1]
        new = self.levels[t]
        delta = old.time - new.time
        x = particles.x
        jump = math.sqrt(old.g_squared * delta) * self._run.random.normal(*x.shape)
        moved = x - (old.f * x - old.g_squared * particles.score) * delta + jump
        decay = old.alpha / new.alpha
        log_forward = _log_normal(x - decay * moved, old.sigma**2 - (decay * new.sigma) ** 2)
        log_q = _log_normal(jump, old.g_squared * delta)
        return replace(particles, x=moved, log_path=particles.log_path + log_forward - log_q)

    def estimate(self, particles: Particles, t: int) -> Particles:
        settings = self._settings
        level = self.levels[t]
        step_size = particles.step_size
        if t == 0:
            exact = self._run.kernels.evaluate(particles.x).value
            no_moves = torch.full_like(step_size, math.nan)
            return replace(particles, log_pi_hat=exact, acceptance=no_moves)
        if settings.adapt:  # no step longer than the inner proposal's own spread can be accepted
            step = adapted(leapfrog_step(settings.kernel, step_size), particles.acceptance)
            step_size = step_size_of(settings.kernel, step.clamp(max=1.4 * level.noise))
        log_pi_hat, score, acceptance = marginal_and_score(
            self._estimator, settings, particles.x, level.alpha, level.sigma, step_size
        )
        if self._run.hooks.score:
            x = particles.x.to(self._run.density.dtype)
            score = self._run.hooks.checked_score(x, level.alpha, level.sigma)
        elif not math.isinf(settings.clip or math.inf):
            # The score of pure noise is what holds particles in early on, so clipping spares it.
            # Clipped along with a TSI estimate's huge error, it would let them drift off.
            spared = -particles.x * (level.sigma / (level.alpha**2 + level.sigma**2)) ** 2
            score = spared + clipped(score - spared, settings.clip)
        return replace(
            particles,
            log_pi_hat=log_pi_hat,
            score=score,
            step_size=step_size,
            acceptance=acceptance,
        )

    def can_resample(self, t: int) -> bool:
        return True

    def in_target_coordinates(self, particles: Particles) -> Tensor:
        return particles.x


def marginal_and_score(
    estimator: Estimator, settings: RDSMC, x: Tensor, alpha: Any, sigma: Any, step_size: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The paper's inner step. It returns log pi_hat and the score at x, and the acceptance rate.

    The chains sample the denoising posterior, target(u) N(x; alpha u, sigma^2), whose normalising
    constant is the noised density. alpha and sigma are numbers, or columns (N, 1).
    """
    spread = sigma / alpha
    if settings.proposal == "centred":  # the likelihood is then N(e; tilt, I), not N(e; 0, I)
        proposal = InnerProposal(len(x), x, spread, tilt=(x / alpha - x) / spread)
    else:
        proposal = InnerProposal(len(x), x / alpha, spread)
    moves = Moves(leapfrog_step(settings.kernel, step_size) / spread, settings.leapfrogs or 1)
    outcome = estimator(proposal, AnnealingPath(settings.n or 1, settings.moves or 0, moves))

    log_alpha = alpha.log()[:, 0] if isinstance(alpha, Tensor) else math.log(alpha)
    log_pi_hat = outcome.log_mean - x.shape[1] * log_alpha
    draw = outcome.mean_draw.double()
    gradient = outcome.mean_gradient.double()
    if proposal.tilt is not None:
        log_pi_hat = log_pi_hat - proposal.tilt.square().sum(1) / 2
        draw = draw - proposal.tilt
        gradient = gradient - proposal.tilt

    if estimator.identity == "tsi":  # the target score identity: the target's gradient / alpha
        score = gradient / sigma
    elif estimator.identity == "msi":  # the mixed one
        score = draw.lerp(gradient, alpha**2 / (alpha**2 + sigma**2)) / sigma
    else:  # the denoising one: (alpha u - x) / sigma^2
        score = draw / sigma
    return log_pi_hat, score.nan_to_num(0, 0, 0), outcome.acceptance


def _log_normal(residual: Tensor, variance: float) -> Tensor:
    log_scale = residual.shape[1] * math.log(2 * math.pi * variance)
    return -(residual.square().sum(1) / variance + log_scale) / 2
