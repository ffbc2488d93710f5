"""AIS, SMC, RDMC, SLIPS and SMS, as the paper's appendix describes them, on the fused kernels.

The last three follow a denoiser E[x | y] that they estimate by Monte Carlo, and give no weights.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from rdsmc_ext._kernels.inner import AnnealingPath, InnerProposal, Moves
from rdsmc_ext._references.mixture import Mixture
from rdsmc_ext._runtime.run import Run
from rdsmc_ext._smc.steps import adapted
from rdsmc_ext._weights import ess, log_mean

_STARTING_POINTS, _DRAWS_FOR_EACH = 4, 32  # a denoiser's chains start by importance resampling
_LEAST_AVERAGED = 16  # states in a denoiser's mean


def annealing(
    run: Run, N: int, T: int, moves: int, scale: float, step: float, resample_below: float
) -> tuple[Tensor, Tensor]:
    """Points and log weights from N(0, scale^2 I), over even temperatures, by MALA with this first step.

    It is AIS if `resample_below` is 0, and otherwise SMC with that threshold on the relative ESS.
    """
    start = Mixture.of(run.zeros(1, run.dim), run.zeros(1, run.dim) + scale**2, run.zeros(1) + 1)
    label = torch.zeros(N, dtype=torch.long, device=run.device)
    proposal = start.inner_proposal(label)
    outcome = run.kernels.ais(proposal, AnnealingPath(beta_to=0))
    # With a step for each coordinate, the kernel makes plain MALA moves.
    leapfrog, log_weights = run.zeros(run.dim) + math.sqrt(2 * step) / scale, run.zeros(N)
    for level in range(1, T + 1):
        z, log_weights = outcome.pick, log_weights + outcome.pick_log_h / T
        if ess(log_weights) < resample_below * N:
            z, log_weights = (
                z[run.kernels.resample(log_weights, N)],
                log_mean(log_weights).expand(N),
            )
        outcome = run.kernels.hmc(proposal, z, Moves(leapfrog), moves, beta=level / T)
        leapfrog = adapted(leapfrog, outcome.acceptance)
    return start.from_standard(label, outcome.pick), log_weights


class _Denoiser:
    """The mean of target(x) N(x; centre, spread^2), from the second halves of MALA chains."""

    def __init__(self, run: Run, chains: int, moves: int, persistent: bool) -> None:
        self._run, self._chains, self._moves, self._persistent = run, chains, moves, persistent
        self._x: Tensor | None = None
        self._step = run.zeros() + 0.1

    def _starts(self, centre: Tensor, spread: float) -> Tensor:
        centres = centre.repeat_interleave(_STARTING_POINTS, 0)
        proposal = InnerProposal(len(centres), centres, spread)
        e = self._run.kernels.ais(proposal, chains=_DRAWS_FOR_EACH).pick.view(
            len(centre), _STARTING_POINTS, -1
        )
        return e[:, torch.arange(self._chains) % _STARTING_POINTS].flatten(0, 1)

    def __call__(self, centre: Tensor, spread: float) -> Tensor:
        centres = centre.to(self._run.density.dtype).repeat_interleave(self._chains, 0)
        if self._x is None or not self._persistent:
            e = self._starts(centre, spread)
        else:
            e = (self._x - centres) / spread
        kept = -(-_LEAST_AVERAGED // self._chains)
        thin = max(1, self._moves // (2 * kept)) if kept > 1 else 0
        proposal = InnerProposal(len(e), centres, spread)
        moves = Moves(self._step / spread)
        outcome = self._run.kernels.hmc(proposal, e, moves, self._moves, thin=thin)
        self._x = centres + spread * outcome.pick
        self._step = adapted(self._step, outcome.acceptance)
        states = outcome.trace(self._moves // thin)[1][:, -kept:] if thin else outcome.pick
        return centre + spread * states.reshape(len(centre), -1, centre.shape[1]).mean(1)


def rdmc(run: Run, N: int, T: int, chains: int, moves: int, signal: float) -> Tensor:
    """Reverse diffusion Monte Carlo (Huang et al.), from the time at which exp(-t) = `signal`."""
    denoise, end = _Denoiser(run, chains, moves, persistent=False), -math.log(signal)

    def score(y: Tensor, time: float) -> Tensor:
        alpha, variance = math.exp(-time), -math.expm1(-2 * time)
        return (alpha * denoise(y / alpha, math.sqrt(variance) / alpha) - y) / variance

    step = (1 - signal**2) / 2
    y = math.sqrt(2 * step) * run.random.normal(N, run.dim)
    for _ in range(16):
        y = y + step * score(y, end) + math.sqrt(2 * step) * run.random.normal(*y.shape)
        step *= 0.85  # unadjusted Langevin inflates the variance by about half its step
    for k in range(T):
        drift = y + 2 * score(y, end * (1 - k / T))
        y = y + drift * end / T + math.sqrt(2 * end / T) * run.random.normal(*y.shape)
    return y


def slips(
    run: Run, N: int, T: int, chains: int, moves: int, scale: float, start: float, end: float
) -> Tensor:
    """Stochastic localisation (Grenioux et al.) of Y_t = t X + scale W_t, on a log-SNR grid."""
    denoiser = _Denoiser(run, chains, moves, persistent=True)

    def denoise(y: Tensor, time: float) -> Tensor:
        return denoiser(y / time, scale / math.sqrt(time))

    deviation = scale * math.sqrt(start)
    y = deviation * run.random.normal(N, run.dim)
    for _ in range(20):  # Langevin, with a step of half the variance
        y = y + (start * denoise(y, start) - y) / 2 + deviation * run.random.normal(*y.shape)
    times = np.geomspace(start, end, T + 1)
    for time, gap in zip(times, np.diff(times), strict=False):
        y = y + gap * denoise(y, time) + scale * math.sqrt(gap) * run.random.normal(*y.shape)
    return denoise(y, end)


def sms(
    run: Run, N: int, T: int, draws: int, moves: int, scale: float, step: float, friction: float
) -> Tensor:
    """Multimeasurement sampling (Saremi et al.): T noisy copies in turn, by underdamped Langevin.

    The step is in units of the noise's `scale`, and the friction is that of one step.
    """

    def denoise(total: Tensor, seen: int) -> Tensor:
        spread = scale / math.sqrt(seen)
        proposal = InnerProposal(N, total / seen, spread)
        return total / seen + spread * run.kernels.ais(proposal, chains=draws).mean_draw

    total = estimate = run.zeros(N, run.dim)
    keep = math.exp(-friction)
    for seen in range(1, T + 1):
        y, velocity = (
            estimate + scale * run.random.normal(N, run.dim),
            run.random.normal(N, run.dim),
        )
        for noise in math.sqrt(1 - keep**2) * run.random.normal(moves, N, run.dim):
            y = y + scale * step / 2 * velocity
            kick = (denoise(total + y, seen) - y) * (step / 2 / scale)
            velocity = keep * (velocity + kick) + noise + kick
            y = y + scale * step / 2 * velocity
        total = total + y
        estimate = denoise(total, seen)
    return estimate
