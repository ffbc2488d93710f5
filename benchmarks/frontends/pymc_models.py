"""Models in the styles of PyMC's tutorials, and Bambi's formulas."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from . import library_data as data

MODELS: dict[str, Callable[[], Any]] = {}
COORDS = {"feature": ["u", "v", "w"], "group": list("abcdefgh"), "row": range(data.ROWS)}


def model(function: Callable[[], None]) -> Callable[[], None]:
    def build() -> Any:
        with pm.Model(coords=COORDS) as made:
            function()
        return made

    MODELS[function.__name__] = build
    return function


def _predictor() -> Any:
    x = pm.Data("x", data.X, dims=("row", "feature"))
    return pm.Normal("a", 0, 2) + x @ pm.Normal("b", 0, 2, dims="feature")


@model
def linear() -> None:
    mean = pm.Deterministic("mean", _predictor(), dims="row")
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=data.Y, dims="row")


@model
def robust() -> None:
    nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfCauchy("sigma", 1)
    pm.StudentT("y", nu=nu, mu=_predictor(), sigma=sigma, observed=data.Y)


@model
def logistic() -> None:
    pm.Bernoulli("y", logit_p=_predictor(), observed=data.BINARY)


@model
def zero_inflated() -> None:
    psi, alpha = pm.Beta("psi", 1, 1), pm.Gamma("alpha", 2, 0.5)
    pm.ZeroInflatedNegativeBinomial(
        "y", psi, mu=pm.math.exp(_predictor()), alpha=alpha, observed=data.INFLATED
    )


@model
def softmax() -> None:
    slopes = pm.ZeroSumNormal("slopes", sigma=2, shape=(3, 3))
    pm.Categorical("y", pm.math.softmax(data.X @ slopes, axis=1), observed=data.CLASSES)


@model
def varying_intercepts() -> None:
    effects = pm.Normal("effects", 0, pm.Exponential("tau", 1), dims="group")
    pm.Normal("y", _predictor() + effects[data.GROUP], pm.Exponential("sigma", 1), observed=data.Y)


@model
def batting() -> None:
    mean, kappa = pm.Uniform("mean", 0, 1), pm.Pareto("kappa", 1.5, 1)
    chance = pm.Beta("chance", mean * kappa, (1 - mean) * kappa, shape=18)
    pm.Binomial("y", data.TRIALS, chance, observed=data.HITS)


@model
def lkj_slopes() -> None:
    factor, *_ = pm.LKJCholeskyCov("L", n=2, eta=2.0, sd_dist=pm.Exponential.dist(1.0))
    effects = pm.Deterministic("effects", pm.Normal("z", shape=(data.GROUPS, 2)) @ factor.T)
    mean = _predictor() + effects[data.GROUP, 0] + effects[data.GROUP, 1] * data.X[:, 0]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=data.Y)


@model
def mixture() -> None:
    weights, means = pm.Dirichlet("weights", np.ones(2)), pm.Normal("means", [-2, 2], 0.7)
    pm.NormalMixture("y", weights, means, pm.HalfNormal("scale", 1), observed=data.CLUSTERS)


@model
def ordinal() -> None:
    cuts = pm.Normal("cuts", [-1, 0, 1], 2, transform=pm.distributions.transforms.ordered)
    slope = pm.Normal("b", 0, 2, dims="feature")
    pm.OrderedLogistic("y", data.X @ slope, cuts, observed=data.GRADES, compute_p=False)


@model
def censored() -> None:
    latent = pm.Normal.dist(_predictor(), pm.HalfNormal("sigma", 2))
    pm.Censored("y", latent, lower=None, upper=1.5, observed=data.CLIPPED)


@model
def survival() -> None:
    latent = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), pm.LogNormal("scale", 1, 1))
    pm.Censored("y", latent, lower=None, upper=4.0, observed=data.LIFETIMES)


@model
def gaussian_process() -> None:
    kernel = pm.HalfNormal("height", 2) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 1))
    process = pm.gp.Marginal(cov_func=kernel)
    process.marginal_likelihood("y", data.TIMES[:, None], data.CURVE, pm.HalfNormal("noise", 1))


@model
def autoregression() -> None:
    rho, sigma = pm.Normal("rho", 0, 0.5, shape=2), pm.HalfNormal("sigma", 1)
    pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(0, 1, shape=2), observed=data.SERIES)


@model
def garch() -> None:
    omega, alpha = pm.HalfNormal("omega", 1), pm.Uniform("alpha", 0, 1)
    beta = pm.Uniform("beta", 0, 1 - alpha)
    pm.GARCH11("y", omega, alpha, beta, 1.0, observed=data.RETURNS)


@model
def volatility() -> None:
    step = pm.Gamma("step", 4, 25)
    walk = pm.GaussianRandomWalk("walk", 0, step, init_dist=pm.Normal.dist(0, 1), steps=59)
    pm.Normal("y", 0, pm.math.exp(walk), observed=data.RETURNS)


@model
def switchpoint() -> None:
    year, rates = pm.DiscreteUniform("year", 0, 39), pm.Exponential("rates", 0.3, shape=2)
    pm.Poisson("y", pm.math.switch(np.arange(40) < year, rates[0], rates[1]), observed=data.EVENTS)


def _formula(formula: str, family: str) -> Any:
    import bambi
    import pandas

    columns = {
        "y": data.Y,
        "hit": data.BINARY,
        "count": data.COUNTS,
        "group": data.GROUP.astype(str),
    }
    frame = pandas.DataFrame(columns | dict(zip("uvw", data.X.T, strict=True)))
    made = bambi.Model(formula, frame, family=family)
    made.build()
    return made.backend.model


FORMULAS = {
    formula: functools.partial(_formula, formula, family)
    for formula, family in {
        "y ~ u + v + (u | group)": "gaussian",
        "hit ~ u * v": "bernoulli",
        "count ~ bs(u, df=4) + (1 | group)": "negativebinomial",
    }.items()
}
