"""The default proposals, informed by a reference r.

A particle carries one component of r, and diffuses in that component's whitened coordinates z.
With h = target / r, the lifted target is weight(component) N(z; 0, I) h, whose marginal is the
target. N(0, I) is stationary under the diffusion, so r's reverse kernel and denoising posterior
are exact and isotropic, and the inner chains have only h left to estimate.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch

from ..._backends.problem import Outcome, Problem
from ..._mcmc.steps import Moves, adapted, leapfrog_step, longest_step, step_size_of
from ..._references.interface import Reference, allocate, lift
from ..._runtime.budget import gradient_cap
from ..._runtime.run import Run
from ..._settings import RDSMC
from ..._weights import normalised
from .estimators import Estimator
from .outer import Particles, clipped, fresh
from .schedules import levels

Tensor = torch.Tensor

# The noises that a log-SNR grid spans, in units of a component's own width. Less noise than that
# width is left to the last step's inner chains, which average over it.
NOISE_SPAN = (1.0, 6.0)
_PURE_NOISE = 1e4  # a single step starts here, so its inner chains anneal from the whole reference
_LARGEST_SHIFT = 3.0


def inner_chains(settings: RDSMC, count: int, step_size: Any) -> Problem:
    """Before they are posed under the reference."""
    if not settings._makes_moves:
        return Problem(count, moves=0)
    problem = Problem(count, levels=settings.n or 1, moves=settings.moves or 1, eased=True)
    moves = Moves(leapfrog_step(settings.kernel, step_size), settings.leapfrogs or 1)
    return moves.applied_to(problem)


class InformedProposal:
    def __init__(self, run: Run, settings: RDSMC) -> None:
        self._run, self._settings = run, settings
        self._reference: Reference = settings.reference
        self._estimator = Estimator(run, settings)
        span = NOISE_SPAN if settings.T != 1 else (_PURE_NOISE, _PURE_NOISE)
        if (most := settings.sigma_max) is not None:
            span = (most if settings.T == 1 else min(span[0], most * span[0] / span[1]), most)
        self.levels = levels(settings, span)
        self.noises = [level.noise for level in self.levels]

    def place(self, particles: Particles) -> Tensor:
        return self._reference.place(particles.label, particles.x)

    def can_resample(self, t: int) -> bool:
        return t > 1  # at t = 1 it would only copy finished samples

    def start(self, count: int) -> Particles:
        x = self._run.random.normal(count, self._run.dim)
        label = allocate(self._run, self._reference, count)
        return fresh(x, label, x.new_zeros(count), self._settings.step_size)

    def propose(self, particles: Particles, t: int) -> Particles:
        if t == 1:  # x_0 is the particle's own weighted inner draw, so its weight stays
            x = self._reference.place(particles.label, particles.guidance)
            if self._settings.T != 1:  # resampling has made copies of some particles
                x = _rejuvenate(self._run, self._reference, x)
            return replace(particles, x=x, acceptance=particles.acceptance * math.nan)
        decay = _alpha(self.noises[t]) / _alpha(self.noises[t - 1])
        shift = math.sqrt(1 - (self.noises[t - 1] / self.noises[t]) ** 2) * particles.guidance
        noise = self._run.random.normal(*shift.shape)
        x = decay * particles.x + math.sqrt(1 - decay**2) * (shift + noise)
        path = particles.path - (shift * (noise + shift / 2)).sum(1)
        return replace(particles, x=x, path=path)

    def reweight(self, particles: Particles, t: int) -> Particles:
        if t == 0:
            return particles
        settings, alpha = self._settings, _alpha(self.noises[t])
        sigma, step = alpha * self.noises[t], leapfrog_step(settings.kernel, particles.step_size)
        if settings.adapt and t < len(self.noises) - 1:
            longest = longest_step(settings.leapfrogs or 1)
            step = adapted(step, particles.acceptance).clamp(max=longest)
        step_size = step_size_of(settings.kernel, step)
        problem = inner_chains(settings, len(particles.x), step_size)
        problem = self._reference.pose(problem, particles.label, alpha * particles.x, sigma)
        outcome = self._estimator(problem)
        twist = outcome.log_mean if t == 1 else _shrunk_twists(outcome, particles.path)
        particles = replace(particles, acceptance=outcome.acceptance, step_size=step_size)
        particles = replace(particles, twist=twist)
        if t == 1:
            return replace(particles, guidance=alpha * particles.x + sigma * outcome.pick.double())
        mean = self._mean_draw(outcome, particles.log_weights, alpha)
        score = clipped(alpha / sigma * mean - particles.x, settings.clip)
        mean = (score + particles.x) * (sigma / alpha)
        return replace(particles, guidance=mean.clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT))

    def _mean_draw(self, outcome: Outcome, log_weights: Tensor, alpha: float) -> Tensor:
        """An estimate of the denoising posterior's mean e. Both inner means estimate it."""
        draw, identity = outcome.mean_draw.double(), self._estimator.identity
        gradient = outcome.mean_gradient.double().nan_to_num(0, 0, 0)
        if identity == "tsi":
            return draw + (gradient - draw) / alpha**2
        if identity != "blend":
            return draw if identity == "dsi" else gradient
        # What the two share across particles is signal and the rest is noise: a Wiener filter.
        weights = normalised(log_weights)
        if self._run.density.gradient_free:  # the draws' noise is then known from their weights
            noise, power = weights @ outcome.inverse_ess, weights @ draw.square()
            return draw * (1 - noise / power).nan_to_num(0).clamp(min=0)
        signal = (weights @ (draw * gradient)).clamp(min=0)
        both = torch.stack([draw, gradient])
        noises = (weights @ both.square() - signal).clamp(min=1e-12)[:, None]
        return ((both / noises).sum(0) / (1 / signal + (1 / noises).sum(0))).nan_to_num(0, 0, 0)


def _shrunk_twists(outcome: Outcome, path: Tensor) -> Tensor:
    """The twists, drawn toward their mean by the share of their variance that is the chains' noise.

    Resampling on noise would only add variance, and any positive twist leaves Z unbiased.
    """
    mean = (path + outcome.log_mean).logsumexp(0) - path.logsumexp(0)
    weights, ratio = normalised(path), (outcome.log_mean - mean).exp()
    noise = weights @ (ratio.square() * outcome.relative_variance)
    signal = (1 - noise / (weights @ (ratio - 1).square())).nan_to_num(0.5).clamp(0, 1)
    return (mean + (signal * (ratio - 1)).log1p()).nan_to_num(-math.inf, math.inf, -math.inf)


def _rejuvenate(run: Run, reference: Reference, x: Tensor) -> Tensor:
    """A few exact MCMC moves on the target, with steps of several lengths."""
    label, z = lift(run, reference, x)
    order = label.argsort(stable=True)  # neighbouring lanes then share a component
    steps = longest_step(3) * 0.05 ** run.random.uniform(len(z), 1)
    moves = int(min(4, 0.5 + gradient_cap(run, reference) / 16 / (3 * min(len(z), 4096))))
    problem = Problem(len(z), moves=moves, leapfrogs=3, step=steps, jitter=0.5)
    problem = replace(problem, start=z[order], beta_from=1)
    z[order] = run.anneal(reference.pose(problem, label[order])).pick.double()
    return reference.place(label, z)


def _alpha(noise: float) -> float:
    return 1 / math.sqrt(1 + noise**2)
