"""The model that is sampled is the one that its library defines, whether or not it translates."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytest
import torch
from helpers import assert_log_z
from jax.scipy import special
from scipy import stats

import rdsmc_ext
from benchmarks.frontends import exactness
from rdsmc_ext import compile_target, from_jax, from_pymc, sample
from rdsmc_ext._frontends.jax import primitives, translate

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.mark.parametrize("kind", exactness.KINDS)
def test_the_evidence_is_right(kind, tmp_path):
    result, truth = exactness.run(kind, 0)
    assert result.reliable
    assert result.backend == ("fused" if kind in exactness.TRANSLATED else "stepwise")
    assert (
        not any("Bayes factors" in warning for warning in result.warnings) or kind == "vague_scale"
    )
    assert_log_z(result, truth)
    if kind == "ordered":
        result.save(tmp_path / "result")
        loaded = rdsmc_ext.load(tmp_path / "result")
        assert list(loaded.corrections) == ["like", "unlike", "positive"]
        assert "normalises the prior of 'unlike'" in repr(loaded)


def normal(x):
    return -x @ x / 2


def assert_falls_back(function, reason):
    with pytest.warns(UserWarning, match=f"slower stepwise.*{reason}"):
        target = compile_target(from_jax(function, 2))
    x = np.random.default_rng(0).normal(size=(70, 2))
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(function))(x)
    np.testing.assert_allclose(target.value_and_grad(x)[0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: -jnp.linalg.svd(jnp.outer(x, x + 1), compute_uv=False)[0], "'svd'"),
        (lambda x: normal(x.at[0].apply(jnp.sin)), "'scatter with a function'"),
        (lambda x: -jax.lax.while_loop(lambda c: c < 9, lambda c: 2 * c + 1, x @ x), "'while'"),
    ],
)
def test_what_has_no_translation_is_named_and_runs_on_the_library(function, reason):
    assert_falls_back(function, reason)
    with pytest.raises(ValueError, match=f'backend="fused" cannot.*{reason}'):
        compile_target(from_jax(function, 2), backend="fused")


def as_a_plain_scatter(monkeypatch):
    rule = translate._rule

    def without_the_function(equation):
        plain = {"update_jaxpr": None} if equation.primitive.name == "scatter" else {}
        return rule(equation.replace(params=equation.params | plain))

    monkeypatch.setattr(translate, "_rule", without_the_function)


def with_rule(name, rule):
    return lambda patch: patch.setitem(primitives.RULES, name, lambda *x, **_: rule(*x))


# Each is a model, and a way to make its translation wrong.
WRONG = {
    "apply": (lambda x: normal(x.at[0].apply(jnp.sin)), as_a_plain_scatter),
    "one order for all": (
        lambda x: normal(x) + special.polygamma(np.array([0, 1]), 3 + x**2).sum(),
        with_rule("polygamma", lambda order, x: torch.polygamma(int(order[0]), x)),
    ),
    "no overflow": (
        lambda x: normal(x - (jnp.arange(2, dtype="uint8") - 1) / 255),
        lambda patch: patch.setattr(translate, "_wrapping", lambda rule, _: rule),
    ),
    "eigenvalues of NaN": (
        lambda x: normal(x) - jnp.linalg.eigvalsh(jnp.diag(jnp.sqrt(x))).sum(),
        with_rule("eigh", lambda a: torch.linalg.eigh(a.nan_to_num(0))[::-1]),
    ),
    "gamma below 0": (
        lambda x: normal(x) - special.gammainc(2.0, x).sum(),
        with_rule("igamma", lambda a, x: rdsmc_ext.special.gammainc(a, x.relu())),
    ),
    "a gradient": (
        lambda x: normal(jnp.sinh(x)),
        with_rule("sinh", lambda x: x + (x.sinh() - x).detach()),
    ),
}


@pytest.mark.parametrize("name", WRONG)
def test_the_oracle_catches_a_wrong_translation(name, monkeypatch):
    function, spoil = WRONG[name]
    spoil(monkeypatch)
    assert_falls_back(function, "disagrees with the library")


def test_a_nan_of_our_own_that_only_the_samples_reveal_is_no_lack_of_mass(monkeypatch):
    """Like a series that stops too soon, this fails in a band that is far from the first points."""

    def stops_too_soon(a, x):
        return rdsmc_ext.special.gammainc(a, x).where((x - a).abs() > 10, math.nan)

    with_rule("igamma", stops_too_soon)(monkeypatch)
    target = from_jax(
        lambda x: normal((x - 900) / 30) + 1e-9 * special.gammainc(900.0, abs(x[0])), 1
    )
    target = compile_target(target)
    assert target.backend == "fused"
    with pytest.warns(UserWarning, match="disagrees with the library"):
        result = sample(target, seed=0)
    assert (result.backend, result.reliable) == ("stepwise", True)
    assert_log_z(result, math.log(30 * math.sqrt(2 * math.pi)))


def test_pytensor_is_the_oracle_of_its_own_jax_form(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pm.math.tanh(pm.Normal("mu")), 1, observed=0.5)
    monkeypatch.setattr(jnp, "tanh", jnp.sin)
    with pytest.warns(UserWarning, match="disagrees with the library"):
        value = compile_target(from_pymc(model)).value_and_grad([1.0])[0]
    assert float(value) == pytest.approx(stats.norm.logpdf([1, 0.5 - math.tanh(1)]).sum())


def test_differences_of_pytensors_values_catch_a_wrong_gradient(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pm.math.sinh(pm.Normal("mu", shape=30)).sum(), 1, observed=0.5)
    WRONG["a gradient"][1](monkeypatch)
    with pytest.warns(UserWarning, match="the gradient differs"):
        assert compile_target(from_pymc(model)).backend == "stepwise"


def test_a_model_from_a_python_loop_is_checked_without_its_gradient_being_built(monkeypatch):
    """Its sum has more terms than a NumPy function takes, and its constants are small integers."""
    with pm.Model() as model:
        rate = pm.Beta("rate", 2, 2)
        for k in range(70):
            pm.Potential(f"row {k}", pm.logp(pm.StudentT.dist(3, mu=rate, sigma=100), k))
        pm.Potential("tilt", pytensor.tensor.mul(100, 100) * rate / 1e4)
    target = from_pymc(model)
    monkeypatch.setattr(pytensor, "grad", lambda *_, **__: pytest.fail("it built a gradient"))
    assert compile_target(target).backend == "fused"


def test_the_rows_of_a_gathered_matrix_pool():
    random = np.random.default_rng(0)
    group, word = random.integers(4, size=(2, 3000))
    with pm.Model() as model:
        shares = pm.Normal("shares", shape=(4, 3))
        usage = pm.Normal("usage", shape=(3, 4))
        pm.Potential("words", pm.math.logsumexp(shares[group] + usage[:, word].T, axis=1).sum())
    target = compile_target(from_pymc(model))
    backend = target._bound.backend
    assert backend.cost < backend.unpooled_cost / 20

    x = torch.tensor(300 * random.normal(size=24), requires_grad=True)  # where exp would overflow
    terms = x[:12].view(4, 3)[group] + x[12:].view(3, 4)[:, word].T
    expected = terms.logsumexp(1).sum() + torch.distributions.Normal(0, 1).log_prob(x).sum()
    value, gradient = target.value_and_grad(x)
    torch.testing.assert_close(value, expected.detach())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, x)[0])


def test_the_root_of_a_spectral_density_that_underflows_has_a_gradient():
    frequencies = np.arange(1.0, 100)
    with pm.Model() as model:
        length = pm.LogNormal("length")
        spectrum = 2 * length * pm.math.exp(-((length * frequencies) ** 2) / 2)
        pm.Potential("roots", pm.math.sqrt(spectrum).sum())
    roots = math.sqrt(2) * np.exp(-(frequencies**2) / 4)
    gradient = compile_target(from_pymc(model)).value_and_grad([0.0])[1]
    assert float(gradient) == pytest.approx(roots @ (1 - frequencies**2) / 2)


@pytest.mark.filterwarnings("ignore:Using the slower|The log density was NaN")
def test_loops_get_more_steps_where_the_mass_needs_them():
    def function(x):  # the loop counts up to x, where the limit on steps is at first 200
        count = jax.lax.while_loop(lambda c: c < x[0], lambda c: c + 1, 0.0)
        return normal((x - 190) / 10) + 0 * count

    result = sample(from_jax(function, 1), 1024, method=rdsmc_ext.RDSMC(effort=0.1), seed=0)
    assert_log_z(result, math.log(10 * math.sqrt(2 * math.pi)))
