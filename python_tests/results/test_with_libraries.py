"""What users do after a fit, with their own library's tools, on a live result and a loaded one."""

import datetime
import math
import pickle
import re
import runpy

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytest
from helpers import ROOT, assert_within

import rdsmc_ext
from rdsmc_ext import from_numpyro, from_pymc

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
Y = np.array([2.1, 3.4, 1.7])
AXES = {
    "day": pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo"),
    "month": pd.period_range("2024-01", periods=3, freq="M"),
    "bin": pd.interval_range(0, 3),
    "date": [datetime.date(2024, 1, k) for k in (1, 2, 3)],
    "instant": np.arange(3).astype("datetime64[D]"),
    "mixed": [1, "two", 3.5],
}


def sample(target):
    return rdsmc_ext.sample(target, method=rdsmc_ext.RDSMC(effort=0.05), seed=0)


def loaded(result, path, **options):
    result.save(path / "result", **options)
    return rdsmc_ext.load(path / "result")


def assert_predicts(new, mean, variance):
    """Of 4096 draws whose ESS is above half of that."""
    assert_within(np.mean(new, 0), mean, math.sqrt(variance / 2048))
    assert_within(np.var(new, 0), variance, variance * math.sqrt(2 / 2048))


@pytest.fixture(scope="module")
def fitted():
    """Each mean has the posterior N(0.9 y, 0.9), which is far from its prior."""
    with pm.Model(coords={"town": ["Oslo", "Bergen", "<b>"], **AXES}) as model:
        mu = pm.Normal("mu", 0, pm.Data("width", 3.0), dims="town")
        pm.Deterministic("again", mu, dims="town")
        for axis in AXES:
            pm.Data(f"by {axis}", np.zeros(3), dims=axis)
        pm.Normal("y", mu + pm.Data("shift", 0.0), 1, observed=Y, dims="town")
    return model, sample(from_pymc(model))


def test_pymc_predicts_from_the_posterior_on_old_data_and_new(fitted, tmp_path):
    model, result = fitted
    own = result.to_arviz(posterior_predictive=True)["posterior_predictive"]["y"]
    assert_predicts(own.values.reshape(-1, 3), 0.9 * Y, 1.9)
    for each, shift in ((result, 10.0), (loaded(result, tmp_path), 0.0)):
        pm.set_data({"shift": shift}, model)
        new = pm.sample_posterior_predictive(
            each.to_arviz(), model, random_seed=0, progressbar=False
        )
        assert_predicts(
            new["posterior_predictive"]["y"].values.reshape(-1, 3), 0.9 * Y + shift, 1.9
        )
    with pytest.raises(ValueError, match="needs a live"):
        each.to_arviz(posterior_predictive=True)


def test_a_loaded_result_exports_its_data_and_labels_of_any_kind(fitted, tmp_path):
    live = fitted[1].to_datatree()
    back = loaded(fitted[1], tmp_path).to_datatree()
    for group in ("posterior", "observed_data", "constant_data"):
        assert back[group].identical(live[group])
    assert list(back["constant_data"]["mixed"].values) == AXES["mixed"]


def test_tuples_are_labels_too(tmp_path):
    """PyMC's own export cannot hold them."""
    pairs = [("a", 1), ("a", 2), ("b", 1)]
    with pm.Model(coords={"pair": pairs}) as model:
        pm.Normal("mu", dims="pair")
    back = loaded(sample(from_pymc(model)), tmp_path)
    assert list(back.to_arviz()["posterior"]["pair"].values) == pairs
    assert next(iter(back.summary())) == "mu[(a, 1)]"


def test_arviz_gets_chains_and_summaries_get_labels(fitted):
    result = fitted[1]
    table = arviz.summary(result.to_arviz(), var_names=["mu"], round_to="none")
    assert (table["r_hat"].astype(float) < 1.01).all() and (
        table["ess_bulk"].astype(float) > 1000
    ).all()
    summary = result.summary()
    assert list(summary)[:4] == ["mu[Oslo]", "mu[Bergen]", "mu[<b>]", "again[Oslo]"]
    assert summary["mu[1]"] == summary["mu[Bergen]"] == result.summary(["mu[1]"])["mu[Bergen]"]
    assert summary.to_pandas().loc["mu[Oslo]", "mean"] == summary["mu[Oslo]"]["mean"]
    assert "<b>" not in result._repr_html_()


def regression(x, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 3))
    numpyro.deterministic("rows", mu * np.arange(2000.0))
    numpyro.deterministic("twice", 2 * mu)
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(mu * x, 1), obs=y)


