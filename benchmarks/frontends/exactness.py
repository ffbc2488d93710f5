"""Seeded generators of PyMC, NumPyro and JAX models that are easy to get wrong, with their evidence.

Each truth is a closed form or a quadrature of SciPy's densities.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from jax.experimental.ode import odeint
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import rdsmc_ext
from rdsmc_ext import from_jax, from_numpyro, from_pymc

from ..common import chosen, parser, table
from .quadrature import common_mean, group_evidence, grouped_rows, log_integral

Random = np.random.Generator
Case = tuple[Any, float]  # a target, and its log Z

TRANSLATED: dict[str, Callable[[Random], Case]] = {}
ON_THE_LIBRARY: dict[str, Callable[[Random], Case]] = {}  # these have an op with no translation


def translated(generator: Callable[[Random], Case]) -> Callable[[Random], Case]:
    return TRANSLATED.setdefault(generator.__name__, generator)


def on_the_library(generator: Callable[[Random], Case]) -> Callable[[Random], Case]:
    return ON_THE_LIBRARY.setdefault(generator.__name__, generator)


def _rows(random: Random) -> np.ndarray:
    return random.normal(random.uniform(1, 3), 1, random.integers(4, 9))


@translated
def float32_state(random: Random) -> Case:
    """A scan from a float32 state, over clock times that float32 cannot tell apart."""
    start = random.uniform(1e9, 2e9)
    elapsed = random.uniform(10, 90, random.integers(4, 9)).cumsum()
    y = random.normal(0.02 * elapsed, 0.2)
    state = jnp.zeros((), jnp.float32)

    def model() -> None:
        drift = numpyro.sample("drift", dist.Normal(0, 0.1))

        def step(level: Any, times: Any) -> tuple[Any, Any]:
            level = level + drift * (times[1] - times[0])
            return level, level

        times = start + np.append(0, elapsed)
        levels = jax.lax.scan(step, state, (times[:-1], times[1:]))[1]
        numpyro.sample("y", dist.Normal(levels, 0.2), obs=y)

    return from_numpyro(model), common_mean(y / elapsed, 0.1, 0.2 / elapsed) - np.log(elapsed).sum()


@translated
def truncated_gamma(random: Random) -> Case:
    shape = 10 ** random.uniform(2, 6)
    sd = shape**-0.5
    y = 1 + sd * np.abs(random.normal(size=8))

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(1, sd / 2))
        numpyro.sample("y", dist.TruncatedGamma(shape, shape / mean, low=1.0), obs=y)

    def log_joint(mean: Any) -> Any:
        law = stats.gamma(shape, scale=mean[:, None] / shape)
        return (law.logpdf(y) - law.logsf(1)).sum(1) + stats.norm.logpdf(mean, 1, sd / 2)

    return from_numpyro(model), log_integral(log_joint, (1 - 4 * sd, 1 + 4 * sd))


@translated
def censored_counts(random: Random) -> Case:
    """Negative binomial counts, whose distribution function is an incomplete beta."""
    cap = int(10 ** random.uniform(2.3, 4))
    y = np.minimum(random.negative_binomial(cap, 0.5, 8), cap)
    y[:2] = cap, cap - int(cap**0.5)
    with pm.Model() as model:
        size = np.float64(cap)  # PyMC takes the lgamma of a plain number in float32
        counts = pm.NegativeBinomial.dist(n=size, p=pm.Beta("p", size, size))
        pm.Censored("y", counts, lower=None, upper=cap, observed=y)

    def log_joint(p: Any) -> Any:
        law = stats.nbinom(cap, p[:, None])
        rows = np.where(y < cap, law.logpmf(y), law.logsf(cap - 1))
        return rows.sum(1) + stats.beta.logpdf(p, cap, cap)

    return from_pymc(model), log_integral(log_joint, (0.5 - 3 / cap**0.5, 0.5 + 3 / cap**0.5))


@translated
def lkj(random: Random) -> Case:
    """Beside a prior that cannot be drawn from."""
    y = _rows(random)
    size = int(random.integers(2, 5))
    with pm.Model() as model:
        scales = pm.LogNormal.dist(0, 0.3, shape=size)
        eta = random.choice([1.0, random.uniform(1, 5)])
        pm.LKJCholeskyCov("L", n=size, eta=eta, sd_dist=scales, compute_corr=False)
        mu = pm.CustomDist("mu", logp=lambda value: pm.logp(pm.Normal.dist(0, 2), value))
        pm.Normal("y", mu, 1, observed=y)
    return from_pymc(model), common_mean(y, 2)


@translated
def ordered(random: Random) -> Case:
    """Like elements under a hyperprior, unlike ones, and a normal that a transform keeps positive."""
    y = _rows(random)
    transforms = pm.distributions.transforms
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 2)
        pm.Normal("like", mu, 1, shape=int(random.integers(2, 5)), transform=transforms.ordered)
        pm.Normal("unlike", random.normal(size=3), [1, 2, 0.5], transform=transforms.ordered)
        pm.Normal("positive", random.normal(), 1, transform=transforms.log, initval=1.0)
        pm.Normal("y", mu, 1, observed=y)
    model.set_initval(model["like"], np.arange(float(model["like"].type.shape[0])))
    model.set_initval(model["unlike"], np.arange(3.0))
    return from_pymc(model), common_mean(y, 2)


@translated
def masked(random: Random) -> Case:
    """One masked site fills gaps in the data, and also has padding that nothing uses."""
    y = _rows(random)
    gaps = int(random.integers(1, 4))

    def model() -> None:
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        hidden = np.zeros(gaps + 2, bool)
        filled = numpyro.sample("filled", dist.Normal(mu, 1).expand([gaps + 2]).mask(hidden))
        numpyro.sample("y", dist.Normal(mu, 1), obs=jnp.append(y, filled[:gaps]))

    return from_numpyro(model), common_mean(y, 2)


@translated
def changed_data(random: Random) -> Case:
    y = _rows(random)
    with pm.Model() as model:
        seen = pm.Data("seen", np.zeros(2))
        pm.Normal("y", pm.Normal("mu", 0, 2), 1, observed=seen, shape=seen.shape)
    target = rdsmc_ext.compile_target(from_pymc(model))
    pm.set_data({"seen": y}, model=model)
    return target, common_mean(y, 2)


@translated
def vague_scale(random: Random) -> Case:
    """A hierarchy whose scale has draws that overflow, or none at all."""
    y = grouped_rows(random)
    a = 10 ** random.uniform(-4, -2)
    spread, law, power = [
        (lambda: pm.Gamma("s", a, a), stats.gamma(a, scale=1 / a), -2),
        (lambda: pm.InverseGamma("s", a, a), stats.invgamma(a, scale=a), 2),
        (lambda: pm.Truncated("s", pm.StudentT.dist(3, sigma=5), 0), stats.t(3, 0, 5), 1),
        (lambda: pm.HalfFlat("s"), stats.uniform(0, 1e9), 1),
    ][kind := random.integers(4)]
    with pm.Model() as model:
        means = pm.Normal("means", pm.Normal("mu", 0, 1000), spread() ** (1 / power), shape=len(y))
        pm.Normal("y", means[:, None], 1, observed=y)
    constant = [0, 0, math.log(2), math.log(1e9)][kind]
    return from_pymc(model), group_evidence(y, law.logpdf, power) + constant


@translated
def missing_data(random: Random) -> Case:
    """Missing counts, gaps in vectors, and a bound that is itself observed."""
    counts = random.poisson(4, 5)
    pairs = random.normal(2, 1, (3, 2))
    pairs[0, 1] = pairs[2, 0] = np.nan
    bound = random.uniform(1, 5)
    covariance = np.array([[1, 0.5], [0.5, 1]])
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 3, 1), observed=np.append(counts, np.nan))
        pm.MvNormal("pairs", pm.Normal("mu", 0, 2) * np.ones(2), covariance, observed=pairs)
        pm.Uniform("part", 0, pm.Exponential("bound", 1, observed=bound))
    seen = np.isfinite(pairs).ravel()
    joint = (4 + np.kron(np.eye(3), covariance))[np.ix_(seen, seen)]
    total = counts.sum() + 3
    truth = special.gammaln(total) - total * math.log(6) - special.gammaln([3, *counts + 1]).sum()
    truth += stats.multivariate_normal(cov=joint).logpdf(pairs.ravel()[seen])
    return from_pymc(model), truth - bound


@translated
def named_axes(random: Random) -> Case:
    import pymc.dims as pmd

    y = _rows(random)
    with pm.Model(coords={"row": range(len(y))}) as model:
        mu = pmd.Normal("mu", 0, 2, dims=("row",))
        pmd.Deterministic("scaled", mu * pmd.HalfNormal("unused", 1, dims=("row",)))
        pmd.Normal("y", mu, 1, observed=pmd.as_xtensor(y, dims=("row",)), dims=("row",))
    return from_pymc(model), stats.norm.logpdf(y, 0, 5**0.5).sum()


@translated
def unwrapped_angle(random: Random) -> Case:
    centre = random.uniform(2, math.pi)
    y = random.vonmises(centre, 3, 5)

    @numpyro.handlers.reparam(config={"angle": CircularReparam()})
    def model() -> None:
        numpyro.sample(
            "y", dist.VonMises(numpyro.sample("angle", dist.VonMises(1.0, 0.5)), 3.0), obs=y
        )

    def log_joint(angle: Any) -> Any:
        return stats.vonmises.logpdf(angle, 0.5, 1) + stats.vonmises.logpdf(
            y, 3, angle[:, None]
        ).sum(1)

    return from_numpyro(model), log_integral(log_joint, (-math.pi, math.pi))


@translated
def numpyro_prior_without_draws(random: Random) -> Case:
    y = _rows(random)

    class Undrawable(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, value: Any) -> Any:
            return dist.Normal(0, 2).log_prob(value)

    def model() -> None:
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", Undrawable()), 1), obs=y)

    return from_numpyro(model), common_mean(y, 2)


@on_the_library
def adaptive_solver(random: Random) -> Case:
    """A decay, whose solver would never end at the rates that a wide prior lets chains try."""
    times = np.linspace(0, 2, 6)
    width = random.uniform(0.5, 3)
    y = random.normal(4 * np.exp(-random.uniform(0.3, 1) * times[1:]), 0.3)

    def model() -> None:
        rate = numpyro.sample("rate", dist.LogNormal(0, width))
        path = odeint(lambda level, _, rate: -rate * level, 4.0, times, rate, rtol=1e-6, atol=1e-6)
        numpyro.sample("y", dist.Normal(path[1:], 0.3), obs=y)

    def log_joint(u: Any) -> Any:
        path = 4 * np.exp(-np.exp(u)[:, None] * times[1:])
        return stats.norm.logpdf(u, 0, width) + stats.norm.logpdf(y, path, 0.3).sum(1)

    return from_numpyro(model), log_integral(log_joint, (-15, 6))


@on_the_library
def callback(random: Random) -> Case:
    """A NumPy function with a derivative of its own, at a size that only float64 resolves."""
    centre = random.uniform(1e8, 2e8)
    scale = random.uniform(0.5, 2)

    @jax.custom_jvp
    def shifted(x: Any) -> Any:
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x: np.asarray(x) - centre, like, x)

    shifted.defjvp(lambda x, slopes: (shifted(*x), slopes[0]))
    target = from_jax(lambda x: -jnp.sum(shifted(x + centre) ** 2) / (2 * scale**2), 2)
    return target, math.log(2 * math.pi * scale**2)


@on_the_library
def interpolated(random: Random) -> Case:
    y = _rows(random)
    peak = random.uniform(0.5, 4.5)
    with pm.Model() as model:
        mu = pm.Interpolated("mu", np.array([0, peak, 5]), np.array([0.0, 1, 0]))
        pm.Normal("y", mu, 1, observed=y)

    def log_joint(mu: Any) -> Any:
        return stats.triang.logpdf(mu, peak / 5, 0, 5) + stats.norm.logpdf(y, mu[:, None]).sum(1)

    return from_pymc(model), log_integral(log_joint, (0, 5))


KINDS = TRANSLATED | ON_THE_LIBRARY


def run(kind: str, seed: int) -> tuple[rdsmc_ext.Result, float]:
    with warnings.catch_warnings(action="ignore"):
        target, truth = KINDS[kind](np.random.default_rng(seed))
        return rdsmc_ext.sample(target, seed=seed), float(truth)


def main() -> None:
    options = parser(__doc__, only=True, seeds=20, first=True).parse_args()

    def row(kind: str) -> list[Any]:
        seeds = range(options.first, options.first + options.seeds)
        runs = [run(kind, seed) for seed in seeds]
        errors = [abs(result.log_z - truth) for result, truth in runs]
        worst = max(e / result.log_z_se for e, (result, _) in zip(errors, runs, strict=True))
        reliable = sum(result.reliable for result, _ in runs)
        fused = sum(result.backend == "fused" for result, _ in runs)
        return [kind, f"{reliable}/{len(runs)}", fused, max(errors), worst]

    header = ["Kind", "Reliable", "Fused", "Worst error", "In standard errors"]
    table(header, map(row, chosen(KINDS, options.only)))


if __name__ == "__main__":
    main()
