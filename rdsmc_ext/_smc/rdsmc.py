"""Reverse Diffusion SMC: Algorithm 1 of Wu, Han, Naesseth and Cunningham (2025).

A diffusion turns the target pi_0 into noise, through the densities pi_1, ..., pi_T. N particles run
it backward. At each step, inner chains estimate the score s_t, which steers the proposal q, and the
density pi_t, without bias. The paper's weight at step t is

    w_t = pi_hat_t(x_t) pi(x_{t+1} | x_t) / (pi_hat_{t+1}(x_{t+1}) q(x_t | x_{t+1}))

In a product of these, all the estimates cancel but the latest. So a particle keeps that estimate
apart from the rest of its weight, which is exact, and a wild estimate early on cannot spoil Z. At
t = 0 the estimate is the target itself, and the mean weight is the paper's estimate of Z.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from .._runtime.run import Run
from .._settings import RDSMC
from .._weights import ess, normalised
from .draws import Draws, empty_history, history_row
from .particles import Particles, Proposal

Tensor = torch.Tensor

# All of a particle's inner chains can miss a bounded support, yet it may still lead there. So no
# particle's chance of being resampled falls below this fraction of an even share.
_LEAST_CHANCE = 0.01


def rdsmc(run: Run, q: Proposal, settings: RDSMC, N: int) -> Draws:
    T = len(q.levels) - 1
    run.begin("sampling", T)

    def initialise() -> tuple[Particles, Tensor, int]:
        particles = q.initial(N)  # x_T ~ q(x_T)
        particles = q.estimate(particles, T)  # s_T and pi_hat_T, so that w_T = pi_hat_T / q
        return particles, empty_history(run), T

    # A checkpoint may hold the particles of a later step than T.
    particles, history, start = run.recall("particles", initialise)
    _report(run, q, particles, start, None)

    for t in reversed(range(start)):
        resampling = _should_resample(q, settings, particles, t + 1)
        history = _extended(run, history, particles, q.levels[t + 1].noise, resampling)
        parents = torch.arange(N, device=run.device)
        if resampling:  # according to w_{t+1}
            particles, parents = resample(run, particles, settings.resampling)

        particles = q.propose(particles, t)  # x_t ~ q(x_t | x_{t+1}, s_{t+1})
        particles = q.estimate(particles, t)  # s_t and pi_hat_t, which completes w_t

        run.keep("particles", (particles, history, t))
        run.progress.show(T - t)
        _report(run, q, particles, t, parents)

    return Draws(
        x=particles.x,
        log_weights=particles.log_weights,
        ancestors=particles.ancestor,
        rows=_extended(run, history, particles, 0.0, False),
        axis="noise",
        resampling=settings.resampling,
        label=particles.label,
    )


def resample(run: Run, particles: Particles, scheme: str | None) -> tuple[Particles, Tensor]:
    """Returns the new particles and their parents. A weight is divided by its expected copies."""
    N = len(particles.x)
    chances = normalised(particles.log_weights).clamp(min=_LEAST_CHANCE / N)
    log_copies = (chances * (N / chances.sum())).log()
    parents = run.kernels.resample(log_copies, N, scheme)
    resampled = replace(
        particles,
        x=particles.x[parents],
        label=particles.label[parents],
        ancestor=particles.ancestor[parents],
        log_path=(particles.log_path - log_copies)[parents],
        log_pi_hat=particles.log_pi_hat[parents],
        score=particles.score[parents],
    )
    return resampled, parents


def _should_resample(q: Proposal, settings: RDSMC, particles: Particles, t: int) -> bool:
    """Resampling waits until the noise is low enough, and then until the ESS calls for it."""
    T = len(q.levels) - 1
    if settings.variant != "smc" or not q.can_resample(t) or t / T > (settings.resample_from or 0):
        return False
    return bool(ess(particles.log_weights) < len(particles.x) * (settings.ess_threshold or 0))


def _extended(
    run: Run, history: Tensor, particles: Particles, noise: float, resampled: bool
) -> Tensor:
    moves = (particles.acceptance, particles.step_size)
    return torch.cat([history, history_row(run, noise, particles.log_weights, resampled, moves)])


def _report(run: Run, q: Proposal, particles: Particles, t: int, parents: Tensor | None) -> None:
    if run.hooks.callback:
        x = q.in_target_coordinates(particles) if t else particles.x
        run.report(x, particles.log_weights, parents, time=q.levels[t].time)
