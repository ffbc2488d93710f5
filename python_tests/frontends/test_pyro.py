"""Pyro's sites, masks and scales."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import assert_log_z, assert_within
from torch import distributions as D

import rdsmc_ext
from benchmarks.frontends import edges
from frontends.test_priors import Y, evidence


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


@pytest.mark.parametrize("kind", edges.PYRO)
def test_each_kind_of_site(kind):
    model, truth = edges.PYRO[kind](np.random.default_rng(0))
    result = rdsmc_ext.sample(rdsmc_ext.from_pyro(model), seed=0)
    assert (result.warnings, result.backend) == ([], "fused")
    assert_log_z(result, truth)


def test_a_correlation_matrix():
    target = rdsmc_ext.from_pyro(lambda: pyro.sample("c", dist.LKJ(3, 2.0)))
    result = rdsmc_ext.sample(target, seed=0)
    assert_log_z(result, 0)
    squares = result.params["c"][:, 2, 1].double() ** 2
    assert_within(result.log_weights.exp() @ squares, 1 / 6, squares.std() / result.ess**0.5)


def unplated():
    z = pyro.sample("z", dist.Bernoulli(torch.full((5,), 0.5)))
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)) + z, 1.0), obs=Y)


def coupled():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 5):
        z = pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal(mu + z.sum(-1, True), 1.0), obs=Y[0])


def flattened():
    mu, z = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal(mu + z.mean(), 1.0), obs=Y[0])


def outside_the_scale():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.poutine.scale(scale=2.0):
        z = pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal(mu + z, 1.0), obs=Y[0])


def hidden_count():
    rate = pyro.sample("rate", dist.Exponential(1.0))
    with pyro.plate("rows", 5):
        n = pyro.sample("n", dist.Poisson(rate), obs=Y.round(), obs_mask=Y > 2)
        pyro.sample("y", dist.Normal((n > 1).float(), 1.0), obs=Y)


@pytest.mark.parametrize(
    "flat", [dist.ImproperUniform(D.constraints.real, (), ()), dist.Normal(9.0, 1.0).mask(False)]
)
def test_a_flat_prior_is_sampled_and_named(flat):
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("mu", flat), 1.0), obs=torch.tensor(2.0))

    with pytest.warns(UserWarning, match="'mu' is improper"):
        result = rdsmc_ext.sample(rdsmc_ext.from_pyro(model), seed=0)
    assert (result.improper, len(result.warnings)) == (["mu"], 1)
    assert_log_z(result, 0.0)


def test_a_factor_beside_data_is_noted_and_an_imputed_site_is_not():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", mu)
        pyro.sample(
            "y", dist.Normal(mu, 1.0), obs=pyro.sample("gap", dist.Normal(0.0, 1.0).mask(False))
        )

    (caveat,) = rdsmc_ext.from_pyro(model)._model.caveats
    assert caveat.potentials == ["tilt"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (unplated, "'z' has several elements outside any plate"),
        (coupled, "'z' from outside its plate"),
        (flattened, "'y' does not broadcast"),
        (outside_the_scale, "'z' from outside its plate or its scale"),
        (hidden_count, "'n_unobserved' is discrete"),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        rdsmc_ext.from_pyro(model)
