"""Every continuous family of torch and SciPy as a prior, against quadrature.

Each gets ordinary and extreme seeded arguments, and runs with no data and with a measurement near
each end of its support. A run passes if it is reliable and within 0.03, or is refused.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.stats._distr_params import distcont
from torch import Tensor
from torch import distributions as D

import rdsmc_ext

from ..common import chosen, parser, table

Random = np.random.Generator
_AT_BOUNDS = {"low": [0.0, 1.0], "high": [-1.0, 0.0]}  # the cdf, or the cdf minus 1


@dataclass(frozen=True)
class Case:
    prior: Any
    oracle: Any  # of one number, with SciPy's cdf, sf, ppf, isf and support
    pick: Callable[[Tensor], Tensor] = lambda x: x  # that number


def _of_scipy(name: str, usual: tuple[float, ...]) -> Callable[[Random, bool], Case]:
    family = getattr(stats, name)

    def make(random: Random, extreme: bool) -> Case:
        whole = [info.integrality for info in family._shape_info()]
        for attempt in range(100):
            factors = 10 ** (
                random.uniform(-1, 1, len(usual)) * (2 if extreme else 0.2) * 0.97**attempt
            )
            shapes = [
                max(1, round(a * f)) if w else a * f
                for a, f, w in zip(usual, factors, whole, strict=True)
            ]
            if np.less(*family.support(*shapes)):
                break
        scale = 10 ** random.uniform(*((-12, 12) if extreme else (-1, 1)))
        frozen = family(*shapes, loc=scale * random.choice([0, random.normal(0, 30)]), scale=scale)
        # The distribution function of SciPy's vonmises goes on rising past one period.
        line = name == "vonmises" and stats.vonmises_line(*frozen.args, **frozen.kwds)
        return Case(frozen, line or frozen)

    return make


class _Mapped:
    """A rising function of one of SciPy's variables."""

    def __init__(self, base: Any, forward: Any, inverse: Any) -> None:
        self.ppf, self.isf = (lambda q: forward(base.ppf(q))), (lambda q: forward(base.isf(q)))
        self.cdf, self.sf = (lambda x: base.cdf(inverse(x))), (lambda x: base.sf(inverse(x)))
        self.support = lambda: forward(np.array(base.support()))


def _of_torch(name: str) -> Callable[[Random, bool], Case]:
    def make(random: Random, extreme: bool) -> Case:
        low, high = (-3, 2) if extreme else (-0.2, 0.7)
        a, b = (float(np.float32(v)) for v in 10 ** random.uniform(low, high, 2))
        s = float(np.float32(10 ** random.uniform(*((-12, 12) if extreme else (-1, 1)))))
        return Case(*_TORCH[name](a, b, float(np.float32(s * random.normal(0, 3))), s))

    return make


def _t(*values: Any) -> Tensor:
    return torch.tensor(values)


def _first(x: Tensor) -> Tensor:
    return x.flatten()[0]


def _sigmoid_of(base: Any) -> _Mapped:
    return _Mapped(base, special.expit, special.logit)


def _kumaraswamy(a: float, b: float) -> _Mapped:
    return _Mapped(stats.beta(1, b), lambda x: x ** (1 / a), lambda x: x**a)


