"""Models from NumPyro and PyMC, and pools in a process that has imported JAX."""

import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
import torch
from helpers import assert_log_z
from numpyro.contrib.control_flow import scan
from results.test_after_the_fit import assert_loo
from scipy import special, stats

import rdsmc_ext
from benchmarks.frontends import edges, numpyro_models, pymc_models
from frontends.test_priors import evidence
from rdsmc_ext import from_numpyro, from_pymc, sample
from rdsmc_ext._frontends.jax import translate

Y = np.array([2.1, 3.4, 1.7, 2.9, 2.5, 0.8])
LIGHT = rdsmc_ext.ImportanceSampling(effort=0.01)
ORDERED = pm.distributions.transforms.ordered
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def test_a_numpyro_model_with_hidden_rows():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        numpyro.deterministic("twice", 2 * mu)
        with numpyro.plate("row", 6):
            numpyro.sample("y", dist.Normal(mu, 1), obs=y)
        with numpyro.plate("padding", 2), numpyro.handlers.mask(mask=np.array([True, False])):
            numpyro.sample("unused", dist.HalfNormal(1))

    result = sample(from_numpyro(model, Y), seed=0)
    assert (result.backend, result.warnings, jax.config.jax_enable_x64) == ("fused", [], False)
    assert_log_z(result, evidence(Y, 5))
    assert torch.equal(result.derived["twice"], 2 * result.params["mu"])
    assert_loo(data := result.to_arviz())
    assert data["observed_data"]["y"].dims == ("row",)


def test_numpyro_sums_out_discrete_sites():
    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 3))
        with numpyro.plate("row", 6):
            z = numpyro.sample("z", dist.Bernoulli(0.4))
            numpyro.deterministic("mean", mu * z)
            numpyro.sample("y", dist.Normal(mu * z, 1), obs=Y)

    result = sample(from_numpyro(model), seed=0)
    assert (list(result.posterior()), result.warnings) == (["mu"], [])
    assert_log_z(result, edges._mixture(Y, 0.4))


def test_pymc_extras_sums_out_discrete_variables():
    pytest.importorskip("pymc_extras")  # whose releases lag behind the newest PyMC
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3, initval=1.0)
        pm.Normal("y", mu * pm.Bernoulli("z", 0.4, shape=6), 1, observed=Y)
    result = sample(from_pymc(model), seed=0)
    assert (list(result.posterior()), result.warnings) == (["mu"], [])
    assert model.rvs_to_initial_values[mu] == 1.0
    assert_log_z(result, edges._mixture(Y, 0.4))


