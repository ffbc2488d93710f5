"""RDMC, SLIPS and SMS, as the paper's appendix describes them, on the fused kernels' gradients.

All three follow a denoiser E[x | y] that they estimate by Monte Carlo, and none weighs its samples.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rdsmc_ext import Target
from rdsmc_ext._backends.compiled import bind
from rdsmc_ext._backends.problem import Problem
from rdsmc_ext._mcmc.steps import adapted
from rdsmc_ext._runtime.run import Run

_CHAINS, _MOVES, _STARTING_DRAWS = 4, 32, 128


class _Denoiser:
    """The mean of target(x) N(x; centre, spread^2), by four MALA chains of 32 moves."""

    def __init__(self, run: Run, persistent: bool) -> None:
        self._run, self._persistent = run, persistent
        self._x: Tensor | None = None
        self._step = torch.tensor(0.1, dtype=torch.float64, device=run.device)

    def __call__(self, centre: Tensor, spread: float) -> Tensor:
        centres = centre.repeat_interleave(_CHAINS, 0)
        problem = Problem(len(centres), centre=centres, spread=spread)
        if self._x is None or not self._persistent:
            e = self._run.anneal(replace(problem, chains=_STARTING_DRAWS, moves=0)).pick
        else:
            e = (self._x - centres) / spread
        kept = []
        for _ in range(4):
            outcome = self._run.anneal(
                replace(problem, start=e, beta_from=1, moves=_MOVES // 4, step=self._step / spread)
            )
            e, self._step = outcome.pick, adapted(self._step, outcome.acceptance)
            kept.append(e)
        self._x = centres + spread * e
        return centre + spread * torch.stack(kept[2:]).mean(0).view(len(centre), _CHAINS, -1).mean(
            1
        )


def rdmc(target: Target, count: int, steps: int, signal: float, seed: int) -> Tensor:
    """Reverse diffusion Monte Carlo (Huang et al.), from the time at which exp(-t) = `signal`."""
    run = Run(bind(target), seed)
    denoise, end = _Denoiser(run, persistent=False), -math.log(signal)

    def score(y: Tensor, time: float) -> Tensor:
        alpha, variance = math.exp(-time), -math.expm1(-2 * time)
        return (alpha * denoise(y / alpha, math.sqrt(variance) / alpha) - y) / variance

    step = (1 - signal**2) / 2
    y = math.sqrt(2 * step) * run.random.normal(count, run.dim)
    for _ in range(16):
        y = y + step * score(y, end) + math.sqrt(2 * step) * run.random.normal(*y.shape)
        step *= 0.85  # unadjusted Langevin inflates the variance by about half its step
    for k in range(steps):
        drift = y + 2 * score(y, end * (1 - k / steps))
        y = y + drift * end / steps + math.sqrt(2 * end / steps) * run.random.normal(*y.shape)
    return y


def slips(
    target: Target, count: int, steps: int, scale: float, start: float, seed: int, end: float = 150
) -> Tensor:
    """Stochastic localisation (Grenioux et al.) of Y_t = t X + scale W_t, on a log-SNR grid."""
    run = Run(bind(target), seed)
    denoiser = _Denoiser(run, persistent=True)

    def denoise(y: Tensor, time: float) -> Tensor:
        return denoiser(y / time, scale / math.sqrt(time))

    variance = scale**2 * start
    y = math.sqrt(variance) * run.random.normal(count, run.dim)
    for _ in range(20):  # Langevin, with a step of half the variance
        y = (
            y
            + (start * denoise(y, start) - y) / 2
            + math.sqrt(variance) * run.random.normal(*y.shape)
        )
    times = np.geomspace(start, end, steps + 1)
    for time, gap in zip(times, np.diff(times), strict=False):
        y = y + gap * denoise(y, time) + scale * math.sqrt(gap) * run.random.normal(*y.shape)
    return denoise(y, end)


def sms(
    target: Target,
    count: int,
    measurements: int,
    scale: float,
    seed: int,
    step: float = 0.3,
    friction: float = 1.0,
) -> Tensor:
    """Multimeasurement sampling (Saremi et al.): each noisy copy in turn, by underdamped Langevin."""
    run = Run(bind(target), seed)

    def denoise(total: Tensor, seen: int) -> Tensor:
        spread = scale / math.sqrt(seen)
        problem = Problem(
            count, chains=_STARTING_DRAWS, moves=0, centre=total / seen, spread=spread
        )
        return total / seen + spread * run.anneal(problem).mean_draw

    total = estimate = torch.zeros(count, run.dim, dtype=torch.float64, device=run.device)
    keep = math.exp(-friction * step)
    for seen in range(1, measurements + 1):
        y, velocity = (
            estimate + scale * run.random.normal(*total.shape),
            run.random.normal(*total.shape),
        )
        for _ in range(32 if seen == 1 else 4):
            y = y + scale * step / 2 * velocity
            pull = (denoise(total + y, seen) - y) / scale
            velocity = (
                keep * (velocity + step / 2 * pull)
                + math.sqrt(1 - keep**2) * run.random.normal(*y.shape)
                + step / 2 * pull
            )
            y = y + scale * step / 2 * velocity
        total = total + y
        estimate = denoise(total, seen)
    return estimate
