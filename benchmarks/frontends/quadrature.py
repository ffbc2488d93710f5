"""Evidences of small models, from closed forms and the midpoint rule."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats


def log_integral(log_density: Callable[[Any], Any], ends: tuple[float, float]) -> float:
    edges, step = np.linspace(*ends, 4001, retstep=True)
    with np.errstate(all="ignore"):
        return float(special.logsumexp(log_density(edges[1:] - step / 2)) + np.log(step))


def common_mean(y: Any, scale: float, noise: Any = 1.0) -> float:
    """The evidence of y ~ N(mu, noise), with mu ~ N(0, scale)."""
    covariance = np.diag(np.ones(len(y)) * noise**2) + scale**2
    return float(stats.multivariate_normal(cov=covariance).logpdf(y))


def grouped_rows(random: np.random.Generator) -> np.ndarray:
    groups = random.integers(8, 15)
    return random.normal(random.normal(random.uniform(-20, 20), 2, (groups, 1)), 1, (groups, 4))


def group_evidence(y: np.ndarray, log_prior: Callable[[Any], Any], power: float) -> float:
    """For rows N(mean, 1) with group means N(mu, sd), mu ~ N(0, 1000), and a prior on sd^power."""
    groups, size = y.shape
    means = y.mean(1)
    within = stats.norm.logpdf(y, means[:, None]).sum() + groups * np.log(2 * np.pi / size) / 2

    def log_joint(log_sd: Any) -> Any:
        spread = np.sqrt(np.exp(2 * log_sd) + 1 / size)
        around = stats.norm.logpdf(means, means.mean(), spread[:, None]).sum(1)
        overall = stats.norm.logpdf(means.mean(), 0, np.hypot(1000, spread / groups**0.5))
        between = around + overall + np.log(2 * np.pi * spread**2 / groups) / 2
        return between + log_prior(np.exp(power * log_sd)) + np.log(abs(power)) + power * log_sd

    return float(within) + log_integral(log_joint, (-8, 8))
