"""Seeded generators of priors with mass at an edge, and of awkward Pyro sites, with their evidence."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import integrate, special, stats
from torch import Tensor
from torch import distributions as D

import rdsmc_ext

from ..common import chosen, parser, table
from .quadrature import group_evidence, grouped_rows

Random = np.random.Generator
Case = tuple[Callable[..., Any], dict[str, Any], float]  # a likelihood, its priors, and log Z
PyroCase = tuple[Callable[[], Any], float]


def _t(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def _log_integral(
    function: Callable[[float], Any], low: float, high: float, *points: float
) -> float:
    return math.log(integrate.quad(function, low, high, points=points, epsabs=0, limit=200)[0])


def _normals(y: Any, scale: float, noise: Any = 1.0, loading: Any = 1.0) -> float:
    """The evidence of y ~ N(loading mu, noise), with mu ~ N(0, scale)."""
    ones = np.ones(len(y))
    spread = np.diag(ones * noise**2) + scale**2 * np.outer(ones * loading, ones * loading)
    return float(stats.multivariate_normal(0 * ones, spread).logpdf(y))


def overflowing(random: Random) -> Case:
    """A hierarchy under the vague priors of BUGS, whose draws overflow."""
    y = grouped_rows(random)
    a = 10 ** random.uniform(-4, -1)
    own, law, power = [
        (D.Gamma(a, a), stats.gamma(a, scale=1 / a), -2),
        (D.InverseGamma(a, a), stats.invgamma(a, scale=a), 2),
    ][random.integers(2)]
    prior = {
        "mu": D.Normal(0.0, 1000.0),
        "s": own,
        "means": lambda mu, s: D.Normal(mu, s ** (1 / power)).expand([len(y)]),
    }
    rows = _t(y)
    truth = group_evidence(y, law.logpdf, power)
    return lambda means, **_: D.Normal(means[:, None], 1.0).log_prob(rows), prior, truth


def undrawable(random: Random) -> Case:
    scale = random.uniform(0.5, 5)
    y = random.normal(2, 1, 5)

    class OnlyADensity(D.Distribution):
        support = D.constraints.real

        def log_prob(self, value: Tensor) -> Tensor:
            return D.Normal(0.0, scale).log_prob(value)

    rows = _t(y)
    prior = {"mu": OnlyADensity(validate_args=False)}
    return lambda mu: D.Normal(mu, 1.0).log_prob(rows), prior, _normals(y, scale)


def raising(random: Random) -> Case:
    """A likelihood that raises in the prior's far tails: by itself in one, and by torch in the other."""
    limit = random.uniform(8, 30)
    y = random.normal(1, 1, 5)
    rows = _t(y)

    def likelihood(mu: Tensor) -> Tensor:
        if mu > limit:
            raise ArithmeticError(f"no factor at {mu.item()}")
        one = torch.linalg.inv((limit + mu).clamp(0, 1).reshape(1, 1))
        return D.Normal(mu, one[0]).log_prob(rows)

    return likelihood, {"mu": D.Normal(0.0, 1.0)}, _normals(y, 1)


def sure(random: Random) -> Case:
    (a, b), n = 10 ** random.uniform(-2.5, -1, 2), int(random.integers(5, 50))
    truth = special.betaln(a + n, b) - special.betaln(a, b)
    return lambda p: n * p.log(), {"p": D.Beta(a, b)}, truth


def unseen(random: Random) -> Case:
    alpha = np.full(random.integers(4, 7), 10 ** random.uniform(-3, -1.5))
    counts = random.permutation(np.append(random.integers(1, 20, len(alpha) - 2), [0, 0]))
    ends = [special.gammaln(a).sum() - special.gammaln(a.sum()) for a in (alpha + counts, alpha)]
    seen = _t(counts)
    return lambda p: seen * p.log(), {"p": D.Dirichlet(_t(alpha))}, ends[0] - ends[1]


def vague(random: Random) -> Case:
    a, counts = 10 ** random.uniform(-3.3, -2), random.permutation([0, *random.integers(1, 12, 2)])
    each = (
        special.gammaln(a + counts)
        - special.gammaln(a)
        + a * np.log(a)
        - (a + counts) * np.log(a + 10)
    )
    seen = _t(counts)
    return lambda r: seen * r.log() - 10 * r, {"r": D.Gamma(a, a).expand([3])}, each.sum()


