"""Seeded generators of models with hundreds of latent values, each with its true log Z.

Given its scales, each is Gaussian. So the truth is a sum over a grid of them.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from .hard_targets import normal
from .standard import Case

Generator = np.random.Generator

_LOG_SCALES, _SPACING = np.linspace(-7, 4, 551, retstep=True)
_VARIANCES = np.exp(2 * _LOG_SCALES)
_LOG_PRIOR = stats.norm.logpdf(_LOG_SCALES) + math.log(_SPACING)


def many_scales(random: Generator, groups: int = 12, each: int = 20) -> Case:
    """Non-centred effects whose products with their scales the data pin.

    The scales are more than a map takes, and each has a long curved ridge, down which chains straggle.
    """
    noise = random.uniform(0.1, 0.2)
    y = random.normal(0, np.hypot(noise, random.uniform(0.15, 0.4, (groups, 1))), (groups, each))
    seen = torch.tensor(y, dtype=torch.float32)

    def density(x: Tensor) -> Tensor:
        effects = x[:groups, None].exp() * x[groups:].view(groups, each)
        return normal(x) + normal(seen, effects, math.log(noise)).sum()

    spreads = np.hypot(noise, np.exp(_LOG_SCALES))[:, None, None]
    terms = stats.norm.logpdf(y, 0, spreads).sum(2) + _LOG_PRIOR[:, None]
    return Case(density, groups * (each + 1), float(special.logsumexp(terms, 0).sum()))


def _log_likelihoods(y: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of independent values y, for each row of variances."""
    return stats.norm.logpdf(y, 0, np.sqrt(variances)).sum(1)


def smooth_series(random: Generator, length: int = 150) -> Case:
    """A random walk under unknown noise, whose scale hardly changes the curvature in any one level."""
    y = random.normal(0, random.uniform(0.15, 0.4), length).cumsum() + random.normal(size=length)
    seen = torch.tensor(y, dtype=torch.float32)

    def density(x: Tensor) -> Tensor:
        levels = x[2:]
        steps = torch.cat([levels[:1], levels.diff()])
        return normal(x[:2]) + normal(steps, 0.0, x[:1]) + normal(seen, levels, x[1:2])

    differences = np.eye(length) - np.eye(length, k=-1)
    values, axes = np.linalg.eigh(differences.T @ differences)
    signal = _VARIANCES[:, None] / values
    terms = np.stack([_log_likelihoods(y @ axes, signal + noise) for noise in _VARIANCES])
    log_z = float(special.logsumexp(terms + _LOG_PRIOR + _LOG_PRIOR[:, None]))
    return Case(density, length + 2, log_z)


def intrinsic_series(random: Generator, length: int = 1100) -> Case:
    """A random walk that only a soft constraint on its sum holds in place, as an intrinsic field is."""
    walk = random.normal(0, random.uniform(0.2, 0.5), length).cumsum()
    y = walk - walk.mean() + random.normal(size=length)
    seen = torch.tensor(y)

    def density(x: Tensor) -> Tensor:
        levels = x[1:]
        prior = normal(levels.diff(), 0.0, x[:1]) + normal(levels.sum()[None]) + math.log(length)
        return normal(x[:1]) + prior + normal(seen - levels)

    differences = np.diff(np.eye(length), axis=0)
    values, axes = np.linalg.eigh(differences.T @ differences)
    # The first axis is the constant one, along which the sum has a standard normal prior.
    signal = np.insert(_VARIANCES[:, None] / values[1:], 0, 1 / length, axis=1)
    terms = _log_likelihoods(y @ axes, signal + 1)
    return Case(density, length + 1, float(special.logsumexp(terms + _LOG_PRIOR)))


def field_and_noise(random: Generator, side: int = 24) -> Case:
    """An intrinsic field on a grid and independent effects, both non-centred, as in disease mapping.

    So many cells pin the two scales, and a soft constraint holds the field's sum.
    """
    cells = side * side
    differences = np.diff(np.eye(side), axis=0)
    along = differences.T @ differences
    precision = np.kron(along, np.eye(side)) + np.kron(np.eye(side), along) + 1
    values, axes = np.linalg.eigh(precision)
    smooth, rough, error = random.uniform([0.8, 0.5, 0.4], [1.4, 0.9, 1.0]).tolist()
    y = axes @ random.normal(0, np.sqrt(smooth**2 / values + rough**2 + error**2))
    seen = torch.tensor(y)
    constant = float(np.log(values / (2 * math.pi)).sum() / 2)

    def density(x: Tensor) -> Tensor:
        field, effects = x[2:].view(2, cells)
        squares = sum(field.view(side, side).diff(dim=axis).square().sum() for axis in (0, 1))
        prior = constant - (squares + field.sum().square()) / 2 + normal(effects) + normal(x[:2])
        return prior + normal(seen, x[0].exp() * field + x[1].exp() * effects, math.log(error))

    signal = _VARIANCES[:, None] / values + error**2
    terms = np.stack([_log_likelihoods(y @ axes, signal + noise) for noise in _VARIANCES])
    log_z = float(special.logsumexp(terms + _LOG_PRIOR + _LOG_PRIOR[:, None]))
    return Case(density, 2 * cells + 2, log_z)
