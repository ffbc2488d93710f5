"""Seeded, random, ordinary Bayesian models, against conjugacy or quadrature.

They vary in likelihood, in the prior's tails, in units from 1e-50 to 1e50, and in the amount of data.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as D

from ..common import parser, table, timed
from .faults import Model

Random = np.random.Generator


def _tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def _real_prior(random: Random, unit: float) -> Any:
    scale = unit * 10 ** random.uniform(0, 2)
    kinds = [
        stats.norm(0, scale),
        stats.cauchy(0, scale),
        stats.t(3, 0, scale),
        stats.laplace(0, scale),
    ]
    return kinds[random.integers(4)]


def _positive_prior(random: Random, unit: float) -> Any:
    scale = unit * 10 ** random.uniform(0, 1)
    kinds = [
        stats.halfnorm(0, 3 * scale),
        stats.halfcauchy(0, scale),
        stats.lognorm(2, 0, scale),
        stats.gamma(2, 0, scale),
        stats.expon(0, scale),
        stats.invgamma(1, 0, scale),
        stats.loguniform(scale / 1e3, scale * 1e3),
    ]
    return kinds[random.integers(7)]


def _in_torch(frozen: Any, dtype: torch.dtype) -> Any:
    """The same distribution, where torch has it."""
    a = [torch.tensor(float(arg), dtype=dtype) for arg in frozen.args]
    kinds: dict[str, Callable[[], Any]] = {
        "norm": lambda: D.Normal(a[0], a[1]),
        "cauchy": lambda: D.Cauchy(a[0], a[1]),
        "t": lambda: D.StudentT(a[0], a[1], a[2]),
        "laplace": lambda: D.Laplace(a[0], a[1]),
        "halfnorm": lambda: D.HalfNormal(a[1]),
        "halfcauchy": lambda: D.HalfCauchy(a[1]),
        "lognorm": lambda: D.LogNormal(a[2].log(), a[0]),
        "gamma": lambda: D.Gamma(a[0], 1 / a[2]),
        "expon": lambda: D.Exponential(1 / a[1]),
        "invgamma": lambda: D.InverseGamma(a[0], a[2]),
        "beta": lambda: D.Beta(a[0], a[1]),
    }
    return kinds.get(frozen.dist.name, lambda: frozen)()


def _quadrature(
    log_likelihood: Callable[..., Any], priors: list[Any], starts: list[float]
) -> float:
    """By SciPy alone, on a grid in asinh of each unconstrained coordinate, centred on the peak."""
    positive = [prior.support()[0] >= 0 for prior in priors]
    centres = [math.log(s) if p else s for s, p in zip(starts, positive, strict=True)]
    units = [1.0 if p else prior.ppf(0.75) / 100 for prior, p in zip(priors, positive, strict=True)]
    for nodes, fine in ((61, 0.1), (61, 0.01), (301, 0.02)):
        t = np.linspace(-1, 1, nodes)
        reach = [math.asinh((20 if p else 1e7) / fine) for p in positive]
        axes = [
            c + fine * u * np.sinh(r * t) for c, u, r in zip(centres, units, reach, strict=True)
        ]
        free = np.meshgrid(*axes, indexing="ij")
        values = [np.exp(f) if p else f for f, p in zip(free, positive, strict=True)]
        with np.errstate(all="ignore"):
            total = log_likelihood(*values) + sum(
                prior.logpdf(v) + f * p
                for prior, v, f, p in zip(priors, values, free, positive, strict=True)
            )
        total = np.nan_to_num(total, nan=-np.inf)
        centres = [f.flat[total.argmax()] for f in free]
    steps = np.meshgrid(
        *(fine * u * r * np.cosh(r * t) * (t[1] - t[0]) for u, r in zip(units, reach, strict=True)),
        indexing="ij",
    )
    return float(special.logsumexp(total + sum(map(np.log, steps))))


def random_model(seed: int) -> tuple[str, Model]:
    random = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    rows = int(10 ** random.uniform(0.5, 3))
    unit = 1.0 if random.random() < 0.4 else 10 ** random.uniform(-50, 50)
    dtype = torch.float32 if unit == 1 else torch.float64

    def data(values: Any) -> Tensor:
        return _tensor(values).to(dtype)

    target, priors, log_z = FAMILIES[family](random, rows, unit, data)
    if random.random() < 0.7:
        priors = {n: _in_torch(p, dtype) if hasattr(p, "dist") else p for n, p in priors.items()}
    return f"{family}, {rows} rows, unit {unit:.0e}", Model(target, log_z, priors)


def _by_rows(logpdf: Callable[..., Any], y: Any) -> Callable[..., Any]:
    values, repeats = np.unique(y, return_counts=True)
    return lambda *theta: sum(n * logpdf(v, *theta) for v, n in zip(values, repeats, strict=True))


def _location_scale(ours: Callable[..., Any], theirs: Any) -> Callable[..., Any]:
    def build(random: Random, rows: int, unit: float, data: Any) -> Any:
        y = unit * np.round(theirs(random.normal(0, 2), 1).rvs(rows, random), 1)
        priors = {"mu": _real_prior(random, unit), "sigma": _positive_prior(random, unit)}
        y[:2] += unit * np.array([0.03, -0.03])  # so that the rows cannot all be equal
        seen = data(y)
        each = _by_rows(lambda v, mu, sigma: theirs(mu, sigma).logpdf(v), y)
        log_z = _quadrature(each, [*priors.values()], [np.median(y), unit])
        return lambda mu, sigma: ours(mu, sigma).log_prob(seen).sum(), priors, log_z

    return build


def _gamma(random: Random, rows: int, unit: float, data: Any) -> Any:
    y = unit * (0.1 + np.round(random.gamma(3, 1, rows + 2), 1) + 0.01 * (np.arange(rows + 2) % 3))
    priors, seen = (
        {"shape": _positive_prior(random, 1), "mean": _positive_prior(random, unit)},
        data(y),
    )
    each = _by_rows(lambda v, shape, mean: stats.gamma.logpdf(v, shape, 0, mean / shape), y)
    log_z = _quadrature(each, [*priors.values()], [3, y.mean()])
    return lambda shape, mean: D.Gamma(shape, shape / mean).log_prob(seen).sum(), priors, log_z


def _negative_binomial(random: Random, rows: int, unit: float, data: Any) -> Any:
    y = random.negative_binomial(4, 0.4, rows)
    priors, seen = {"rate": _positive_prior(random, unit), "r": _positive_prior(random, 1)}, data(y)
    each = _by_rows(lambda v, rate, r: stats.nbinom.logpmf(v, r, r / (r + rate / unit)), y)

    def target(rate: Tensor, r: Tensor) -> Tensor:
        return D.NegativeBinomial(r, logits=(rate / unit / r).log()).log_prob(seen).sum()

    return target, priors, _quadrature(each, [*priors.values()], [6 * unit, 4])


def _poisson(random: Random, rows: int, unit: float, data: Any) -> Any:
    y, prior = random.poisson(3, rows), _positive_prior(random, unit)
    each, seen = _by_rows(lambda v, rate: stats.poisson.logpmf(v, rate / unit), y), data(y)
    log_z = _quadrature(each, [prior], [3 * unit])
    return lambda rate: D.Poisson(rate / unit).log_prob(seen).sum(), {"rate": prior}, log_z


def _logistic(random: Random, rows: int, unit: float, data: Any) -> Any:
    levels = np.linspace(-2, 2, 9)
    trials = np.full(9, rows // 9 + 2)
    y = random.binomial(trials, special.expit(0.5 + levels))
    priors = {"a": _real_prior(random, 1), "b": _real_prior(random, unit)}
    x, n, seen = data(levels / unit), data(trials), data(y)

    def each(a: Any, b: Any) -> Any:
        logits = a[..., None] + b[..., None] * levels / unit
        terms = y * special.log_expit(logits) + (trials - y) * special.log_expit(-logits)
        return (terms + np.log(special.comb(trials, y))).sum(-1)

    log_z = _quadrature(each, [*priors.values()], [0.5, unit])
    return lambda a, b: D.Binomial(n, logits=a + b * x).log_prob(seen).sum(), priors, log_z


def _regression(random: Random, rows: int, unit: float, data: Any) -> Any:
    """The coefficients integrate out in closed form, and the noise by quadrature."""
    size, spread = int(random.integers(2, 9)), unit * 10 ** random.uniform(0, 2)
    design = random.normal(size=(rows + size, size)) + 0.5
    y = unit * (design @ random.normal(size=size) + random.normal(size=len(design)))
    priors = {"w": stats.norm(np.zeros(size), spread), "sigma": _positive_prior(random, unit)}
    axes, singular, _ = np.linalg.svd(design)
    signal, x, seen = np.pad(singular * spread, (0, rows)), data(design), data(y)

    def each(sigma: Any) -> Any:
        return stats.norm.logpdf(axes.T @ y, 0, np.hypot(signal, sigma[:, None])).sum(1)

    log_z = _quadrature(each, [priors["sigma"]], [unit])
    priors["w"] = D.Normal(data(np.zeros(size)), data(spread))
    return lambda w, sigma: D.Normal(x @ w, sigma).log_prob(seen).sum(), priors, log_z


def _multinomial(random: Random, rows: int, unit: float, data: Any) -> Any:
    alpha = np.full(random.integers(2, 8), 10 ** random.uniform(-0.3, 1))
    y = random.multinomial(rows, random.dirichlet(alpha))
    log_z = sum(
        s * (special.gammaln(a).sum() - special.gammaln(a.sum()))
        for s, a in ((1, alpha + y), (-1, alpha))
    )
    seen = data(y)
    return lambda p: (seen * p.log()).sum(), {"p": D.Dirichlet(data(alpha))}, log_z


FAMILIES: dict[str, Callable[..., Any]] = {
    "normal": _location_scale(D.Normal, stats.norm),
    "student": _location_scale(
        lambda mu, sigma: D.StudentT(4, mu, sigma), lambda m, s: stats.t(4, m, s)
    ),
    "laplace": _location_scale(D.Laplace, stats.laplace),
    "gamma": _gamma,
    "negative binomial": _negative_binomial,
    "poisson": _poisson,
    "logistic": _logistic,
    "regression": _regression,
    "multinomial": _multinomial,
}


def main() -> None:
    options, outcomes = parser(__doc__, seeds=200, first=True).parse_args(), []
    for seed in range(options.first, options.first + options.seeds):
        name, model = random_model(seed)
        result, seconds = timed(model.sample, seed)
        error, se = abs(result.log_z - model.log_z), result.log_z_se
        good, wrong = error < 0.05, error > max(0.25, 4 * se)
        outcomes.append((result.reliable and wrong, result.reliable and good, error < 2 * se))
        if not (result.reliable and error < min(0.05, 4 * se)):
            print(
                f"{seed}: {name}: off by {error:.3f} ± {se:.3f} in {seconds:.0f} s",
                *result.warnings,
            )
    header = ["Models", "Reliable but wrong", "Reliable and within 0.05", "Within two errors"]
    table(header, [[len(outcomes), *map(sum, zip(*outcomes, strict=True))]])


if __name__ == "__main__":
    main()
