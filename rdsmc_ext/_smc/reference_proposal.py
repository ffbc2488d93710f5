"""The default proposal, which a reference r informs.

A particle carries one label of r, and diffuses in that label's standard coordinates z. With
h = target / r, the lifted target is weight(label) N(z; 0, I) h, whose marginal is the target.
N(0, I) is stationary under the diffusion, so r's reverse kernel and denoising posterior are exact
and isotropic, and the inner chains have only h left to estimate.

So `log_pi_hat` is here the noised density over that of N(0, I). `score` is the denoising posterior's
mean e, which is proportional to the score of that ratio. At t = 1 it holds a draw of x_0 instead.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch

from .._kernels.inner import NO_MOVES, AnnealingPath, Moves
from .._kernels.outcome import Outcome
from .._references.interface import Reference, allocate
from .._runtime.budget import USUAL_COUNT, gradient_budget
from .._runtime.run import Run
from .._settings import RDSMC
from .._weights import normalised
from .copies import parted
from .estimators import Estimator
from .particles import Particles, clipped
from .schedules import levels
from .steps import adapted, jittered, leapfrog_step, longest_step, step_size_of

Tensor = torch.Tensor

# The noises that a log-SNR grid spans, in units of a component's own width. Less noise than that
# width is left to the last step's inner chains, which average over it.
NOISE_SPAN = (1.0, 6.0)
_PURE_NOISE = 1e4  # a single step starts here, so its inner chains anneal from the whole reference
_LARGEST_SHIFT = 3.0
_PARTING_MOVES = 4  # at most, after the last step
_PARTING_LEAPFROGS = 3
REJUVENATION = 1 + _PARTING_MOVES * _PARTING_LEAPFROGS  # evaluations for each particle


def inner_path(settings: RDSMC, step_size: Any) -> AnnealingPath:
    """The path that the inner chains anneal along."""
    if not settings._makes_moves:
        return NO_MOVES
    moves = jittered(leapfrog_step(settings.kernel, step_size), settings.leapfrogs or 1)
    return AnnealingPath(settings.n or 1, settings.moves or 1, moves, eased=True)


class ReferenceProposal:
    def __init__(self, run: Run, settings: RDSMC) -> None:
        self._run = run
        self._settings = settings
        self._reference: Reference = settings.reference
        self._estimator = Estimator(run, settings)
        self.levels = levels(settings, _noise_span(settings))

    def initial(self, N: int) -> Particles:
        x = self._run.random.normal(N, self._run.dim)
        label = allocate(self._run, self._reference, N)
        return Particles.initial(x, label, x.new_zeros(N), self._settings.step_size)

    def propose(self, particles: Particles, t: int) -> Particles:
        if t == 0:  # x_0 is the particle's own weighted inner draw, so its weight stays
            x = self._reference.from_standard(particles.label, particles.score)
            if self._settings.T != 1 and (particles.ancestor.diff() == 0).any():  # some are copies
                x = _rejuvenate(self._run, self._reference, x)
            return replace(particles, x=x, acceptance=particles.acceptance * math.nan)
        old = self.levels[t + 1].noise
        new = self.levels[t].noise
        decay = _alpha(old) / _alpha(new)
        shift = math.sqrt(1 - (new / old) ** 2) * particles.score
        noise = self._run.random.normal(*shift.shape)
        x = decay * particles.x + math.sqrt(1 - decay**2) * (shift + noise)
        # The exact reverse kernel of N(0, I), over the shifted one that was drawn from.
        log_path = particles.log_path - (shift * (noise + shift / 2)).sum(1)
        return replace(particles, x=x, log_path=log_path)

    def estimate(self, particles: Particles, t: int) -> Particles:
        if t == 0:
            return particles
        settings = self._settings
        alpha = _alpha(self.levels[t].noise)
        sigma = alpha * self.levels[t].noise
        step = leapfrog_step(settings.kernel, particles.step_size)
        if settings.adapt and t < len(self.levels) - 1:
            longest = longest_step(settings.leapfrogs or 1)
            step = adapted(step, particles.acceptance).clamp(max=longest)
        step_size = step_size_of(settings.kernel, step)

        proposal = self._reference.inner_proposal(particles.label, alpha * particles.x, sigma)
        outcome = self._estimator(proposal, inner_path(settings, step_size), scored=t > 1)
        del proposal  # in 10,000 dimensions, each such array takes a third of a gigabyte
        particles = replace(particles, acceptance=outcome.acceptance, step_size=step_size)
        if t == 1:
            x_0 = outcome.pick.to(torch.float64, copy=True).mul_(sigma)
            x_0.add_(particles.x, alpha=alpha)
            return replace(particles, log_pi_hat=outcome.log_mean, score=x_0)

        particles = replace(particles, log_pi_hat=_shrunk_estimates(outcome, particles.log_path))
        mean = self._mean_draw(outcome, particles.log_weights, alpha)
        score = clipped(alpha / sigma * mean - particles.x, settings.clip)
        mean = (score + particles.x) * (sigma / alpha)
        return replace(particles, score=mean.clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT))

    def can_resample(self, t: int) -> bool:
        return t > 1  # at t = 1 it would only copy finished samples

    def in_target_coordinates(self, particles: Particles) -> Tensor:
        return self._reference.from_standard(particles.label, particles.x)

    def _mean_draw(self, outcome: Outcome, log_weights: Tensor, alpha: float) -> Tensor:
        """An estimate of the denoising posterior's mean e. Both inner means estimate it."""
        draw = outcome.mean_draw.double()
        identity = self._estimator.identity
        gradient = outcome.mean_gradient.double().nan_to_num(0, 0, 0)
        if identity == "tsi":
            return draw + (gradient - draw) / alpha**2
        if identity != "blend":
            return draw if identity == "dsi" else gradient
        # What the two share across particles is signal and the rest is noise: a Wiener filter.
        weights = normalised(log_weights)
        if self._run.density.gradient_free:  # the draws' noise is then known from their weights
            noise = weights @ outcome.inverse_ess
            power = weights @ draw.square()
            return draw * (1 - noise / power).nan_to_num(0).clamp(min=0)
        signal = (weights @ (draw * gradient)).clamp(min=0)
        both = torch.stack([draw, gradient])
        noises = (weights @ both.square() - signal).clamp(min=1e-12)[:, None]
        return ((both / noises).sum(0) / (1 / signal + (1 / noises).sum(0))).nan_to_num(0, 0, 0)


