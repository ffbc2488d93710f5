"""`prior=`, Pyro's priors and discrete sites, and `compare`."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import assert_log_z, assert_within
from scipy import stats
from torch import distributions as D

import rdsmc_ext
from benchmarks.random_models import random_model
from rdsmc_ext._target.scipy_priors import from_scipy

Y = torch.tensor([2.1, 3.4, 1.7, 2.9, 2.5])


def evidence(y, scale):
    """Of unit normals whose mean is N(0, scale)."""
    return stats.multivariate_normal(np.zeros(len(y)), np.eye(len(y)) + scale**2).logpdf(y)


def likelihood(mu):
    return D.Normal(mu, 1).log_prob(Y).sum()


@pytest.mark.parametrize("seed", [0, 4, 7])
def test_random_models(seed):
    model = random_model(seed)[1]
    result = model.sample(seed)
    assert (result.reliable, result.backend) == (True, "fused")
    assert_log_z(result, model.log_z)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.t(3, 5e40, 1e38),
        stats.gamma([0.3, 2, 2], scale=1e-45),
        stats.truncnorm(-1, 2, 10, 3),
        stats.triang(0.3),
        stats.weibull_max(2),
        stats.loguniform(1e-9, 1e9),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_a_tabulated_prior_is_the_scipy_one(frozen):
    levels = np.linspace(1e-4, 1 - 1e-4, 501).reshape(-1, *[1] * np.ndim(frozen.median()))
    x = frozen.ppf(levels)
    ours = from_scipy("x", frozen).log_prob(torch.tensor(x))
    assert np.abs(ours.numpy() - frozen.logpdf(x)).max() < 2e-3


def test_any_units_work_and_samples_are_in_them():
    unit = 1e-44
    prior = {"mu": stats.norm(0, 5 * unit)}
    result = rdsmc_ext.sample(lambda mu: likelihood(mu / unit), prior=prior, seed=0)
    assert result.reliable
    assert_log_z(result, evidence(Y, 5))
    row = result.summary()["mu"]
    assert_within(row["mean"], unit * float(Y.sum()) / 5.04, row["mcse"])
    assert torch.equal(result.samples[:, 0], result.params["mu"])


def test_shapes_and_constraints_follow_from_the_prior():
    prior = {
        "p": stats.dirichlet([1, 2, 3]),
        "w": stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 1]]),
        "L": D.LKJCholesky(2, 2.0),
        "s": stats.halfcauchy(scale=[1, 2]),
    }
    state = torch.get_rng_state()
    result = rdsmc_ext.sample(lambda p, w, L, s: p[0].log(), prior=prior, seed=0)
    assert torch.equal(state, torch.get_rng_state())
    assert [tuple(v.shape[1:]) for v in result.params.values()] == [(3,), (2,), (2, 2), (2,)]
    assert (result.backend, result.reliable) == ("fused", True)
    assert_log_z(result, math.log(1 / 6))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ([D.Normal(0, 1)], "must map names"),
        ({"mu": stats.norm}, "frozen"),
        ({"mu": stats.poisson(3)}, "continuous"),
        ({"mu": D.Poisson(3.0)}, "discrete"),
        ({"mu": stats.gamma(-1)}, "invalid arguments"),
        ({"mu": D.Normal(0, 1e50)}, "float64"),
        ({"nu": D.Normal(0, 1)}, "unexpected keyword argument 'nu'"),
    ],
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rdsmc_ext.sample(likelihood, prior=prior)


def test_pyro_sums_out_discrete_sites():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", len(Y)):
            shifted = pyro.sample("shifted", dist.Bernoulli(0.3))
            pyro.sample("y", dist.Normal(mu + 2 * shifted, 1.0), obs=Y)

    choices = torch.cartesian_prod(*len(Y) * [torch.tensor([0.0, 1.0])])
    terms = [evidence(Y - 2 * c, 5) + D.Bernoulli(0.3).log_prob(c).sum() for c in choices]
    result = rdsmc_ext.sample(rdsmc_ext.from_pyro(model), seed=0)
    assert (list(result.params), result.reliable, result.backend) == (["mu"], True, "fused")
    assert_log_z(result, float(torch.stack(terms).logsumexp(0)))


@pytest.mark.parametrize("by_handler", [True, False])
def test_pyro_takes_masked_gaps_in_any_units(by_handler):
    unit = torch.tensor(1e30, dtype=torch.float64)
    y = unit * torch.cat([Y, torch.tensor([math.nan])]).double()

    def model():
        mu = pyro.sample("mu", dist.Normal(0 * unit, 5 * unit))
        with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=~y.isnan() if by_handler else True):
            pyro.sample("y", dist.Normal(mu, unit).mask(by_handler or ~y.isnan()), obs=y)

    result = rdsmc_ext.sample(rdsmc_ext.from_pyro(model), seed=0)
    assert result.warnings == []
    assert_log_z(result, evidence(Y, 5) - 5 * math.log(1e30))


def test_compare():
    results = {
        name: rdsmc_ext.sample(likelihood, prior={"mu": D.Normal(0, scale)}, seed=seed)
        for seed, (name, scale) in enumerate({"<vague>": 30.0, "tight": 3.0}.items())
    }
    table, truth = rdsmc_ext.compare(results), evidence(Y, 30) - evidence(Y, 3)
    assert list(table) == ["tight", "<vague>"]
    row = table["<vague>"]
    assert_within(row["log_bayes_factor"], truth, row["log_bayes_factor_se"])
    assert_within(row["probability"], 1 / (1 + math.exp(-truth)), row["probability_se"])
    assert "Bayes factor" in str(table) and "<vague>" not in table._repr_html_()
    with pytest.warns(UserWarning, match="Unreliable"):
        results["few"] = rdsmc_ext.sample(likelihood, 8, prior={"mu": D.Normal(0, 3.0)}, seed=0)
    with pytest.warns(UserWarning, match="unreliable results.*few"):
        assert "NOT reliable" in str(rdsmc_ext.compare(results))