@pytest.fixture(scope="module")
def of_numpyro():
    return sample(from_numpyro(regression, np.ones(1), Y[:1]))


def test_numpyro_predicts_from_the_posterior(of_numpyro):
    predictive = numpyro.infer.Predictive(regression, of_numpyro.posterior(as_numpy=True))
    assert_predicts(np.array(predictive(jax.random.key(0), np.array([2.0]))["y"]), 1.8 * Y[0], 4.6)
    own = of_numpyro.to_arviz(posterior_predictive=True)["posterior_predictive"]["y"]
    assert_predicts(own.values.reshape(-1, 1), 0.9 * Y[0], 1.9)


def test_a_large_site_is_computed_when_asked_for_and_saved_on_request(of_numpyro, tmp_path):
    result = of_numpyro
    expected = 7 * result.params["mu"]
    assert result.derived["rows"][:, 7].equal(expected)
    assert result.map(lambda rows: rows[7]).equal(expected)
    assert list(result.summary()) == ["mu", "twice"] and "when asked for: rows" in repr(result)
    assert list(result.summary(["rows[7]"])) == ["rows[7]"]
    with pytest.warns(UserWarning, match=r"leaves out.*'rows'.*keep_large"):
        small = loaded(result, tmp_path)
    assert (tmp_path / "result").stat().st_size < 1e6
    assert list(small.posterior()) == ["mu", "twice"]
    with pytest.raises(KeyError, match="keep_large"):
        small.derived["rows"]
    for whole in (loaded(result, tmp_path, keep_large=True), pickle.loads(pickle.dumps(result))):
        assert whole.derived["rows"][:, 7].equal(expected)


@pytest.mark.filterwarnings("ignore:The prior of|Unless")
def test_compare_withholds_or_qualifies_what_it_cannot_know(tmp_path):
    def fit(prior, y=Y, tilt=False):
        def model():
            mu = numpyro.sample("mu", prior)
            numpyro.sample("y", dist.Normal(mu, 1), obs=y)
            if tilt:
                numpyro.factor("tilt", -mu)

        return loaded(sample(from_numpyro(model)), tmp_path)

    flat = fit(dist.ImproperUniform(dist.constraints.real, (), ()))
    proper = fit(dist.Normal(0, 3))
    assert (flat.improper, proper.improper) == (["mu"], [])
    with pytest.warns(UserWarning, match="'flat' has no Bayes factor"):
        table = rdsmc_ext.compare({"flat": flat, "proper": proper})
    assert list(table) == ["proper", "flat"] and table["proper"]["probability"] == 1
    assert math.isnan(table["flat"]["probability"]) and math.isnan(table["flat"]["bayes_factor"])
    assert "arbitrary constant" in str(table)

    tilted = fit(dist.Normal(0, 3), Y[::-1], tilt=True)
    table = rdsmc_ext.compare({"tilted": tilted, "proper": proper})
    assert table.notes == [
        "The figures of 'tilted' hold only if ['tilt'] are part of its likelihood."
    ]
    with pytest.warns(UserWarning, match="different observed data"):
        rdsmc_ext.compare({"proper": proper, "of the logs": fit(dist.Normal(0, 3), np.log(Y))})


def test_bambi_predicts_from_an_intercept_at_zero(tmp_path):
    bambi = pytest.importorskip("bambi")  # which CI has under one of its Pythons
    frame = pd.DataFrame({"x": 100 + np.arange(8.0), "y": 2 * np.arange(8.0) + np.resize(Y, 8)})
    priors = {"x": bambi.Prior("Flat"), "Intercept": bambi.Prior("Flat"), "sigma": 1.0}
    model = bambi.Model("y ~ x", frame, priors=priors)
    with pytest.warns(UserWarning, match="improper"):
        data = loaded(sample(from_pymc(model)), tmp_path).to_arviz()
    model.predict(data, data=pd.DataFrame({"x": [110.0]}), kind="response", random_seed=0)
    mean = np.polyval(np.polyfit(frame["x"], frame["y"], 1), 110)
    new = data["posterior_predictive"]["y"].values.reshape(-1, 1)
    assert_predicts(new, mean, 1 + 1 / 8 + 6.5**2 / 42)


def test_the_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "pymc_workflow.py"))
    output = capsys.readouterr().out
    assert "level[north]" in output
    assert re.findall(r"^(with\D*\S) +-.*reliable", output, re.M) == ["with light", "without"]
    north, south = map(float, re.findall(r"^new \w+ +(\S+)", output, re.M))
    assert_within(np.array([north, south]), np.array([4.8, 7.3]), 0.15)
