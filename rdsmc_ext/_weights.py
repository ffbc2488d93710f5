"""Arithmetic on log weights: resampling, the effective sample size, errors and tails."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

Tensor = torch.Tensor


def on_host(*vectors: Tensor) -> list[Any]:
    """Copies vectors to NumPy arrays of float64 or of integers, with only one wait on a GPU."""
    parts = torch.cat([vector.double() for vector in vectors]).cpu().split([*map(len, vectors)])
    return [
        (p if v.is_floating_point() else p.long()).numpy()
        for p, v in zip(parts, vectors, strict=True)
    ]


def log_mean(log_weights: Tensor) -> Tensor:
    return log_weights.logsumexp(-1) - math.log(log_weights.shape[-1])


def normalised(log_weights: Tensor) -> Tensor:
    """Normalised weights, or zeros if all are zero."""
    return log_weights.softmax(-1).nan_to_num(0)


def ess(log_weights: Tensor) -> Tensor:
    """The effective sample size of Kong, Liu and Wong (1994)."""
    return (1 / normalised(log_weights).square().sum(-1)).nan_to_num(posinf=0)


def largest_with(enough: Callable[[float], Any], least: float, steps: int = 20) -> float:
    """The largest temperature up to 1, or rise in it, that leaves enough, by bisection of its log."""
    if enough(1.0):
        return 1.0
    low = math.log(max(least, 1e-300))
    high = 0.0
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(math.exp(middle)) else (low, middle)
    return math.exp(low)


def systematic(log_weights: Tensor, draws: int, uniform: float) -> Tensor:
    """Systematic resampling in plain torch. csrc/kernels/resample.h is the kernel for it."""
    grid = torch.arange(draws, dtype=torch.float64, device=log_weights.device)
    return invert(log_weights, (grid + uniform) / draws)


def invert(log_weights: Tensor, uniforms: Tensor) -> Tensor:
    """The index at each quantile in [0, 1), along the last axis. It never has zero weight."""
    running = normalised(log_weights.double()).cumsum(-1)
    total = running[..., -1:]
    places = torch.minimum(uniforms * total, total * (1 - 2**-52))
    return torch.searchsorted(running, places, right=True).clamp(max=running.shape[-1] - 1)


def standard_error(
    log_weights: Tensor, ancestors: Tensor, scheme: str | None, resamplings: int = 0
) -> float:
    """The standard error of log Z, from how the final weight is spread over the first generation.

    This is the estimator of Chan and Lai (2013) and of Lee and Whiteley (2018).

    Neighbouring ancestors come from the same stratum of the reference, so their differences leave
    out the variance that stratifying removed. Multinomial resampling adds one unit of spread each
    time that is no error of Z.
    """
    count = len(log_weights)
    if count < 2:
        return math.inf
    families, weights = on_host(ancestors, normalised(log_weights))
    totals = np.bincount(families, weights, count)
    variance = float(np.square(totals - np.roll(totals, 1)).sum()) / 2
    if scheme == "multinomial":
        variance = max(variance - resamplings / count, variance / (1 + resamplings))
    return math.sqrt(variance)


def tail_index(log_weights: Tensor) -> float:
    """The Pareto shape of the largest weights, by Zhang and Stephens' (2009) estimator.

    Above 0.5 the weights have no variance, and above 0.7 their mean converges uselessly slowly
    (Vehtari, Simpson, Gelman, Yao and Gabry 2024, whose size of the tail this takes).
    """
    size = int(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if size < 5:
        return math.inf
    top = log_weights.topk(size + 1).values.flip(0).cpu()
    excess = (top[1:] - top[-1]).exp() - (top[0] - top[-1]).exp()
    if not (quartile := float(excess[size // 4])) > 0:
        return 0.0 if top[-1] - top[size // 4] < 1 else math.inf
    points = 30 + int(math.sqrt(size))
    ladder = torch.arange(points, dtype=torch.float64, device=top.device) + 0.5
    thetas = 1 / excess[-1] + (1 - (points / ladder).sqrt()) / (3 * quartile)
    shapes = (-thetas[:, None] * excess).log1p().mean(1)
    likelihood = (size * ((-thetas / shapes).log() - shapes - 1)).nan_to_num(-math.inf)
    return float((-(likelihood.softmax(0) @ thetas) * excess).log1p().mean())


def lifted_from_underflow(log_terms: Tensor, dim: int) -> Tensor:
    """Raises terms that are too far below the largest to count. Torch's exp is many times slower on
    those.
    """
    return log_terms.clamp(min=log_terms.detach().amax(dim, keepdim=True) - 80)


def mean_and_sd(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each column, under normalised weights."""
    mean = weights @ x
    return mean, (weights @ (x - mean).square()).sqrt()
