"""Seeded generators of targets with walls, steps and necks, each with its true log Z."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as D

from .hard_targets import normal
from .mixtures import Generator, Model


def sorted_by_a_wall(
    random: Generator, dim: int | None = None
) -> tuple[Callable[[Tensor], Tensor], int, float]:
    """A round Gaussian that has no mass unless its coordinates increase. Also its dimension and log Z."""
    dim = dim or int(random.integers(6, 13))
    mean = torch.tensor(random.uniform(-2, 2)).float()
    log_scale = torch.tensor(random.uniform(-1, 1)).float()

    def target(x: Tensor) -> Tensor:
        return torch.where((x.diff() > 0).all(1), normal(x, mean, log_scale), -math.inf)

    return target, dim, -math.lgamma(dim + 1)


def step_changes(random: Generator, rows: int = 200) -> Model:
    """A level that jumps at two unknown times. The gradient in those times is zero."""
    times = np.sort(random.uniform(0, 1, rows))
    jumps = random.choice([-1, 1], 2) * random.uniform(1, 2.5, 2)
    y = random.normal(size=rows) + (times[:, None] > random.uniform([0.2, 0.6], [0.4, 0.8])) @ jumps
    t, seen = torch.tensor(times).float(), torch.tensor(y).float()

    def likelihood(when: Tensor, level: Tensor) -> Tensor:
        mean = level[0] + level[1] * (t > when[0]) + level[2] * (t > when[1])
        return D.Normal(mean, 1.0).log_prob(seen)

    # Between two rows nothing changes, and given the times the levels integrate out.
    after = np.arange(rows, -1, -1.0)
    sums = np.append(y[::-1].cumsum()[::-1], 0)
    first, second = np.meshgrid(np.arange(rows + 1), np.arange(rows + 1))
    starts = np.stack([0 * first, first, second], 2)
    precision = after[np.maximum(starts[..., None], starts[..., None, :])] + np.eye(3) / 9
    fitted = (np.linalg.solve(precision, sums[starts][..., None])[..., 0] * sums[starts]).sum(2)
    terms = (fitted - np.linalg.slogdet(9 * precision)[1]) / 2 + stats.norm.logpdf(y).sum()
    gaps = np.diff(times, prepend=0, append=1)
    prior = {"when": D.Uniform(torch.zeros(2), 1.0), "level": D.Normal(torch.zeros(3), 3.0)}
    return Model(likelihood, prior, float(special.logsumexp(terms, b=np.outer(gaps, gaps))))


def centred_horseshoe(random: Generator, count: int = 5) -> Model:
    """Each effect has a neck of its own."""
    y = random.normal(size=count) + np.pad(random.uniform(3, 5, 4), (0, count - 4))
    log_scale = np.linspace(-25, 20, 9001)
    terms = stats.halfcauchy.logpdf(np.exp(log_scale)) + log_scale
    terms = terms + stats.norm.logpdf(y[:, None], 0, np.hypot(1, 0.1 * np.exp(log_scale)))
    prior = {
        "scale": D.HalfCauchy(torch.ones(count)),
        "theta": lambda scale: D.Normal(0.0, 0.1 * scale),
    }
    seen = torch.tensor(y).float()
    log_z = float((special.logsumexp(terms, 1) + math.log(0.005)).sum())
    return Model(lambda theta, scale: D.Normal(theta, 1.0).log_prob(seen), prior, log_z)