# From two shapes, a location and a scale: the prior, and the same in SciPy's terms.
_TORCH: dict[str, Callable[..., tuple[Any, ...]]] = {
    "Beta": lambda a, b, m, s: (D.Beta(a, b), stats.beta(a, b)),
    "Cauchy": lambda a, b, m, s: (D.Cauchy(m, s), stats.cauchy(m, s)),
    "Chi2": lambda a, b, m, s: (D.Chi2(a), stats.chi2(a)),
    "ContinuousBernoulli": lambda a, b, m, s: (
        D.ContinuousBernoulli(logits=-min(a, 12)),
        stats.truncexpon(min(a, 12), 0, 1 / min(a, 12)),
    ),
    "Dirichlet": lambda a, b, m, s: (D.Dirichlet(_t(a, b, a)), stats.beta(a, a + b), _first),
    "Exponential": lambda a, b, m, s: (D.Exponential(1 / s), stats.expon(0, s)),
    "FisherSnedecor": lambda a, b, m, s: (D.FisherSnedecor(a, b), stats.f(a, b)),
    "Gamma": lambda a, b, m, s: (D.Gamma(a, 1 / s), stats.gamma(a, 0, s)),
    "GeneralizedPareto": lambda a, b, m, s: (
        D.GeneralizedPareto(m, s, math.log10(a)),
        stats.genpareto(math.log10(a), m, s),
    ),
    "Gumbel": lambda a, b, m, s: (D.Gumbel(m, s), stats.gumbel_r(m, s)),
    "HalfCauchy": lambda a, b, m, s: (D.HalfCauchy(s), stats.halfcauchy(0, s)),
    "HalfNormal": lambda a, b, m, s: (D.HalfNormal(s), stats.halfnorm(0, s)),
    "Independent": lambda a, b, m, s: (
        D.Independent(D.Beta(_t(a, b), b), 1),
        stats.beta(a, b),
        _first,
    ),
    "InverseGamma": lambda a, b, m, s: (D.InverseGamma(a, s), stats.invgamma(a, 0, s)),
    "Kumaraswamy": lambda a, b, m, s: (D.Kumaraswamy(a, b), _kumaraswamy(a, b)),
    "Laplace": lambda a, b, m, s: (D.Laplace(m, s), stats.laplace(m, s)),
    "LKJCholesky": lambda a, b, m, s: (
        D.LKJCholesky(3, a),
        stats.beta(a + 0.5, a + 0.5, -1, 2),
        lambda x: x[1, 0],
    ),
    "LogNormal": lambda a, b, m, s: (D.LogNormal(math.log(s), a), stats.lognorm(a, 0, s)),
    "LogisticNormal": lambda a, b, m, s: (
        D.LogisticNormal(_t(1.0), a),
        _sigmoid_of(stats.norm(1, a)),
        _first,
    ),
    "LowRankMultivariateNormal": lambda a, b, m, s: (
        D.LowRankMultivariateNormal(_t(m, m), _t([s], [s]), _t(a, b) * s * s),
        stats.norm(m, s * math.sqrt(1 + a)),
        _first,
    ),
    "MixtureSameFamily": lambda a, b, m, s: (
        D.MixtureSameFamily(D.Categorical(_t(b, b + 1)), D.Beta(_t(a, a + 1), _t(b + 1, b))),
        _mixture(a, b),
    ),
    "MultivariateNormal": lambda a, b, m, s: (
        D.MultivariateNormal(_t(m, m), scale_tril=s * _t([1.0, 0.0], [a, b])),
        stats.norm(m, s),
        _first,
    ),
    "Normal": lambda a, b, m, s: (D.Normal(m, s), stats.norm(m, s)),
    "Pareto": lambda a, b, m, s: (D.Pareto(s, a), stats.pareto(a, 0, s)),
    "RelaxedBernoulli": lambda a, b, m, s: (
        D.RelaxedBernoulli(torch.tensor(a), logits=1.0),
        _sigmoid_of(stats.logistic(1 / a, 1 / a)),
    ),
    "RelaxedOneHotCategorical": lambda a, b, m, s: (
        D.RelaxedOneHotCategorical(torch.tensor(a), logits=_t(1.0, 0.0)),
        _sigmoid_of(stats.logistic(1 / a, 1 / a)),
        _first,
    ),
    "StudentT": lambda a, b, m, s: (D.StudentT(a, m, s), stats.t(a, m, s)),
    "TransformedDistribution": lambda a, b, m, s: (
        D.TransformedDistribution(D.Beta(a, b), D.AffineTransform(m, -s)),
        stats.beta(b, a, m - s, s),
    ),
    "Uniform": lambda a, b, m, s: (D.Uniform(m, m + s), stats.uniform(m, s)),
    "VonMises": lambda a, b, m, s: (D.VonMises(0, a), stats.vonmises_line(a)),  # type: ignore[arg-type]
    "Weibull": lambda a, b, m, s: (D.Weibull(s, a), stats.weibull_min(a, 0, s)),
    "Wishart": lambda a, b, m, s: (
        D.Wishart(torch.tensor(2 + a), s * (torch.eye(3) + 0.5)),
        stats.chi2(2 + a, 0, 1.5 * s),
        _first,
    ),
}


def _mixture(a: float, b: float) -> Any:
    """Beta(a, b) times a line, whose distribution function is a mixture's."""
    parts, weight = (stats.beta(a, b + 1), stats.beta(a + 1, b)), b / (2 * b + 1)
    whole: Any = _Mapped(stats.beta(a, b), lambda x: x, lambda x: x)
    whole.cdf = lambda x: weight * parts[0].cdf(x) + (1 - weight) * parts[1].cdf(x)
    whole.sf = lambda x: weight * parts[0].sf(x) + (1 - weight) * parts[1].sf(x)
    return whole


FAMILIES = {name: _of_torch(name) for name in _TORCH} | {
    name: _of_scipy(name, usual) for name, usual in distcont
}


