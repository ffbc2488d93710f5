"""Named draws, derived quantities, ArviZ's groups, and each parameter's ESS."""

import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import assert_mean, assert_within
from scipy import stats
from torch import distributions as D

import rdsmc_ext
from rdsmc_ext import Param, TemperedSMC
from rdsmc_ext._target import mapping

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
Y = torch.tensor([2.1, 3.4, 1.7, 2.9, 2.5, 0.8])


def terms(mu):
    return D.Normal(mu, 1).log_prob(Y)


def exact_loo():
    """Of unit normals whose mean is N(0, 5)."""
    precision = len(Y) - 1 + 1 / 25
    return stats.norm.logpdf(Y, (Y.sum() - Y) / precision, math.sqrt(1 + 1 / precision)).sum()


def assert_loo(data):
    loo = arviz.loo(data)
    # The spread of the mean's log over 4096 draws, summed over six rows.
    assert_within(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo, exact_loo(), 0.02)


@pytest.fixture(scope="module")
def result():
    prior = {"mu": D.Normal(0, 5), "scale": D.Gamma(3.0, 50.0), "L": D.LKJCholesky(2), "k": 2}
    return rdsmc_ext.sample(lambda mu, scale, L, k: terms(mu), prior=prior, seed=0)


def test_draws_are_named_and_on_their_own_scale(result):
    draws = result.posterior(3000)
    assert (list(draws), draws["L"].shape) == (["mu", "scale", "L", "k"], (3000, 2, 2))
    assert_within(draws["scale"].mean(), 0.06, math.sqrt(3) / 50 / math.sqrt(1500))
    torch.testing.assert_close(draws["scale"].log(), result.draws(3000)[:, 1])


@pytest.mark.parametrize(
    "function",
    [
        lambda mu, scale, L, k: k * mu * scale,
        lambda **sample: 2 * sample["mu"] * sample["scale"],
        lambda mu, scale: 2 * float(mu) * float(scale),
        lambda mu, scale: 2 * np.multiply(mu, scale).astype(np.float32),
        lambda scale, mu: 2 * mu * scale if mu > 2 else scale * (mu + mu),
    ],
)
def test_map(result, function):
    expected = 2 * result.params["mu"] * result.params["scale"]
    torch.testing.assert_close(result.map(function).float(), expected)


def test_map_is_batched_in_bounded_memory_and_says_what_went_wrong(result, monkeypatch):
    calls = []
    monkeypatch.setattr(mapping, "ELEMENTS_AT_ONCE", 1 << 20)
    found = result.map(lambda mu: calls.append(1) or {"sum": (mu * torch.ones(10_000)).sum()})
    assert 4096 * 10_000 / 2**20 < len(calls) < 100 and found["sum"].shape == (4096,)
    with pytest.raises(ValueError, match="takes 'nu', but a sample has"):
        result.map(lambda nu: nu)
    with pytest.raises(ValueError, match="raised ZeroDivisionError"):
        result.map(lambda mu: 1 / 0)


def test_each_sample_gets_its_own_noise_from_numpy(result):
    random = np.random.default_rng(0)
    noise = result.map(lambda mu: 0 * mu + random.normal())
    assert_within(noise.var(), 1, math.sqrt(2 / 4096))


def test_constant_entries_fill_no_row_or_panel(result):
    assert list(result.summary()) == ["mu", "scale", "L[1, 0]", "L[1, 1]"]
    assert result.summary()["L[0, 0]"]["mean"] == pytest.approx(1)
    assert list(result.summary(["L", "k"])) == ["L[1, 0]", "L[1, 1]", "k"]
    assert len(result.plot().axes) == 10 + (3 if len(result.history["ess"]) > 2 else 1)


def test_any_name_has_its_row():
    names = {"z": Param(2), "z[0]": Param(), "self": Param(), "a\nb": Param(), "m/s": Param()}
    result = rdsmc_ext.sample(
        lambda **v: -sum(x.square().sum() for x in v.values()), params=names, seed=0
    )
    assert len(result.summary()) == len(str(result.summary()).splitlines()) - 1 == 6
    assert len(result.to_datatree().posterior) == 5
    assert torch.equal(result.map(lambda self: self), result.params["self"])