def test_a_pymc_model_follows_its_data_with_the_same_kernel():
    flags = os.environ.get("XLA_FLAGS")
    with pm.Model(coords={"row": list("abcdef")}) as model:
        mu = pm.Normal("mu", 0, 5)
        pm.Deterministic("twice", 2 * mu)
        pm.Dirichlet("shares", np.ones(3))
        pm.VonMises("angle", 0, 2)
        scales = pm.LogNormal.dist(0, 0.3)
        pm.LKJCholeskyCov("L", n=2, eta=2.0, sd_dist=scales, compute_corr=False)
        pm.Normal("y", mu, 1, observed=pm.Data("seen", Y + 3, dims="row"), dims="row")
    target = from_pymc(model)
    before = rdsmc_ext.compile_target(target, backend="eager").source()
    pm.set_data({"seen": Y}, model)
    assert rdsmc_ext.compile_target(target, backend="eager").source() == before
    result = sample(target, seed=0)
    assert (result.backend, result.warnings) == ("fused", [])
    assert (jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS")) == (False, flags)
    assert_log_z(result, evidence(Y, 5))
    assert (result.params["shares"].shape, list(result.derived)) == ((4096, 3), ["twice"])
    assert_loo(data := result.to_arviz())
    assert list(data["log_likelihood"]["row"].values) == list("abcdef")


@pytest.mark.parametrize("name", ["censored", "garch", "gaussian_process"])
def test_pymcs_density_is_kept(name):
    model = pymc_models.MODELS[name]()
    target = rdsmc_ext.compile_target(from_pymc(model), backend="eager")
    x = np.random.default_rng(0).normal(size=target.dim)
    start = model.initial_point()
    pieces = np.split(x, np.cumsum([value.size for value in start.values()]))
    point = {
        k: piece.reshape(v.shape) for (k, v), piece in zip(start.items(), pieces, strict=False)
    }
    expected = model.compile_logp(mode="FAST_COMPILE")(point)
    assert float(target.value_and_grad(x)[0]) == pytest.approx(expected)
    assert "kDim" in target.source()


def test_a_latent_scan_is_a_normalised_prior():
    def model():
        scan(lambda x, _: (numpyro.sample("x", dist.Normal(x, 1)), None), 0.0, None, length=6)

    assert from_numpyro(model)._model.caveats == []


def test_numpyros_vector_priors_are_checked():
    class Doubled(dist.Dirichlet):
        def log_prob(self, value):
            return super().log_prob(value) + math.log(2)

    def model():
        numpyro.sample("right", dist.Dirichlet(np.ones(3)))
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.sample("wrong", Doubled(np.ones(3)))
        numpyro.sample("rounded", dist.Dirichlet(np.full(3, 0.003)))

    rounded, wrong = (caveat.text for caveat in from_numpyro(model)._model.caveats)
    assert "'rounded' was not checked" in rounded and "'wrong' does not integrate" in wrong


def test_a_distribution_that_only_pretends_to_draw_is_searched_in_full():
    class TwoHills(dist.Distribution):
        support = dist.constraints.real

        def sample(self, key, sample_shape=()):
            return jnp.zeros(sample_shape)

        def log_prob(self, value):
            return jax.nn.logsumexp(dist.Normal(np.array([1.0, 90]), 1).log_prob(value))

    def model():
        numpyro.sample("x", TwoHills())
        numpyro.sample("certain", dist.Dirichlet(np.ones(1)))

    with pytest.warns(UserWarning, match="'x' was not checked.*cannot be drawn"):
        assert_log_z(sample(from_numpyro(model), seed=0), math.log(2))


def correlations():
    numpyro.sample("matrix", dist.LKJ(3, 2.0))


def padded_simplex():
    with numpyro.plate("row", 2), numpyro.handlers.mask(mask=np.array([True, False])):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.sample("scale", dist.HalfNormal(1 + shares[:, 0]))


def areas():
    with pm.Model() as model:
        pm.CAR("field", np.zeros(3), np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]), 0.7, 2.0)
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda: from_numpyro(correlations),
        lambda: from_numpyro(padded_simplex),
        lambda: from_pymc(areas()),
    ],
)
def test_a_prior_without_data_integrates_to_one(make):
    result = sample(make(), method=rdsmc_ext.RDSMC(effort=0.05), seed=0)
    assert result.reliable and not any("Bayes factors" in note for note in result.warnings)
    assert_log_z(result, 0.0)


def test_a_masked_site_that_is_used_stays_flat():
    def model():
        mu = numpyro.sample("mu", dist.Normal(50, 1).mask(np.array(False)))
        numpyro.sample("y", dist.Normal(mu, 1), obs=Y[0])

    with pytest.warns(UserWarning, match="'mu' is improper"):
        assert_log_z(sample(from_numpyro(model), seed=0), 0.0)


def test_a_masked_discrete_site_does_not_count_once_for_each_value():
    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 3))
        with numpyro.plate("row", 8), numpyro.handlers.mask(mask=np.arange(8) < 6):
            z = numpyro.sample("z", dist.Bernoulli(0.4))
            numpyro.sample("y", dist.Normal(mu * z, 1), obs=np.append(Y, [0, 0]))

    result = sample(from_numpyro(model), seed=0)
    assert result.corrections == {"z": pytest.approx(-2 * math.log(2))}
    assert_log_z(result, edges._mixture(Y, 0.4))


def test_data_are_read_when_a_numpyro_target_is_made():
    y = Y.copy()
    target = from_numpyro(
        lambda: numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()), 1), obs=y)
    )
    y += 100
    assert target._model.observed()["y"].tolist() == Y.tolist()


@pytest.mark.parametrize("float32_first", [True, False])
def test_runs_in_float32_on_the_same_arrays_neither_round_ours_nor_fail(float32_first):
    group = np.array([0, 1, 1])
    times = 1.7e9 + np.array([1.0, 2, 3])

    def model():
        mu = numpyro.sample("mu", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(mu[group] + 1.7e9, 1), obs=times)

    def theirs():
        return jax.make_jaxpr(lambda mu: numpyro.infer.util.log_density(model, (), {}, mu)[0])(
            {"mu": jnp.zeros(2)}
        )

    traces = [theirs()] if float32_first else []  # JAX's memory lasts as long as a trace does
    target = rdsmc_ext.compile_target(from_numpyro(model), backend="eager")
    traces.append(theirs())
    assert traces[-1].out_avals[0].dtype == np.float32
    expected = stats.norm.logpdf([0, 0, 1, 2, 3]).sum()
    assert float(target.value_and_grad([0.0, 0.0])[0]) == pytest.approx(expected)