def shifted(random: Random) -> Case:
    low, scale = random.uniform(-20, 20), random.uniform(5, 40)
    kinds = [stats.expon(low, scale), stats.halfnorm(low, scale), stats.gamma(1.5, low, scale)]
    prior, y = kinds[random.integers(3)], low + random.uniform(0, 6)
    truth = _log_integral(lambda x: prior.pdf(x) * stats.norm.pdf(y, x, 3), low, y + 40)
    return (
        lambda x: -(((x - y) / 3) ** 2) / 2 - math.log(3 * math.sqrt(2 * math.pi)),
        {"x": prior},
        truth,
    )


def gap(random: Random) -> Case:
    heights, empty = random.integers(1, 9, 6) + 0.0, random.integers(1, 5)
    heights[empty], edges = 0, np.cumsum(random.uniform(0.5, 2, 7))
    prior, y = (
        stats.rv_histogram((heights, edges), density=True)(),
        float(edges[empty + random.integers(2)]),
    )
    truth = math.log(prior.pdf([y - 0.1, y + 0.1]).mean() * 0.01 * math.sqrt(2 * math.pi))
    return lambda x: -(((x - y) / 0.01) ** 2) / 2, {"x": prior}, truth


def angle(random: Random) -> Case:
    """Three angles, whose posteriors lie across the seam."""
    kappa, pull = random.uniform(0.5, 3), random.uniform(10, 50)
    peaks = math.pi + random.normal(0, 0.1, 3)
    truth = np.log(special.i0(np.abs(kappa + pull * np.exp(1j * peaks))) / special.i0(kappa)).sum()
    kinds = [D.VonMises(torch.zeros(3), kappa), stats.vonmises(np.full(3, kappa))]  # type: ignore[arg-type]
    seen = _t(peaks)
    return lambda a: pull * (a - seen).cos(), {"a": kinds[random.integers(2)]}, truth


def wishart(random: Random) -> Case:
    df, scale = random.uniform(3, 8), np.cov(random.normal(size=(3, 12)))
    y = random.normal(size=(20, 3)) @ random.normal(size=(3, 3))
    after = np.linalg.inv(scale) + y.T @ y
    truth = (
        special.multigammaln((df + 20) / 2, 3)
        - special.multigammaln(df / 2, 3)
        - 30 * math.log(math.pi)
    )
    truth -= (df * np.linalg.slogdet(scale)[1] + (df + 20) * np.linalg.slogdet(after)[1]) / 2
    kind, seen = random.integers(3), _t(y)
    if kind == 2:
        prior = stats.invwishart(df, np.linalg.inv(scale))
        return lambda m: D.MultivariateNormal(0 * m[0], m).log_prob(seen), {"m": prior}, truth
    prior = stats.wishart(df, scale) if kind else D.Wishart(_t(df), _t(scale))
    return lambda m: D.MultivariateNormal(0 * m[0], None, m).log_prob(seen), {"m": prior}, truth


def variables(random: Random) -> Case:
    """SciPy's newer random variables."""
    normal, y = stats.Normal(mu=random.normal(), sigma=2.0), random.uniform(1, 3, 3)
    prior = {
        "a": stats.truncate(normal, 0.5, 4),
        "b": 2 * stats.make_distribution(stats.gamma)(a=random.uniform(1, 3)) + 0.5,
        "c": stats.Mixture([normal, stats.Normal(mu=2.0, sigma=0.1)], weights=[0.7, 0.3]),
    }
    truth = sum(
        _log_integral(lambda x, p=p, v=v: p.pdf(x) * math.exp(-2 * (x - v) ** 2), -5, 9, 0.5, 2, 4)  # type: ignore[misc]
        for p, v in zip(prior.values(), y, strict=True)
    )
    seen = _t(y)
    return lambda a, b, c: -2 * (torch.stack([a, b, c]) - seen) ** 2, prior, truth


def dependent(random: Random) -> Case:
    """A hierarchy, with a fixed noise."""
    y, top = random.normal(3, 2, 4), random.uniform(2, 6)
    truth = _log_integral(lambda tau: math.exp(_normals(y, 5, math.hypot(tau, 0.5))) / top, 0, top)
    prior = {
        "mu": D.Normal(0, 5),
        "tau": D.Uniform(0, top),
        "theta": lambda mu, tau: D.Normal(mu, tau).expand([4]),
        "noise": 0.5,
    }
    seen = _t(y)
    return lambda mu, tau, theta, noise: D.Normal(theta, noise).log_prob(seen), prior, truth