FAMILIES_IN_TESTS = (
    *("Beta", "FisherSnedecor", "Gamma", "GeneralizedPareto", "InverseGamma", "Kumaraswamy"),
    *("LogNormal", "MixtureSameFamily", "Pareto", "RelaxedBernoulli", "TransformedDistribution"),
    *("Weibull", "beta", "expon", "ncf", "powerlaw", "trapezoid", "truncnorm", "weibull_max"),
)


def measurements(case: Case) -> Iterator[tuple[str, Callable[..., Any], float]]:
    """No data; and a normal measurement at the 1% and the 99% point, with its log evidence.

    That is the integral of the distribution function against the measurement's slope. It needs no
    density, so mass that piles up at a bound counts in full.
    """
    yield "no data", lambda x: 0.0, 0.0
    oracle, z = case.oracle, np.linspace(-7, 7, 561)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        low, high = oracle.support()
        centre, span = oracle.ppf(0.5), oracle.ppf(0.75) - oracle.ppf(0.25)
        for end, (y, inner) in {
            "low": oracle.ppf([0.01, 0.1]),
            "high": oracle.isf([0.01, 0.1]),
        }.items():
            width = max(
                abs(y - inner), 1e-4 * abs(y), 1e-4 * min(span, high - low, abs(centre) + span)
            )
            if not 1e-30 < width < 1e30:  # all of that mass is on the bound, or out of range
                y, width = np.clip(y, -1e9, 1e9), 1e8 if abs(y) > 1e9 else min(1, high - low) / 100
            # The nodes include the bounds, where the distribution function may jump.
            edges = np.unique(np.append(z, np.clip((np.array([low, high]) - y) / width, -7, 7)))
            middles = (y + width * (edges[1:] + edges[:-1]) / 2).clip(low, high)
            mass = oracle.cdf(middles) if end == "low" else -oracle.sf(middles)
            # SciPy can round a bound to just inside the support, past mass that piles up there.
            mass = np.select([middles == low, middles == high], _AT_BOUNDS[end], mass)
            if not (truth := math.log(-mass @ np.diff(np.exp(-(edges**2) / 2)))) > -20:
                raise ArithmeticError("SciPy's distribution function disagrees with its quantiles")
            yield end, _measured(case.pick, float(y), float(width)), truth


def _measured(pick: Callable[[Tensor], Tensor], y: float, width: float) -> Callable[..., Tensor]:
    return lambda x: -(((pick(x) - y) / width) ** 2) / 2


def case_of(name: str, extreme: bool, seed: int) -> Case:
    return FAMILIES[name](np.random.default_rng([seed, extreme, *name.encode()]), extreme)


def _describe(prior: Any) -> str:
    if hasattr(prior, "args"):
        return " ".join(f"{value:.3g}" for value in (*prior.args, *prior.kwds.values()))
    return " ".join(repr(prior).split())[:150]


def main() -> None:
    options, counts, slowest = parser(__doc__, only=True, seeds=1, first=True).parse_args(), {}, 0.0
    outcomes = ("right", "refused", "flagged", "reliable but off", "no oracle", "over 10 s")
    counts = dict.fromkeys(outcomes, 0)
    for name in chosen(FAMILIES, options.only):
        for seed in range(options.first, options.first + options.seeds):
            for extreme in (False, True):
                case = case_of(name, extreme, seed)
                try:
                    runs = list(measurements(case))
                except (ArithmeticError, ValueError, RuntimeError):
                    runs = [next(measurements(case))]
                    counts["no oracle"] += 2
                for label, likelihood, truth in runs:
                    start = time.perf_counter()
                    try:
                        result = rdsmc_ext.sample(likelihood, prior={"x": case.prior}, seed=seed)
                        off = result.log_z - truth
                        outcome = "right" if abs(off) < 0.03 else "reliable but off"
                        outcome = outcome if result.reliable else "flagged"
                        failed = [check.name for check in result.checks if not check.passed]
                        detail = f"{off:+.3f} ± {result.log_z_se:.3f} {failed}"
                    except ValueError as error:
                        outcome, detail = "refused", str(error)[:110]
                    slowest = max(slowest, seconds := time.perf_counter() - start)
                    counts[outcome] += 1
                    counts["over 10 s"] += seconds > 10
                    if outcome != "right" or seconds > 10:
                        print(
                            f"{name} {_describe(case.prior)}, {label}:",
                            f"{outcome} in {seconds:.0f} s: {detail}",
                            flush=True,
                        )
    table([*counts, "slowest, s"], [[*counts.values(), slowest]])


if __name__ == "__main__":
    main()