def test_pymc_data_keep_their_digits_while_jax_is_in_float32():
    with pm.Model() as model:
        pm.Normal("y", 1.7e9 + pm.Normal("mu", 0, 5), 1, observed=1.7e9 + Y)
    result = sample(from_pymc(model), seed=0)
    assert result.backend == "fused"
    assert_log_z(result, evidence(Y, 5))


def test_a_scan_is_never_unrolled_for_sites_or_for_the_priors_check(monkeypatch):
    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(2)))
        levels = jax.lax.scan(lambda level, y: (level * shares[0] + y, level), 0.0, np.ones(5000))[
            1
        ]
        numpyro.factor("small", 1e-9 * numpyro.deterministic("levels", levels)[-1])
        numpyro.sample("y", dist.Normal(levels[:6], 1), obs=Y)

    monkeypatch.setitem(translate._CONTROL, "scan", lambda **_: pytest.fail)
    read = from_numpyro(model)._model
    values = read.values({"shares": torch.zeros(1, dtype=torch.float64)})
    assert (read.caveats, float(values["levels"][-1])) == ([], 2.0)
    assert read.pointwise(values)["y"][1] == pytest.approx(stats.norm.logpdf(Y[1], 1))


def test_a_long_scan_is_rolled():
    source = rdsmc_ext.compile_target(from_numpyro(numpyro_models.autoregression), backend="eager")
    short = rdsmc_ext.compile_target(rdsmc_ext.from_jax(lambda x: -x @ x, 2), backend="eager")
    assert len(source.source().splitlines()) < len(short.source().splitlines()) + 600


@pytest.mark.parametrize(
    ("add", "note"),
    [
        (lambda: pm.Flat("a"), "'a' is improper"),
        (
            lambda: pm.Normal("a", pm.Normal("b", shape=2), transform=ORDERED, initval=[0, 1]),
            "'a' does not integrate to 1",
        ),
        (lambda: pm.Potential("tilt", pm.Normal("a") - 2), r"Unless \['tilt'\]"),
    ],
)
def test_an_unnormalised_prior_is_named(add, note):
    with pm.Model() as model:
        add()
        pm.Normal("y", model["a"].sum(), 1, observed=Y)
    with pytest.warns(UserWarning, match=f"{note}.*Bayes factors"):
        sample(from_pymc(model), 256, method=LIGHT, seed=0)


@pytest.mark.filterwarnings("ignore:Unreliable|The log density")
def test_mass_that_the_library_rounds_away_is_flagged():
    def model():
        numpyro.factor("seen", 20 * jnp.log(numpyro.sample("p", dist.Beta(0.05, 0.05))))

    result = sample(from_numpyro(model), seed=0)
    truth = special.betaln(20.05, 0.05) - special.betaln(0.05, 0.05)
    assert result.log_z < truth - 0.1 and not result.reliable


def subsampled():
    with numpyro.plate("row", 6, subsample_size=2):
        numpyro.sample("a", dist.Normal(0, 1))


def minibatches():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), observed=pm.Minibatch(Y, batch_size=2), total_size=6)
    return model


def counts():
    with pm.Model() as model:
        pm.Normal("y", pm.Poisson("n", pm.Exponential("a", 1)), observed=Y)
    return model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: from_numpyro(subsampled), "'row' subsamples"),
        (lambda: from_numpyro(lambda: numpyro.sample("n", dist.Poisson(1))), "'n' is discrete"),
        (lambda: from_pymc(minibatches()), "subsamples"),
        (lambda: from_pymc(counts()), r"\['n'\] are discrete"),
        (lambda: from_pymc("model"), "must be a pymc.Model"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_pool_runs_a_likelihood_that_calls_jax():
    density = jax.jit(lambda x: -(x**2).sum(1) / 2)
    density(np.ones((2, 2)))
    prior = [stats.uniform(-10, 20)] * 2
    target = rdsmc_ext.from_numpy(density, prior, vectorized=True, pool=2)
    assert_log_z(sample(target, seed=0), math.log(2 * math.pi / 400))
