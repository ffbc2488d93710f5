"""Noise schedules and the grids that step through them. Time runs from 0 (the target) to 1."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._settings import RDSMC

_SIGMA_MIN = 0.01


@dataclass(frozen=True)
class Level:
    """x_t = alpha x_0 + sigma noise, under the diffusion dx = f x dt + g dW."""

    time: float
    alpha: float
    sigma: float
    f: float
    g_squared: float

    @property
    def noise(self) -> float:
        return self.sigma / self.alpha


def _rates(settings: RDSMC) -> tuple[float, float]:
    """The VP schedule's first rate, and its rise to the last."""
    first = 0.1 if settings.rate_min is None else settings.rate_min
    return first, (settings.rate_max or 20.0) - first


def _log_growth(noise: float) -> float:
    """The log of the factor by which the VE schedule's variance grows, from its start to this
    noise.
    """
    return math.log1p((noise / _SIGMA_MIN) ** 2)


def _level(settings: RDSMC, time: float) -> Level:
    if settings.sigma_max is not None:
        rate = _log_growth(settings.sigma_max)
        variance = _SIGMA_MIN**2 * math.expm1(rate * time)
        return Level(time, 1.0, math.sqrt(variance), 0.0, rate * (variance + _SIGMA_MIN**2))
    first, slope = _rates(settings)
    rate = first + time * slope
    integral = time * (first + rate) / 2
    return Level(time, math.exp(-integral / 2), math.sqrt(-math.expm1(-integral)), -rate / 2, rate)


def _time_of(settings: RDSMC, noise: float) -> float:
    if settings.sigma_max is not None:
        return _log_growth(noise) / _log_growth(settings.sigma_max)
    first, slope = _rates(settings)
    return (math.sqrt(first**2 + 2 * slope * math.log1p(noise**2)) - first) / slope


def levels(settings: RDSMC, span: tuple[float, float] | None = None) -> list[Level]:
    """Levels 0 to T. A log-SNR grid covers the noises in `span`, by default the schedule's own."""
    assert settings.T is not None
    if isinstance(settings.grid, tuple):
        times = list(settings.grid)
    elif settings.grid == "uniform":
        times = np.linspace(0, 1, settings.T + 1).tolist()
    else:
        noises = np.geomspace(_level(settings, 1).noise, _SIGMA_MIN, settings.T)[::-1]
        noises = np.geomspace(*span, settings.T) if span else noises
        times = [0.0, *(_time_of(settings, noise) for noise in noises)]
    return [_level(settings, time) for time in times]