def nested(random: Random) -> Case:
    """A support and a shape that follow earlier parameters, and sorted values inside that support."""
    a, b = random.uniform(0.02, 2, 2)
    prior = {
        "top": D.Gamma(3.0, 2.0),
        "shape": D.Uniform(a, a + b),
        "cuts": lambda top: rdsmc_ext.Ordered(D.Uniform(0, top), 3),
        "p": lambda shape: D.Beta(shape, shape),
    }
    return lambda top, shape, cuts, p: (cuts[0] * p).log(), prior, math.log(1.5 / 4 / 2)


PRIORS: dict[str, Callable[[Random], Case]] = {
    make.__name__.capitalize(): make
    for make in (
        *(sure, unseen, vague, shifted, gap, angle, wishart, variables, dependent, nested),
        *(overflowing, undrawable, raising),
    )
}


def through_numpy(kind: str, seed: int) -> tuple[rdsmc_ext.Result, float]:
    likelihood, prior, truth = PRIORS[kind](np.random.default_rng(seed))
    sizes = {"Angle": [3], "Vague": [3], "Dependent": [1, 1, 4, 1]}.get(kind)

    def function(x: np.ndarray) -> np.ndarray:
        columns = torch.from_numpy(x).split(sizes or x.shape[1], 1)
        return likelihood(*columns).sum(1).numpy()

    target = rdsmc_ext.from_numpy(function, prior, vectorized=True)
    return rdsmc_ext.sample(target, seed=seed), truth


def _pyro() -> tuple[Any, Any]:
    import pyro

    return pyro, pyro.distributions


def fixed(random: Random) -> PyroCase:
    (pyro, dist), (noise, y) = _pyro(), random.uniform(0.2, 2, 2)

    def model() -> None:
        m, s = pyro.sample("m", dist.Normal(0.0, 2.0)), pyro.sample("s", dist.Delta(_t(noise)))
        pyro.sample("y", dist.Normal(m, s), obs=_t(y))

    return model, _normals([y], 2, noise)


def _mixture(y: Any, share: float, powers: Any = 1) -> float:
    def density(mu: float) -> float:
        rows = (1 - share) * stats.norm.pdf(y) + share * stats.norm.pdf(y, mu)
        return stats.norm.pdf(mu, 0, 3) * np.prod(rows**powers)

    return _log_integral(density, -20, 20, 0, 3)


def padded(random: Random) -> PyroCase:
    (pyro, dist), share = _pyro(), random.uniform(0.2, 0.8)
    y = np.append(random.normal([0, 3, 3, 0]), np.full(random.integers(1, 5), np.nan))
    label = [dist.Categorical(_t([1 - share, share])), dist.Bernoulli(share)][random.integers(2)]

    def model() -> None:
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=~_t(y).isnan()):
            noise = pyro.sample("unused", dist.HalfNormal(1.0))
            pyro.sample("y", dist.Normal(mu * pyro.sample("z", label), 1 + 0 * noise), obs=_t(y))

    return model, _mixture(y[:4], share)


def scaled(random: Random) -> PyroCase:
    """Each row counts several times."""
    (pyro, dist), share = _pyro(), random.uniform(0.2, 0.8)
    y, times = (
        random.normal([0, 3, 3, 0]),
        random.integers(1, 4, 4 if random.random() < 0.5 else ()),
    )

    def model() -> None:
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("rows", 4), pyro.poutine.scale(scale=_t(times)):
            pyro.sample(
                "y", dist.Normal(mu * pyro.sample("z", dist.Bernoulli(share)), 1.0), obs=_t(y)
            )

    return model, _mixture(y, share, times)


def moving(random: Random) -> PyroCase:
    (pyro, dist), share, y = _pyro(), random.uniform(0.8, 0.99), random.uniform(2, 4)

    def model() -> None:
        u = pyro.sample("u", dist.Uniform(0.0, 5 - 4 * pyro.sample("k", dist.Bernoulli(share))))
        pyro.sample("y", dist.Normal(u, 1.0), obs=_t(y))

    inside = (stats.norm.cdf([5, 1], y) - stats.norm.cdf(0, y)) / [5, 1]
    return model, math.log(inside @ [1 - share, share])


def unplated(random: Random) -> PyroCase:
    (pyro, dist), share, y = _pyro(), random.uniform(0.2, 0.8), random.normal(1, 2, 2)

    def model() -> None:
        mu, z = pyro.sample("mu", dist.Normal(0.0, 2.0)), pyro.sample("z", dist.Bernoulli(share))
        pyro.sample("y", dist.Normal(mu + 3 * z, 1.0), obs=_t(y))

    return model, special.logsumexp([_normals(y, 2), _normals(y - 3, 2)], b=[1 - share, share])


