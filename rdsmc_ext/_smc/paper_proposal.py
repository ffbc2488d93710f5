"""The paper's proposal: Euler steps of the reverse diffusion, with scores from the inner chains."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from .._kernels.gaussians import Gaussians
from .._kernels.inner import AnnealingPath, InnerProposal, Moves
from .._kernels.outcome import Outcome
from .._runtime.run import Run
from .._settings import RDSMC
from .estimators import Estimator
from .particles import Particles, clipped
from .schedules import Level, levels
from .steps import adapted, leapfrog_step, step_size_of

Tensor = torch.Tensor

_WIDTHS = (math.inf, 30.0, 10.0, 3.0, 1.0)  # that a narrowed proposal tries, from the widest down
_TRIAL = 16  # particles
_PRECISE = 3.0  # the sd of their log estimates
_AS_GOOD = 1.0  # nats of its mean


class PaperProposal:
    def __init__(self, run: Run, settings: RDSMC) -> None:
        self._run = run
        self._settings = settings
        self._estimator = Estimator(run, settings)
        self.levels = levels(settings)
        self._width = math.inf
        if settings.proposal == "narrowed":
            self._width = _best_width(run, settings, self.levels[-1])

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
            self._estimator, settings, particles.x, level.alpha, level.sigma, step_size, self._width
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
    estimator: Estimator,
    settings: RDSMC,
    x: Tensor,
    alpha: Any,
    sigma: Any,
    step_size: Tensor,
    width: float = math.inf,
) -> tuple[Tensor, Tensor, Tensor]:
    """The paper's inner step. It returns log pi_hat and the score at x, and the acceptance rate.

    The chains sample the denoising posterior, target(u) N(x; alpha u, sigma^2), whose normalising
    constant is the noised density. alpha and sigma are numbers, or columns (N, 1). With a finite `width`,
    they start from the denoising posterior of N(0, width^2), and not from the likelihood alone.
    """
    step = leapfrog_step(settings.kernel, step_size)
    if width < math.inf:
        outcome, log_pi_hat, draw, gradient = _narrowed(
            estimator, settings, x, alpha, sigma, step, width
        )
    else:
        outcome, log_pi_hat, draw, gradient = _reversed(estimator, settings, x, alpha, sigma, step)

    if estimator.identity == "tsi":  # the target score identity: the target's gradient / alpha
        score = gradient / sigma
    elif estimator.identity == "msi":  # the mixed one
        score = draw.lerp(gradient, alpha**2 / (alpha**2 + sigma**2)) / sigma
    else:  # the denoising one: (alpha u - x) / sigma^2
        score = draw / sigma
    return log_pi_hat, score.nan_to_num(0, 0, 0), outcome.acceptance


class _Inner(NamedTuple):
    """With u = (x + sigma e) / alpha, the means are of e and of the target's gradient in e."""

    outcome: Outcome
    log_pi_hat: Tensor
    mean_draw: Tensor
    mean_gradient: Tensor


def _path(settings: RDSMC, step: Tensor) -> AnnealingPath:
    return AnnealingPath(settings.n or 1, settings.moves or 0, Moves(step, settings.leapfrogs or 1))


def _reversed(
    estimator: Estimator, settings: RDSMC, x: Tensor, alpha: Any, sigma: Any, step: Tensor
) -> _Inner:
    spread = sigma / alpha
    if settings.proposal == "centred":  # the likelihood is then N(e; tilt, I), not N(e; 0, I)
        proposal = InnerProposal(len(x), x, spread, tilt=(x / alpha - x) / spread)
    else:
        proposal = InnerProposal(len(x), x / alpha, spread)
    outcome = estimator(proposal, _path(settings, step / spread))

    log_alpha = alpha.log()[:, 0] if isinstance(alpha, Tensor) else math.log(alpha)
    log_pi_hat = outcome.log_mean - x.shape[1] * log_alpha
    draw = outcome.mean_draw.double()
    gradient = outcome.mean_gradient.double()
    if proposal.tilt is not None:
        log_pi_hat = log_pi_hat - proposal.tilt.square().sum(1) / 2
        draw = draw - proposal.tilt
        gradient = gradient - proposal.tilt
    return _Inner(outcome, log_pi_hat, draw, gradient)


def _narrowed(
    estimator: Estimator,
    settings: RDSMC,
    x: Tensor,
    alpha: float,
    sigma: float,
    step: Tensor,
    width: float,
) -> _Inner:
    """The chains estimate the mean of target / r, for r = N(0, width^2), whose noised density is known."""
    variance = (alpha * width) ** 2 + sigma**2
    centre = x * (alpha * width / variance)  # these two are in units of the width
    spread = sigma / math.sqrt(variance)
    ones = x.new_ones(1, x.shape[1])
    prior = Gaussians.of(0 * ones, width**2 * ones, ones[0, :1])
    proposal = InnerProposal(len(x), centre, spread, mixture=prior)
    outcome = estimator(proposal, _path(settings, step / (width * spread)))

    z = centre + spread * outcome.mean_draw.double()
    slope = (outcome.mean_gradient.double() / spread - z) / width
    log_pi_hat = outcome.log_mean + _log_normal(x, variance)
    return _Inner(outcome, log_pi_hat, (alpha * width * z - x) / sigma, slope * (sigma / alpha))


def _best_width(run: Run, settings: RDSMC, level: Level) -> float:
    """The widest start that is about as good as any, by the mean log estimate at the highest noise.

    A wide start sees far modes, but its chains may not return from the tails in n moves, and then
    their estimates are far too low. A narrow one is taken only if its estimates are precise, since
    otherwise it may only be nearer to a lesser mode. The trial has particles of its own, so Z stays unbiased.
    """
    trial = run.as_a_trial("width")
    estimator = Estimator(trial, replace(settings, identity="dsi"))
    x = (settings.sigma_max or 1.0) * trial.random.normal(_TRIAL, run.dim)
    step_size = x.new_tensor(settings.step_size or 0.0)
    found = [
        marginal_and_score(estimator, settings, x, level.alpha, level.sigma, step_size, width)[0]
        for width in _WIDTHS
    ]
    # At such noise, the density is Z times that of the noise, whatever x is.
    log_z = torch.stack(found) - _log_normal(x, level.alpha**2 + level.sigma**2)
    spreads, means = torch.std_mean(log_z.nan_to_num(-1e100, -1e100, -1e100), 1)
    good = ((means >= means.max() - _AS_GOOD) & (spreads < _PRECISE)).tolist()
    return next(itertools.compress(_WIDTHS, good), math.inf)


def _log_normal(residual: Tensor, variance: float) -> Tensor:
    log_scale = residual.shape[1] * math.log(2 * math.pi * variance)
    return -(residual.square().sum(1) / variance + log_scale) / 2
