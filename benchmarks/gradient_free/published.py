"""NumPy likelihoods from other samplers' papers, and kinds that trouble them. All take batches."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

import rdsmc_ext

Array = np.ndarray


@dataclass(frozen=True)
class Problem:
    log_likelihood: Callable[[Array], Array]  # of points (B, d) of the unit cube
    dim: int
    log_z: float
    periodic: tuple[int, ...] = ()


def _normal(x: Array, mean: Any = 0.0, scale: Any = 1.0) -> Array:
    return -(((x - mean) / scale) ** 2) / 2 - np.log(scale * math.sqrt(2 * math.pi))


def log_gamma(_: np.random.Generator, dim: int = 30) -> Problem:
    """As in Lange (2023)."""

    def log_likelihood(x: Array) -> Array:
        low, high, half = 30 * x - 10, 30 * x - 20, dim // 2 + 1
        skewed = [z - np.exp(z) for z in (low[:, 0], high)]
        first = np.logaddexp(skewed[0], skewed[1][:, 0])
        second = np.logaddexp(_normal(low[:, 1]), _normal(high[:, 1]))
        rest = skewed[1][:, 2 : half + 1].sum(1) + _normal(high[:, half + 1 :]).sum(1)
        return first + second + rest + dim * math.log(30) - math.log(4)

    return Problem(log_likelihood, dim, 0.0)


def funnel(_: np.random.Generator, dim: int = 20) -> Problem:
    """As in Lange (2023)."""
    rest = stats.multivariate_normal(np.zeros(dim - 1), 0.05 * np.eye(dim - 1) + 0.95)

    def log_likelihood(x: Array) -> Array:
        v, y = 20 * x[:, 0] - 10, 20 * x[:, 1:] - 10
        given = rest.logpdf(y * np.exp(-v / 2)[:, None]) - (dim - 1) * v / 2
        return _normal(v) + given + dim * math.log(20)

    return Problem(log_likelihood, dim, 0.0)


def sinusoid(random: np.random.Generator) -> Problem:
    """Its two amplitudes integrate out in closed form."""
    times = random.uniform(0, 100, 30)
    y = np.sin(2 * math.pi * 0.37 * times) + random.normal(0, 0.7, 30)

    def waves(frequency: Array) -> Array:
        phase = 2 * math.pi * frequency[:, None] * times
        return np.stack([np.sin(phase), np.cos(phase)], 1)

    def log_likelihood(x: Array) -> Array:
        return _normal(y, (special.ndtri(x[:, None, 1:]) @ waves(2 * x[:, 0]))[:, 0], 0.7).sum(1)

    design = waves(np.linspace(0, 2, 40_001)) / 0.7
    precision, pull = design @ design.mT + np.eye(2), design @ y / 0.7
    gain = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1)
    each = (gain - np.linalg.slogdet(precision)[1]) / 2 + _normal(y, 0, 0.7).sum()
    return Problem(log_likelihood, 3, special.logsumexp(each) - math.log(len(each)))


def sheet(random: np.random.Generator) -> Problem:
    """A product of four parameters is measured sharply."""
    seen = random.uniform(0.03, 0.08)
    return Problem(
        lambda x: _normal(x.prod(1), seen, 1e-4), 4, math.log(-(math.log(seen) ** 3) / 6)
    )


def unequal(random: np.random.Generator, dim: int = 6) -> Problem:
    """Two modes of equal mass, of which one is far narrower."""
    wide = 0.5 + 0.2 * random.choice([-1, 1], dim)

    def log_likelihood(x: Array) -> Array:
        return np.logaddexp(_normal(x, wide, 0.05).sum(1), _normal(x, 1 - wide, 0.015).sum(1))

    return Problem(log_likelihood, dim, math.log(2))


def scattered(random: np.random.Generator, dim: int = 12) -> Problem:
    """Four modes in random places. The heaviest is the narrowest, so few draws fall in its basin."""
    centres, widths = random.uniform(0.2, 0.8, (4, dim)), np.array([0.02, 0.025, 0.03, 0.025])

    def log_likelihood(x: Array) -> Array:
        each = _normal(x[:, None], centres, widths[:, None]).sum(2)
        return special.logsumexp(each + np.log([0.4, 0.3, 0.2, 0.1]), 1)

    return Problem(log_likelihood, dim, 0.0)


def groups(random: np.random.Generator, dim: int = 16) -> Problem:
    """A centred hierarchy whose scale may be near zero, so that much of the mass lies down a neck."""
    y, log_scales = random.normal(0, 1.3, dim - 2), np.linspace(-4, 2, 1201)[1::2]

    def log_likelihood(x: Array) -> Array:
        mean, scale, own = (
            3 * special.ndtri(x[:, :1]),
            np.exp(6 * x[:, 1:2] - 4),
            20 * x[:, 2:] - 10,
        )
        return (_normal(own, mean, scale) + _normal(y, own) + math.log(20)).sum(1)

    covariances = (9 + np.eye(len(y)) * (1 + math.exp(2 * each)) for each in log_scales)
    each = [stats.multivariate_normal.logpdf(y, None, covariance) for covariance in covariances]
    return Problem(log_likelihood, dim, special.logsumexp(each) - math.log(len(each)))


def planet(folder: Path) -> Problem:
    """One Keplerian orbit under correlated noise (EPRV3, Nelson et al. 2020)."""
    day, velocity, error = np.loadtxt(folder / "eprv3" / "rvs_0001.txt").T
    lag = day[:, None] - day
    noise = 3 * np.exp(-2 * np.sin(math.pi * lag / 20) ** 2 - lag**2 / 5000) + np.diag(error**2)
    variances, axes = np.linalg.eigh(noise)

    def log_likelihood(x: Array) -> Array:
        u = x.T[..., None]
        period, height, jitter = 1.25 * 8000 ** u[0], 1000 ** u[1] - 1, 100 ** u[6] - 1
        e = 0.2 * np.sqrt(-2 * np.log1p(u[2] * math.expm1(-12.5)))
        turn, mean = 2 * math.pi * u[3], 2 * math.pi * (day / period + u[4])
        anomaly = mean + e * np.sin(mean)
        for _ in range(6):
            anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
        angle = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2))
        model = height * (np.cos(angle + turn) + e * np.cos(turn)) + 2000 * u[5] - 1000
        return _normal((velocity - model) @ axes, 0, np.sqrt(variances + jitter**2)).sum(1)

    return Problem(log_likelihood, 7, -445.96, (3, 4))


def problems(folder: Path | None) -> dict[str, Callable[[np.random.Generator], Problem]]:
    found: dict[str, Any] = {"LogGamma 30": log_gamma, "Funnel 20": funnel, "Sinusoid": sinusoid}
    found |= {"Sheet": sheet, "Unequal": unequal, "Modes 12": scattered, "Groups 16": groups}
    return found | ({"Planet": lambda _: planet(folder)} if folder else {})


def solve(problem: Problem, seed: int, **options: Any) -> rdsmc_ext.Result:
    target = rdsmc_ext.from_numpy(
        problem.log_likelihood,
        lambda u: u,
        dim=problem.dim,
        vectorized=True,
        periodic=problem.periodic,
    )
    return rdsmc_ext.sample(target, seed=seed, **options)
