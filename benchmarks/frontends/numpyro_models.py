"""Models in the styles of NumPyro's tutorials."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

from . import library_data as data

MODELS: dict[str, Callable[[], None]] = {}


def model(function: Callable[[], None]) -> Callable[[], None]:
    MODELS[function.__name__] = function
    return function


def _predictor() -> Any:
    return sample("a", dist.Normal(0, 2)) + data.X @ sample("b", dist.Normal(0, 2).expand([3]))


@model
def linear() -> None:
    mean = numpyro.deterministic("mean", _predictor())
    sample("y", dist.Normal(mean, sample("sigma", dist.Exponential(1))), obs=data.Y)


@model
def robust() -> None:
    nu, sigma = sample("nu", dist.Gamma(2, 0.1)), sample("sigma", dist.HalfCauchy(1))
    sample("y", dist.StudentT(nu, _predictor(), sigma), obs=data.Y)


@model
def logistic() -> None:
    sample("y", dist.Bernoulli(logits=_predictor()), obs=data.BINARY)


@model
def negative_binomial() -> None:
    phi = sample("phi", dist.Exponential(0.2))
    sample("y", dist.NegativeBinomial2(jnp.exp(_predictor()), phi), obs=data.COUNTS)


@model
def zero_inflated() -> None:
    gate = sample("gate", dist.Beta(1, 1))
    sample("y", dist.ZeroInflatedPoisson(gate, jnp.exp(_predictor())), obs=data.INFLATED)


@model
def schools() -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("school", 8), numpyro.handlers.reparam(config={"theta": LocScaleReparam(0)}):
        theta = sample("theta", dist.Normal(mu, tau))
        sample("y", dist.Normal(theta, data.SCHOOL_ERRORS), obs=data.SCHOOLS)


@model
def batting() -> None:
    mean, kappa = sample("mean", dist.Uniform(0, 1)), sample("kappa", dist.Pareto(1, 1.5))
    with plate("player", 18):
        chance = sample("chance", dist.Beta(mean * kappa, (1 - mean) * kappa))
        sample("y", dist.Binomial(data.TRIALS, chance), obs=data.HITS)


@model
def lkj_slopes() -> None:
    scales = sample("scales", dist.Exponential(1).expand([2]))
    factor = scales[:, None] * sample("L", dist.LKJCholesky(2, 2.0))
    with plate("group", data.GROUPS):
        effects = sample("effects", dist.MultivariateNormal(jnp.zeros(2), scale_tril=factor))
    mean = _predictor() + effects[data.GROUP, 0] + effects[data.GROUP, 1] * data.X[:, 0]
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(1))), obs=data.Y)


@model
def mixture() -> None:
    weights = sample("weights", dist.Dirichlet(jnp.ones(2)))
    means = sample("means", dist.Normal(jnp.array([-2.0, 2]), 0.7).to_event(1))
    scale = sample("scale", dist.HalfNormal(1))
    with plate("row", data.ROWS):
        label = sample("label", dist.Categorical(weights), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(means[label], scale), obs=data.CLUSTERS)


@model
def ordinal() -> None:
    ordered = dist.transforms.OrderedTransform()
    cuts = sample("cuts", dist.TransformedDistribution(dist.Normal(0, 1).expand([3]), ordered))
    slope = sample("b", dist.Normal(0, 2).expand([3]))
    sample("y", dist.OrderedLogistic(data.X @ slope, cuts), obs=data.GRADES)


@model
def censored() -> None:
    latent = dist.Normal(_predictor(), sample("sigma", dist.HalfNormal(2)))
    seen = data.CLIPPED < 1.5
    sample("y", latent.mask(seen), obs=data.CLIPPED)
    sample("clipped", dist.Bernoulli(1 - latent.cdf(1.5)).mask(~seen), obs=np.ones(data.ROWS))


@model
def truncated() -> None:
    mu, sigma = sample("mu", dist.Normal(2, 1)), sample("sigma", dist.TruncatedNormal(1, 1, low=0))
    sample("y", dist.TruncatedNormal(mu, sigma, low=0), obs=data.LIFETIMES)


@model
def gaussian_process() -> None:
    height, length, noise = (sample(k, dist.LogNormal(0, 1)) for k in ("height", "length", "noise"))
    kernel = height * jnp.exp(-(((data.TIMES[:, None] - data.TIMES) / length) ** 2) / 2)
    sample("y", dist.MultivariateNormal(0, kernel + noise**2 * jnp.eye(25)), obs=data.CURVE)


@model
def autoregression() -> None:
    rho, sigma = sample("rho", dist.Uniform(-1, 1)), sample("sigma", dist.HalfNormal(1))
    scan(
        lambda last, y: (sample("y", dist.Normal(rho * last, sigma), obs=y), None), 0.0, data.SERIES
    )


@model
def smoothing() -> None:
    weight, sigma = sample("weight", dist.Beta(2, 2)), sample("sigma", dist.HalfNormal(1))
    levels = jax.lax.scan(lambda level, y: (level + weight * (y - level), level), 0.0, data.SERIES)[
        1
    ]
    sample("y", dist.Normal(levels, sigma), obs=data.SERIES)


@model
def volatility() -> None:
    walk = sample("walk", dist.GaussianRandomWalk(sample("step", dist.Gamma(4, 25)), 60))
    sample(
        "y", dist.StudentT(sample("nu", dist.Exponential(0.1)), 0, jnp.exp(walk)), obs=data.RETURNS
    )
