"""Large, hierarchical and many-mode densities, centred as their authors write them."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch import distributions as D

from .standard import LOG_2PI, Case, GaussianMixture, many_well


def normal(x: Tensor, mean: Any = 0.0, log_scale: Any = 0.0) -> Tensor:
    """Summed over the last axis."""
    scale = log_scale.exp() if isinstance(log_scale, Tensor) else math.exp(log_scale)
    return (-0.5 * ((x - mean) / scale) ** 2 - log_scale - LOG_2PI / 2).sum(-1)


def _source(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def _quadrature(log_density: Callable[[Tensor, Tensor], Tensor], *ranges: Any) -> float:
    """Over two scalars, each given as (low, high). The second comes as a column."""
    first, second = (torch.linspace(a, b, 241, dtype=torch.float64) for a, b in ranges)
    values = torch.stack([log_density(a[None], second[:, None]) for a in first])
    return float(values.logsumexp((0, 1)) + (first.diff()[0] * second.diff()[0]).log())


def groups(count: int, tau: float) -> Case:
    source = _source(count)
    noise = 0.5 + 1.5 * torch.rand(count, generator=source)
    y = 1 + (tau**2 + noise**2).sqrt() * torch.randn(count, generator=source)

    def prior(mu: Tensor, log_tau: Tensor) -> Tensor:
        return normal(mu, 0, math.log(5)) + normal(log_tau, 0, math.log(1.5))

    def target(x: Tensor) -> Tensor:
        mu, log_tau, theta = x[:, :1], x[:, 1:2], x[:, 2:]
        return prior(mu, log_tau) + normal(theta, mu, log_tau) + normal(y, theta, noise.log())

    def collapsed(mu: Tensor, log_tau: Tensor) -> Tensor:
        return prior(mu, log_tau) + normal(y, mu, ((2 * log_tau).exp() + noise**2).log() / 2)

    reach = 14 / math.sqrt(count)
    scales = (-9, 2) if count < 500 or tau < 1 else (math.log(tau) - reach, math.log(tau) + reach)
    return Case(target, count + 2, _quadrature(collapsed, (1 - reach, 1 + reach), scales))


def poisson(count: int) -> Case:
    source = _source(count)
    y = torch.poisson((0.3 + 0.6 * torch.randn(count, generator=source)).exp(), source)
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(80))
    values, repeats = y.double().unique(return_counts=True)

    def prior(mu: Tensor, log_tau: Tensor) -> Tensor:
        return normal(mu, 0, math.log(2)) + normal(log_tau) - (y + 1).lgamma().sum()

    def target(x: Tensor) -> Tensor:
        mu, log_tau, e = x[:, :1], x[:, 1:2], x[:, 2:]
        return prior(mu, log_tau) + normal(e, mu, log_tau) + (y * e - e.exp()).sum(1)

    def collapsed(mu: Tensor, log_tau: Tensor) -> Tensor:
        e = (mu + log_tau.exp() * nodes)[:, None]
        each = (values[:, None] * e - e.exp() + weights.log() - LOG_2PI / 2).logsumexp(2)
        return prior(mu, log_tau) + each @ repeats.double()

    return Case(target, count + 2, _quadrature(collapsed, (-1, 1.5), (-5, 0.7)))


def funnel(dim: int) -> Case:
    return Case(lambda x: normal(x[:, :1], 0, math.log(3)) + normal(x[:, 1:], 0, x[:, :1] / 2), dim)


def walk(dim: int) -> Case:
    return Case(lambda x: normal(x[:, :1]) + normal(x.diff(), 0.05, math.log(0.1)), dim)


def latent_series(length: int) -> Case:
    """A noisy AR(1) series of unknown innovation and noise scales."""
    source, lags = _source(length), torch.arange(length, dtype=torch.float64)
    spectrum, axes = torch.linalg.eigh(0.9 ** (lags - lags[:, None]).abs() / (1 - 0.9**2))
    turned = (0.09 * spectrum + 0.25).sqrt() * torch.randn(length, generator=source)
    y = (axes @ turned).float()

    def target(x: Tensor) -> Tensor:
        step, noise, f = x[:, :1], x[:, 1:2], x[:, 2:]
        series = normal(f[:, :1], 0, step - math.log(1 - 0.9**2) / 2)
        series = series + normal(f[:, 1:], 0.9 * f[:, :-1], step)
        return normal(step) + normal(noise) + series + normal(y, f, noise)

    def collapsed(step: Tensor, noise: Tensor) -> Tensor:
        variances = (2 * step).exp() * spectrum + (2 * noise).exp()
        return normal(step) + normal(noise) + normal(turned, 0, variances.log() / 2)

    return Case(target, length + 2, _quadrature(collapsed, (-4, 1), (-5, 1)))


def field(dim: int) -> Case:
    def site(x: Tensor) -> Tensor:
        return 0.01 * x - (x**2 - 1) ** 2

    grid = torch.linspace(-4, 4, 801, dtype=torch.float64)
    message, bond = site(grid), -4 * (grid - grid[:, None]) ** 2
    for _ in range(dim - 1):  # the transfer matrix
        message = (message + bond).logsumexp(1) + site(grid)
    log_z = float(message.logsumexp(0)) + dim * math.log(0.01)
    return Case(lambda x: site(x).sum(1) - 4 * (x.diff() ** 2).sum(1), dim, log_z)


def student_modes(dim: int) -> Case:
    centres = 20 * torch.rand(10, dim, generator=_source(dim)) - 10

    def target(x: Tensor) -> Tensor:
        return (-1.5 * (2 + (x[:, None] - centres) ** 2).log()).sum(2).logsumexp(1) - math.log(10)

    return Case(target, dim)


def period(
    count: int = 40,
    spacing: float = 0.251,
    start: float = -190,
    length: float = 3.217,
    amplitude: float = 3,
) -> Case:
    """The period of a sinusoid, as the logit of its place on a log scale, and two amplitudes."""
    i = torch.arange(count, dtype=torch.float64)
    t = spacing * i**2 + start
    y = amplitude * torch.sin(2 * math.pi * t / length + 1) + math.sqrt(2) * torch.cos(i**2)

    def target(x: Tensor) -> Tensor:
        u = x[:, :1]
        phase = 2 * math.pi * t / (0.5 * (math.log(1000) * u.sigmoid()).exp())
        squares = ((y - x[:, 1:2] * phase.cos() - x[:, 2:] * phase.sin()) ** 2).sum(1)
        prior = (F.logsigmoid(u) + F.logsigmoid(-u))[:, 0] + normal(x[:, 1:], 0, math.log(5))
        return prior - squares / 2

    # Given the period, the amplitudes are Gaussian.
    places = (torch.arange(400_000, dtype=torch.float64) + 0.5) / 400_000
    terms = []
    for part in places.split(20_000):
        phase = 2 * math.pi * t / (0.5 * 1000 ** part[:, None])
        design = torch.stack([phase.cos(), phase.sin()], 1)
        precision, pull = design @ design.mT + torch.eye(2) / 25, design @ y
        terms.append(
            ((pull * torch.linalg.solve(precision, pull)).sum(1) - (25 * precision).logdet()) / 2
        )
    return Case(target, 3, float(torch.cat(terms).logsumexp(0) - y @ y / 2) - math.log(len(places)))


def random_period(seed: int) -> Case:
    low, high = torch.tensor([[30, 0.2, -200, 0, 2.2], [44, 0.3, -120, 1.6, 3.2]])
    count, spacing, start, log_length, amplitude = low.lerp(
        high, torch.rand(5, generator=_source(seed))
    ).tolist()
    return period(int(count), spacing, start, math.exp(log_length), amplitude)


def particles(seed: int) -> Case:
    """Improper: a few particles in a plane with a double well between each pair, free to drift."""
    count, rest = 3 + seed % 3, 3 + 2 * float(torch.rand((), generator=_source(seed)))
    first, second = torch.triu_indices(count, count, 1)

    def target(x: Tensor) -> Tensor:
        places = x.view(-1, count, 2)
        gap = (places[:, first] - places[:, second]).norm(dim=2) - rest
        return (4 * gap**2 - 0.9 * gap**4).sum(1)

    return Case(target, 2 * count, math.inf)


def labels() -> Case:
    y = (torch.linspace(-30, 30, 6)[:, None] + torch.linspace(-1.5, 1.5, 10)).flatten()

    def target(x: Tensor) -> Tensor:
        each = (-0.5 * (y[:, None] - x[:, None]) ** 2).logsumexp(2) - math.log(6) - LOG_2PI / 2
        return each.sum(1) + normal(x, 0, math.log(30))

    return Case(target, 6, -212.278)


def _columns(path: Path, *numbers: int) -> tuple[Tensor, ...]:
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=numbers)
    return torch.tensor(table, dtype=torch.float32).unbind(1)


def seeds(folder: Path) -> Case:
    r, n, x1, x2 = _columns(folder / "seeds.csv", 0, 1, 2, 3)
    design = torch.stack([torch.ones_like(r), x1, x2, x1 * x2])

    def target(x: Tensor) -> Tensor:
        log_tau, a, b = x[:, :1], x[:, 1:5], x[:, 5:]
        prior = (D.Gamma(0.01, 0.01).log_prob(log_tau.exp()) + log_tau)[:, 0]
        prior = prior + normal(a, 0, math.log(10)) + normal(b, 0, -log_tau / 2)
        return prior + D.Binomial(n, logits=a @ design + b).log_prob(r).sum(1)

    return Case(target, 26, -73.407)


def brownian(folder: Path) -> Case:
    y = _columns(folder / "brownian.csv", 0, 1)[1]
    seen = y.isfinite().nonzero()[:, 0]

    def target(x: Tensor) -> Tensor:
        path = x[:, 2:]
        steps = normal(F.pad(path, (1, 0)).diff(), 0, x[:, :1])
        return normal(x[:, :2], 0, math.log(2)) + steps + normal(y[seen], path[:, seen], x[:, 1:2])

    return Case(target, 32, 1.18775)


def pines_data(folder: Path) -> tuple[Tensor, Tensor]:
    """The count in each cell, and the prior's covariance."""
    row, column = (
        (40 * side).long().clamp(max=39) for side in _columns(folder / "pines.csv", 1, 2)
    )
    counts = torch.bincount(40 * row + column, minlength=1600).float()
    cells = torch.cartesian_prod(*2 * [torch.arange(40, dtype=torch.float64)])
    return counts, 1.91 * (-torch.cdist(cells, cells) * 33 / 40).exp()


