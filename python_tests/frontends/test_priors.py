"""`prior=`, and `compare`."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_log_z, assert_within
from scipy import stats
from torch import distributions as D

import rdsmc_ext
from benchmarks.auto.random_models import random_model
from benchmarks.frontends import edges, priors
from rdsmc_ext import Ordered
from rdsmc_ext._auto.pilot import starts
from rdsmc_ext._frontends.layout import Layout
from rdsmc_ext._frontends.priors import laws, program, table
from rdsmc_ext._frontends.priors.named import Priors
from rdsmc_ext._frontends.priors.scipy import as_torch
from rdsmc_ext._frontends.transforms import bounds_of
from rdsmc_ext._target.dispatch import Cast
from rdsmc_ext._target.mapping import mapped, seeded

Y = torch.tensor([2.1, 3.4, 1.7, 2.9, 2.5])


def evidence(y, scale):
    """Of unit normals whose mean is N(0, scale)."""
    return stats.multivariate_normal(np.zeros(len(y)), np.eye(len(y)) + scale**2).logpdf(y)


def likelihood(mu):
    return D.Normal(mu, 1).log_prob(Y).sum()


@pytest.mark.slow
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
    ours = as_torch("x", frozen).log_prob(torch.tensor(x))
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
        ({"mu": stats.Binomial(n=3, p=0.5)}, "continuous"),
        ({"mu": stats.multivariate_t([0, 0])}, "multivariate_t"),
        ({"mu": 1.0}, "nothing to sample"),
        ({"mu": lambda nu: D.Normal(nu, 1)}, "'mu' takes 'nu', which is not among"),
        ({"mu": lambda a: D.Normal(a, 1), "a": lambda mu: D.Normal(mu, 1)}, "cycle: 'mu' -> 'a'"),
        ({"a": D.Normal(0, 1), "mu": lambda a: 2 * a}, "'mu' is a function.*not Tensor"),
        ({"a": D.Normal(1, 1), "mu": lambda a: D.Normal(0, a)}, "'mu' raised.*every value"),
    ],
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rdsmc_ext.sample(likelihood, prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize("kind", edges.PRIORS)
def test_mass_at_an_edge_counts(kind):
    target, prior, truth = edges.PRIORS[kind](np.random.default_rng(0))
    result = rdsmc_ext.sample(target, prior=prior, seed=0)
    expected = {"Undrawable": "was not checked", "Raising": "was NaN"}.get(kind)
    assert [expected in warning for warning in result.warnings] == ([True] if expected else [])
    assert result.backend == "fused"
    assert_log_z(result, truth)


@pytest.mark.parametrize("family", [D.Gamma, D.InverseGamma])
@pytest.mark.parametrize("shape", [1e-2, 1e-3, 1e-5])
def test_a_vague_scale_and_all_that_it_scales_start_near_the_origin(family, shape):
    power = -0.5 if family is D.Gamma else 0.5
    layout = Layout(Priors({"s": family(shape, shape), "x": lambda s: D.Normal(0.0, s**power)}))
    assert layout.as_samples(layout.draw(100, 0)).abs().max() <= 2


def test_no_chain_starts_where_the_prior_rules_it_out(monkeypatch):
    seen = []
    start_at = starts.start_at
    monkeypatch.setattr(starts, "start_at", lambda run, x, n: seen.append(x) or start_at(run, x, n))
    prior = {"mu": D.Normal(1000.0, 0.1)}
    rdsmc_ext.sample(
        lambda mu: 0 * mu,
        prior=prior,
        backend="stepwise",
        method=rdsmc_ext.RDSMC(effort=0.01),
        seed=0,
    )
    assert 1 < (torch.cat(seen) - 1000).abs().max() < 5


def test_an_error_within_the_bulk_of_the_prior_is_not_taken_for_no_mass():
    def likelihood(mu):
        if (mu - 1.5).abs() < 0.02:
            raise ArithmeticError("a bug")
        return 0 * mu

    with pytest.raises(ValueError, match="raised ArithmeticError: a bug"):
        rdsmc_ext.sample(likelihood, prior={"mu": D.Normal(0.0, 1.0)}, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Sure", "Shifted", "Gap", "Angle", "Dependent"])
def test_from_numpy_has_the_same_priors(kind):
    result, truth = edges.through_numpy(kind, 0)
    assert result.warnings == []
    assert_log_z(result, truth)


@pytest.mark.parametrize("name", priors.FAMILIES_IN_TESTS)
@pytest.mark.parametrize("extreme", [False, True])
def test_a_prior_agrees_with_quadrature(name, extreme):
    """On a grid, which needs no kernel."""
    case = priors.case_of(name, extreme, 0)
    layout = Layout(Priors({"x": case.prior}))
    centre = layout.draw(256, 0).median()
    t = torch.linspace(-16, 16, 200_001, dtype=torch.float64)
    x = (centre + 0.01 * t.sinh())[:, None]
    with Cast(x.dtype, x.device):
        log_mass = mapped(lambda p: {"": layout.log_density(p[""])}, {"": x})[""].nan_to_num(
            -math.inf
        )
    log_mass = log_mass + (0.01 * t.cosh() * (t[1] - t[0])).log()
    values = layout.constrain(x)["x"]
    with Cast(x.dtype, x.device):
        low, high = bounds_of(laws.support_of(as_torch("x", case.prior)))
    assert ((values > low) & (values < high))[log_mass > -math.inf].all()
    for _, likelihood, truth in priors.measurements(case):
        terms = torch.vmap(lambda v, f=likelihood: 0 * v + f(v))(values)
        assert float((log_mass + terms).logsumexp(0)) == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize(
    ("prior", "removed"),
    [
        (D.Beta(0.05, 0.05), "laws"),
        (D.Dirichlet(torch.full((5,), 0.001)), "laws"),
        (D.Gamma(0.001, 0.001), "laws"),
        (D.VonMises(0.0, 2.0), "circle"),
        (stats.beta(0.05, 0.05), "continuation"),
    ],
)
def test_the_check_catches_each_fault_without_its_fix(prior, removed, monkeypatch):
    Priors({"p": prior})
    if removed == "laws":
        monkeypatch.setattr(laws, "_FAMILIES", {})
    elif removed == "circle":
        monkeypatch.setattr(program, "is_circular", lambda *_: False)
    else:
        monkeypatch.setattr(table, "_trusted", lambda *_: (np.array(-700.0), np.array(700.0)))
    with pytest.raises(ValueError, match="prior of 'p'"):
        Priors({"p": prior})


@pytest.mark.parametrize(
    ("fault", "size"), [("constant", ()), ("shift", ()), ("spread", ()), ("small constant", (200,))]
)
def test_a_density_that_is_not_its_samplers_is_refused(fault, size):
    class Mine(D.Normal):
        def log_prob(self, value):
            value = {"shift": value - 0.3, "spread": value * 1.3}.get(fault, value)
            constant = {"constant": 0.15, "spread": math.log(1.3), "small constant": 0.02}
            return super().log_prob(value) + constant.get(fault, 0)

    with pytest.raises(ValueError, match="'mu' does not agree with its own draws"):
        rdsmc_ext.sample(likelihood, prior={"mu": Mine(torch.zeros(size), 1.0)})


def test_a_likelihood_that_needs_more_than_float64_is_flagged():
    with pytest.warns(UserWarning, match="limits of the dtype"):
        result = rdsmc_ext.sample(
            lambda p: -0.04 * (-p).log1p(), prior={"p": D.Beta(1.0, 0.05)}, seed=0
        )
    assert not result.reliable


def test_fixed_values_and_later_names_reach_the_likelihood_and_the_result():
    prior = {
        "mu": lambda centre, width: D.Normal(centre, width),
        "width": 3,
        "centre": D.Normal(0, 4),
    }
    result = rdsmc_ext.sample(
        lambda mu, width, centre: D.Normal(mu, width / 3).log_prob(Y), prior=prior, seed=0
    )
    assert (list(result.params), result.samples.shape[1]) == (list(prior), 2)
    assert (result.params["width"] == 3).all()
    assert_log_z(result, evidence(Y, 5))


@pytest.mark.slow
@pytest.mark.parametrize("each", [D.Normal(0, 1), stats.weibull_max(2), D.Beta(0.2, 0.3)])
def test_ordered_values_are_sorted_draws(each):
    result = rdsmc_ext.sample(lambda x: 0.0, prior={"x": Ordered(each, 4)}, seed=0)
    assert_log_z(result, 0)
    assert (result.params["x"].diff() >= 0).all()
    with seeded(0):
        truth = as_torch("x", each).sample((100_000, 4)).sort().values[:, 2]
    row = result.summary()["x[2]"]
    assert_within(row["mean"], truth.mean(), math.hypot(row["mcse"], truth.std() / 316))


def test_compare():
    results = {
        name: rdsmc_ext.sample(likelihood, prior={"mu": D.Normal(0, scale)}, seed=seed)
        for seed, (name, scale) in enumerate({"<vague>": 30.0, "tight": 3.0}.items())
    }
    rows, truth = rdsmc_ext.compare(results), evidence(Y, 30) - evidence(Y, 3)
    assert list(rows) == ["tight", "<vague>"]
    row = rows["<vague>"]
    assert_within(row["log_bayes_factor"], truth, row["log_bayes_factor_se"])
    assert_within(row["probability"], 1 / (1 + math.exp(-truth)), row["probability_se"])
    assert "Bayes factor" in str(rows) and "<vague>" not in rows._repr_html_()
    with pytest.warns(UserWarning, match="Unreliable"):
        results["few"] = rdsmc_ext.sample(likelihood, 8, prior={"mu": D.Normal(0, 3.0)}, seed=0)
    with pytest.warns(UserWarning, match="unreliable results.*few"):
        assert "NOT reliable" in str(rdsmc_ext.compare(results))