def test_loo_and_predictive_checks(result):
    data = result.to_arviz(
        log_likelihood=terms,
        posterior_predictive=lambda mu: D.Normal(mu, 1).sample((6,)),
        observed_data={"height": Y},
        coords={"row": list("abcdef")},
        dims={"height": ["row"]},
    )
    assert_loo(data)
    new = data["posterior_predictive"]["height"]
    assert list(new["row"].values) == list("abcdef")
    assert_within(float((new - data["posterior"]["mu"]).var()), 1, math.sqrt(2 / new.size))
    assert len(arviz.compare({"one": data, "other": data})) == 2
    with pytest.raises(ValueError, match="'row' 2 labels, but its length is 6"):
        result.to_arviz(terms, coords={"row": "ab"}, dims={"y": ["row"]})


def test_a_likelihoods_own_terms_serve_while_its_data_are_the_same(result):
    assert_loo(result.to_arviz())
    assert "log_likelihood" not in pickle.loads(pickle.dumps(result)).to_datatree()
    Y.add_(1)
    try:
        with pytest.raises(ValueError, match="data have changed"):
            result.to_arviz()
    finally:
        Y.sub_(1)


def test_pyro_supplies_its_groups_and_keeps_deterministic_sites(tmp_path):
    padded = torch.cat([Y, torch.tensor([math.nan])])

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        pyro.deterministic("twice", 2 * mu)
        with pyro.plate("rows", 7), pyro.poutine.mask(mask=~padded.isnan()):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=padded)

    result = rdsmc_ext.sample(rdsmc_ext.from_pyro(model), seed=0)
    assert_loo(data := result.to_arviz())
    assert data["posterior_predictive"]["y"].shape == (4, 1024, 6)
    assert np.array_equal(data["observed_data"]["y"], Y)
    result.save(tmp_path / "result")
    draws = rdsmc_ext.load(tmp_path / "result").posterior()
    assert list(result.params) == ["mu"] and torch.equal(draws["twice"], 2 * draws["mu"])


def with_blobs(x):
    return (-x @ x / 2, x[0] + x[1], x[0] * x[1]) if x[0] > -3 else -math.inf


@pytest.mark.parametrize(
    "options",
    [
        {"log_likelihood": with_blobs},
        {"log_likelihood": with_blobs, "pool": 2},
        {"log_likelihood": lambda x: (-(x**2).sum(1) / 2, x.sum(1), x.prod(1)), "vectorized": True},
    ],
)
def test_blobs_stay_with_their_samples(options, tmp_path):
    target = rdsmc_ext.from_numpy(prior=[stats.uniform(-5, 10)] * 2, **options)
    for tolerance in (None, 0.004):
        result = rdsmc_ext.sample(target, seed=0, tolerance=tolerance, checkpoint=tmp_path / "run")
        result.save(tmp_path / "result")
        draws = rdsmc_ext.load(tmp_path / "result").posterior()
        expected = torch.stack([draws["x"].sum(1), draws["x"].prod(1)], 1)
        torch.testing.assert_close(draws["blobs"], expected)


def test_the_ess_matches_the_spread_over_seeds_and_arvizs():
    """Tempering with few, short moves, so that a particle's descendants stay alike."""
    target = rdsmc_ext.compile_target(D.Normal(torch.zeros(2), torch.tensor([0.03, 1.0])))
    method = TemperedSMC(
        reference=D.Normal(torch.zeros(2), 1.0),
        step_size=0.01,
        adapt=False,
        stage_ess=0.5,
        effort=0.01,
    )
    runs = [rdsmc_ext.sample(target, method=method, seed=seed) for seed in range(24)]
    rows = [run.summary()["x[1]"] for run in runs]
    ours = np.mean([row["ess"] for row in rows])
    assert ours < runs[0].ess / 4
    assert f"least ESS = {rows[0]['ess']:.0f}" in str(runs[0])
    assert_within(
        ours * np.mean([row["mean"] ** 2 for row in rows]), 1, math.sqrt(2 / len(rows)), 3
    )
    theirs = [float(arviz.ess(run.to_arviz())["x"][1]) for run in runs]
    assert_mean([a / row["ess"] for a, row in zip(theirs, rows, strict=True)], 1, 0.1)
