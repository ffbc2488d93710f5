"""The Twisted Diffusion Sampler (Wu et al. 2023) beside RDSMC, on one posterior with a known answer.

The prior is a Gaussian mixture, whose score is exact, and the likelihood observes one coordinate.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch import distributions as D

import rdsmc_ext
from rdsmc_ext import RDSMC

from ..common import parser, rms, table, timed
from . import metrics

MEANS = torch.tensor([[-2.0, -2.0], [0.0, 2.0], [2.0, -1.0]])
WEIGHTS, SPREAD = torch.tensor([0.5, 0.3, 0.2]), 0.5
SEEN, NOISE = 1.0, 0.7
# The twist allows for the spread of x_0 given x_t, as under a Gaussian prior of this variance.
_PRIOR_VARIANCE = float(WEIGHTS @ MEANS[:, 0] ** 2 - (WEIGHTS @ MEANS[:, 0]) ** 2) + SPREAD**2

_TERMS = (
    WEIGHTS * D.Normal(MEANS[:, 0], math.hypot(SPREAD, NOISE)).log_prob(torch.tensor(SEEN)).exp()
)
LOG_Z, SHARES = math.log(_TERMS.sum()), _TERMS / _TERMS.sum()


def _log_terms(x: Tensor, alpha: float = 1.0) -> tuple[Tensor, float]:
    variance = (alpha * SPREAD) ** 2 + 1 - alpha**2
    squares = (x[:, None] - alpha * MEANS).square().sum(2)
    return WEIGHTS.log() - squares / (2 * variance) - math.log(2 * math.pi * variance), variance


def log_likelihood(x: Tensor, doubt: float = 0.0) -> Tensor:
    variance = NOISE**2 + doubt
    return -((x[:, 0] - SEEN) ** 2 / variance + math.log(2 * math.pi * variance)) / 2


def posterior(x: Tensor) -> Tensor:
    return _log_terms(x)[0].logsumexp(1) + log_likelihood(x)


def _guidance(x: Tensor, alpha: float) -> tuple[Tensor, Tensor, Tensor]:
    """The prior's score, the twist at Tweedie's estimate of x_0, and the twist's gradient."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        terms, variance = _log_terms(x, alpha)
        score = (alpha * terms.softmax(1) @ MEANS - x) / variance
        doubt = _PRIOR_VARIANCE * (1 - alpha**2) / (_PRIOR_VARIANCE * alpha**2 + 1 - alpha**2)
        twist = log_likelihood((x + (1 - alpha**2) * score) / alpha, doubt)
        return score.detach(), twist.detach().double(), torch.autograd.grad(twist.sum(), x)[0]


def tds(count: int, steps: int, seed: int) -> tuple[Tensor, Tensor, float]:
    """Samples, their weights and log Z. The discretised prior leaves a bias of order 1 / steps."""
    source = torch.Generator().manual_seed(seed)
    alphas = (-5 * torch.linspace(1, 0, steps + 1, dtype=torch.float64) ** 2).exp().tolist()
    x, path = torch.randn(count, 2, generator=source), torch.zeros(count, dtype=torch.float64)
    score, twist, slope = _guidance(x, alphas[0])
    for step in range(steps):
        if 1 / (path + twist).softmax(0).square().sum() < count / 2:
            rows = rdsmc_ext.resample(path + twist, seed=seed * steps + step)
            path = (path + twist).logsumexp(0) - math.log(count) - twist[rows]
            x, score, slope = x[rows], score[rows], slope[rows]
        keep = alphas[step] / alphas[step + 1]
        spread, noise = math.sqrt(1 - keep**2), torch.randn(count, 2, generator=source)
        push = spread * slope
        x = (x + spread**2 * score) / keep + spread * (push + noise)
        path = path - (push * (push / 2 + noise)).sum(1)
        score, twist, slope = _guidance(x, alphas[step + 1])
    return x, (path + twist).softmax(0), float((path + twist).logsumexp(0)) - math.log(count)


def main() -> None:
    options = parser(__doc__, seeds=5).parse_args()
    seeds = options.seeds
    target = rdsmc_ext.compile_target(posterior, 2)

    def ours(method: RDSMC | None, seed: int) -> tuple[Tensor, Tensor, float]:
        result = rdsmc_ext.sample(target, method=method, seed=seed)
        return result.samples, result.log_weights.exp(), result.log_z

    samplers = {
        "TDS, T=100": lambda seed: tds(4096, 100, seed),
        "RDSMC.paper(n=10)": lambda seed: ours(RDSMC.paper(n=10, step_size=0.05), seed),
        "Default": lambda seed: ours(None, seed),
    }
    rows = []
    for name, sampler in samplers.items():
        runs, seconds = zip(*(timed(sampler, seed) for seed in range(seeds)), strict=True)
        gaps = torch.cat([metrics.mode_weights(x, w, MEANS) - SHARES for x, w, _ in runs])
        rows.append([name, rms(run[2] - LOG_Z for run in runs), rms(gaps.tolist()), min(seconds)])
    table(["Sampler", "RMSE of log Z", "RMSE of mode weights", "Seconds"], rows)


if __name__ == "__main__":
    main()