def _noise_span(settings: RDSMC) -> tuple[float, float]:
    """The least and the most noise of a log-SNR grid."""
    if settings.T == 1:
        only = _PURE_NOISE if settings.sigma_max is None else settings.sigma_max
        return only, only
    if settings.sigma_max is None:
        return NOISE_SPAN
    least, most = NOISE_SPAN
    return min(least, settings.sigma_max * least / most), settings.sigma_max


def _shrunk_estimates(outcome: Outcome, log_path: Tensor) -> Tensor:
    """Draws the estimates toward their mean, by the share of their variance that is only noise.

    Resampling on noise would add variance, and any positive estimate leaves Z unbiased.
    """
    mean = (log_path + outcome.log_mean).logsumexp(0) - log_path.logsumexp(0)
    weights = normalised(log_path)
    ratio = (outcome.log_mean - mean).exp()
    noise = weights @ (ratio.square() * outcome.relative_variance)
    signal = (1 - noise / (weights @ (ratio - 1).square())).nan_to_num(0.5).clamp(0, 1)
    return (mean + (signal * (ratio - 1)).log1p()).nan_to_num(-math.inf, math.inf, -math.inf)


def _rejuvenate(run: Run, reference: Reference, x: Tensor) -> Tensor:
    """No trial has tuned moves on the whole target, so the steps are of several lengths."""
    steps = longest_step(_PARTING_LEAPFROGS) * 0.05 ** run.random.uniform(len(x), 1)
    each_move = _PARTING_LEAPFROGS * min(len(x), USUAL_COUNT)
    count = int(min(_PARTING_MOVES, 0.5 + gradient_budget(run, reference) / 16 / each_move))
    return parted(run, reference, x, Moves(steps, _PARTING_LEAPFROGS, jitter=0.5), count)


def _alpha(noise: float) -> float:
    return 1 / math.sqrt(1 + noise**2)