def pines(folder: Path) -> Case:
    counts, covariance = pines_data(folder)
    precision, constant = covariance.inverse().float(), float(covariance.logdet()) / 2

    def target(f: Tensor) -> Tensor:
        offset = f - (math.log(126) - 0.955)
        prior = -0.5 * ((offset @ precision) * offset).sum(1) - constant - 800 * LOG_2PI
        return prior + (counts * f - f.exp() / 1600).sum(1)

    return Case(target, 1600, 501.762, error=0.01)  # by pines_evidence.py


def hard_cases(folder: Path | None) -> dict[str, Callable[[], Case]]:
    """Without a data folder, only those whose data are simulated."""
    centres = 80 * torch.rand(40, 50, generator=_source(50)) - 40
    cases: dict[str, Callable[[], Case]] = {
        "Groups 100": lambda: groups(100, 0.3),
        "Groups 1000": lambda: groups(1000, 1.0),
        "Poisson 200": lambda: poisson(200),
        "Funnel 100": lambda: funnel(100),
        "Series 300": lambda: latent_series(300),
        "Walk 1000": lambda: walk(1000),
        "Skewed 300": lambda: Case(lambda x: (x - x.exp()).sum(1), 300),
        "ManyWell 32": many_well,
        "ManyWell 128": lambda: Case(many_well().target, 128, 4 * many_well().log_z),
        "Field 100": lambda: field(100),
        "Forty modes 50": lambda: Case(GaussianMixture(centres, torch.ones(40) / 40, 1.0), 50),
        "Student 50": lambda: student_modes(50),
        "Period": period,
        "Labels": labels,
    }
    if folder is not None:
        cases |= {"Seeds": lambda: seeds(folder), "Brownian": lambda: brownian(folder)}
        cases["Pines"] = lambda: pines(folder)
    return cases
