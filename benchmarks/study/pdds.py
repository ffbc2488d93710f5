"""The Particle Denoising Diffusion Sampler (Phillips et al. 2024), which trains a small potential."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

import rdsmc_ext

from ..targets.standard import LOG_2PI, Case

_RESAMPLE_BELOW = 0.3
_BATCH, _LARGEST_GRADIENT = 300, 1e3


def _mean_field(case: Case) -> tuple[Tensor, Tensor]:
    mean, log_scale = (torch.zeros(case.dim, requires_grad=True) for _ in range(2))
    optimiser = torch.optim.Adam([mean, log_scale], 0.03)
    for _ in range(400):
        optimiser.zero_grad()
        x = mean + log_scale.exp() * torch.randn(128, case.dim)
        (-case.target(x).mean() - log_scale.sum()).backward()
        optimiser.step()
    return mean.detach(), log_scale.detach().exp()


class _Potential(nn.Module):
    """log g at noise level l, which is exact at l = 0."""

    def __init__(self, log_g0: Callable[[Tensor], Tensor], dim: int) -> None:
        super().__init__()
        self.log_g0 = log_g0
        self.blend = nn.Sequential(nn.Linear(16, 32), nn.GELU(), nn.Linear(32, 1))
        last = nn.Linear(64, dim)
        self.net = nn.Sequential(
            nn.Linear(16 + dim, 64), nn.GELU(), nn.Linear(64, 64), nn.GELU(), last
        )
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(self, level: Tensor, x: Tensor) -> Tensor:
        angles = level.sqrt() * torch.arange(1, 9) * (math.pi / 2)
        time = torch.cat([angles.sin(), angles.cos() - 1], 1)
        share = (self.blend(time) - self.blend(0 * time))[:, 0]
        learned = (self.net(torch.cat([time, x], 1)) * x).sum(1)
        return share * learned + (1 - share) * self.log_g0((1 - level).sqrt() * x)


def _with_slope(
    function: Callable[[Tensor], Tensor], x: Tensor, train: bool = False
) -> tuple[Tensor, Tensor]:
    value = function(x := x.detach().requires_grad_())
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=train)
    return value.detach(), slope.nan_to_num(0, 0, 0).clamp(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)


def _smc(potential: _Potential, dim: int, count: int, steps: int) -> tuple[Tensor, Tensor]:
    """Particles, and log weights whose mean exponential is unbiased for Z."""
    levels = (
        (torch.linspace(1, 0, steps + 1) * math.pi / 2).sin().square().clamp(max=0.9999).tolist()
    )

    def at(level: float, x: Tensor) -> tuple[Tensor, Tensor]:
        return _with_slope(lambda x: potential(torch.full((count, 1), level), x), x)

    x, path = torch.randn(count, dim), torch.zeros(count, dtype=torch.float64)
    log_g, slope = at(levels[0], x)
    for before, after in itertools.pairwise(levels):
        log_weights = (path + log_g).nan_to_num(-math.inf, -math.inf, -math.inf)
        if 1 / log_weights.softmax(0).square().sum() < _RESAMPLE_BELOW * count:
            rows = rdsmc_ext.resample(log_weights)
            x, slope = x[rows], slope[rows]
            path = log_weights.logsumexp(0) - math.log(count) - log_g[rows].double()
        h, noise = 1 - (1 - before) / (1 - after), torch.randn(count, dim)
        push = math.sqrt(h) * slope
        x = math.sqrt(1 - h) * x + math.sqrt(h) * (push + noise)
        path = path - (push * (push / 2 + noise)).sum(1)
        log_g, slope = at(after, x)
    return x, (path + log_g).nan_to_num(-math.inf, -math.inf, -math.inf)


def pdds(
    case: Case, count: int, steps: int, training: int, seed: int
) -> tuple[Tensor, Tensor, float]:
    """Samples, their weights and log Z, after two rounds that share `training` steps of Adam."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(seed)
        mean, scale = _mean_field(case)

        def log_g0(x: Tensor) -> Tensor:
            return (
                case.target(mean + scale * x)
                + scale.log().sum()
                + (x.square() + LOG_2PI).sum(1) / 2
            )

        potential = _Potential(log_g0, case.dim)
        optimiser = torch.optim.Adam(potential.parameters(), 2e-3)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, training)
        for _ in range(2):
            x, log_weights = _smc(potential, case.dim, 2000, steps)
            clean = x[rdsmc_ext.resample(log_weights)]
            slopes = _with_slope(log_g0, clean)[1]
            for _ in range(training // 2):
                rows = torch.randint(len(clean), (_BATCH,))
                level = (torch.rand(_BATCH, 1) * math.pi / 2).sin().square().clamp(max=0.9999)
                noised = (1 - level).sqrt() * clean[rows] + level.sqrt() * torch.randn(
                    _BATCH, case.dim
                )
                guess = _with_slope(functools.partial(potential, level), noised, train=True)[1]
                optimiser.zero_grad()
                (guess - (1 - level).sqrt() * slopes[rows]).square().mean().backward()
                nn.utils.clip_grad_norm_(potential.parameters(), 1.0)
                optimiser.step()
                decay.step()
        x, log_weights = _smc(potential, case.dim, count, steps)
    return (
        mean + scale * x,
        log_weights.softmax(0),
        float(log_weights.logsumexp(0)) - math.log(count),
    )