def hidden(random: Random) -> PyroCase:
    """`obs_mask` on a continuous, a binary and a counting site."""
    pyro, dist = _pyro()
    y, n, seen = random.normal(1, 1, 5), random.poisson(2, 5), random.permutation(5) < 3

    def model() -> None:
        mu, rate = pyro.sample("mu", dist.Normal(0.0, 2.0)), pyro.sample("r", dist.Exponential(1.0))
        with pyro.plate("rows", 5):
            mask = torch.tensor(seen)
            pyro.sample("y", dist.Normal(mu, 1.0), obs=_t(np.where(seen, y, np.nan)), obs_mask=mask)
            pyro.sample("b", dist.Bernoulli(0.3), obs=torch.ones(5), obs_mask=mask)
            pyro.sample("n", dist.Poisson(rate), obs=_t(np.where(seen, n, -1)), obs_mask=mask)

    total = n[seen].sum()
    counts = (
        special.gammaln(total + 1) - (total + 1) * math.log(4) - special.gammaln(n[seen] + 1).sum()
    )
    return model, _normals(y[seen], 2) + 3 * math.log(0.3) + counts


def markov(random: Random) -> PyroCase:
    (pyro, dist), stay, y = _pyro(), random.uniform(0.6, 0.9), random.normal(1, 2, 5)
    moves = np.array([[stay, 1 - stay], [1 - stay, stay]])

    def model() -> None:
        mu, z = pyro.sample("mu", dist.Normal(0.0, 3.0)), 0
        for t in pyro.markov(range(5)):
            z = pyro.sample(f"z{t}", dist.Categorical(_t(moves)[z]))
            pyro.sample(f"y{t}", dist.Normal(mu * z, 1.0), obs=_t(y[t]))

    paths = np.array([[0, *path] for path in itertools.product((0, 1), repeat=5)])
    chances = moves[paths[:, :-1], paths[:, 1:]].prod(1)
    return model, special.logsumexp([_normals(y, 3, 1, path[1:]) for path in paths], b=chances)


def piled(random: Random) -> PyroCase:
    """Mass at an edge, and at one that moves."""
    (pyro, dist), (a, b) = _pyro(), 10 ** random.uniform(-2, -1, 2)

    def model() -> None:
        top = pyro.sample("top", dist.Gamma(3.0, 2.0))
        p = pyro.sample("p", dist.AffineBeta(a, b, 0.0, top))
        pyro.factor("seen", 5 * (p / top).log() + pyro.sample("q", dist.Beta(a, a)).log())

    return model, special.betaln(a + 5, b) - special.betaln(a, b) - math.log(2)


PYRO: dict[str, Callable[[Random], PyroCase]] = {
    make.__name__.capitalize(): make
    for make in (fixed, padded, scaled, moving, unplated, hidden, markov, piled)
}


def _run(name: str, seed: int) -> tuple[rdsmc_ext.Result, float]:
    kind, _, route = name.partition(" ")
    if route:
        return through_numpy(kind, seed)
    if kind in PYRO:
        model, truth = PYRO[kind](np.random.default_rng(seed))
        return rdsmc_ext.sample(rdsmc_ext.from_pyro(model), seed=seed), truth
    likelihood, prior, truth = PRIORS[kind](np.random.default_rng(seed))
    return rdsmc_ext.sample(likelihood, prior=prior, seed=seed), truth


def main() -> None:
    options = parser(__doc__, only=True, seeds=20, first=True).parse_args()
    by_numpy = [f"{k} (NumPy)" for k in ("Sure", "Vague", "Shifted", "Gap", "Angle", "Dependent")]

    def row(name: str) -> list[Any]:
        runs = [_run(name, options.first + k) for k in range(options.seeds)]
        errors = [abs(result.log_z - truth) for result, truth in runs]
        worst = max(e / result.log_z_se for e, (result, _) in zip(errors, runs, strict=True))
        return [name, f"{sum(r.reliable for r, _ in runs)}/{len(runs)}", max(errors), worst]

    names = chosen(dict.fromkeys([*PRIORS, *PYRO, *by_numpy]), options.only)
    table(["Kind", "Reliable", "Worst error", "In standard errors"], map(row, names))


if __name__ == "__main__":
    main()
