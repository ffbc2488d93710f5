"""The forms that a target may take."""

import copy
import math

import numpy as np
import pytest
import torch
from awkward import normal
from helpers import Mixture, assert_log_z, assert_within
from scipy import integrate, stats
from torch import distributions as D
from torch.distributions import constraints

import rdsmc_ext
from benchmarks.auto import posteriordb
from rdsmc_ext import RDSMC, Param

LIGHT = RDSMC(effort=0.03)
X = torch.randn(9, 2, generator=torch.Generator().manual_seed(0))


def assert_computes(target, function, x=X, **options):
    bound = rdsmc_ext.compile_target(target, **options)
    leaf = x.to(bound._bound.density.dtype).clone().requires_grad_()
    value = function(leaf)
    expected = value.detach(), torch.autograd.grad(value.sum(), leaf)[0]
    torch.testing.assert_close(
        bound.value_and_grad(x),
        expected,
        rtol=1e-4,
        atol=1e-4,
        check_dtype=False,
        check_device=False,
    )
    return bound


def saved(tmp_path, name, save, value):
    save(value, tmp_path / name)
    return tmp_path / name


def warm(module):
    for _ in range(5):
        module(X.clone().requires_grad_()).sum().backward()
    return module


FORMS = {
    "function": lambda model, _: lambda x: model(x),
    "per point": lambda model, _: lambda x: model(x.view(1, 2))[0],
    "squeezing": lambda model, _: lambda x: model.noised(x.squeeze(), 1.0, 0.0),
    "warm script": lambda model, _: warm(torch.jit.script(model)),
    "frozen": lambda model, _: torch.jit.freeze(torch.jit.script(model.eval())),
    "traced": lambda model, _: torch.jit.trace(model, X),
    "saved script": lambda model, folder: str(
        saved(folder, "a.pt", torch.jit.save, torch.jit.script(model))
    ),
    "exported": lambda model, _: torch.export.export(model, (X,)),
    "saved export": lambda model, folder: saved(
        folder, "a.pt2", torch.export.save, torch.export.export(model, (X,))
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("backend", ["fused", "stepwise"])
def test_forms(tmp_path, form, backend):
    assert assert_computes(FORMS[form](Mixture(), tmp_path), Mixture(), backend=backend).dim == 2


def test_an_export_with_its_batch_size_baked_in():
    class Baked(torch.nn.Module):
        def forward(self, x):
            return normal(x.view(4, 2))

    assert_computes(torch.export.export(Baked(), (X[:4],)), normal, backend="fused")


@pytest.mark.parametrize("backend", ["fused", "stepwise"])
def test_numpy_data_and_mixed_dtypes(backend):
    data = np.arange(6.0).reshape(3, 2) / 5

    def target(x):
        return -((data[:, 0] - x @ data.T) ** 2).sum(-1) + x @ torch.ones(2)

    def plain(x):
        return -((x.new_tensor(data[:, 0]) - x @ x.new_tensor(data.T)) ** 2).sum(-1) + x.sum(-1)

    assert assert_computes(target, plain, backend=backend)._bound.density.dtype == torch.float64
    assert (
        assert_computes(target, plain, backend=backend, dtype=torch.float32)._bound.density.dtype
        == torch.float32
    )


def test_python_branches_compile():
    def target(x):
        if x[0] < -0.5:
            return -math.inf
        return -(x**2).sum() if x[1] > 0 else -x.abs().sum()

    value, gradient = rdsmc_ext.compile_target(target, 2, backend="fused").value_and_grad(
        [[-1, 1], [1, 2], [1, -2]]
    )
    assert value.tolist() == [-math.inf, -5, -3]
    assert gradient[1:].tolist() == [[-2, -4], [-1, 1]]


def test_new_data_needs_no_new_kernel(monkeypatch):
    model = Mixture()
    target = rdsmc_ext.compile_target(model)
    monkeypatch.setattr("subprocess.Popen", None)
    model.means += 1.0
    assert_computes(target, model)
    model.means, model.scale = torch.tensor([[9.0, 8], [7, 6]]), 0.3
    assert_within(
        rdsmc_ext.sample(target, method=LIGHT, seed=0).mean(), torch.tensor([7.6, 6.6]), 1 / 60
    )


def test_the_module_is_left_as_it_was():
    network = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    before = copy.deepcopy(network.state_dict())
    assert_computes(network, lambda x: copy.deepcopy(network)(x)[:, 0], backend="fused", dtype=None)
    rdsmc_ext.compile_target(network, dtype=torch.float64, backend="stepwise").value_and_grad(X)
    assert network.training
    assert all(p.requires_grad and p.grad is None for p in network.parameters())
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("layer", "message"),
    [(torch.nn.BatchNorm1d(2), "mixes the rows"), (torch.nn.Dropout(), r"\.eval\(\)")],
)
def test_training_layers_are_refused_unharmed(layer, message):
    network = torch.nn.Sequential(layer, torch.nn.Linear(2, 1))
    before = copy.deepcopy(network.state_dict())
    with pytest.raises(ValueError, match=message):
        rdsmc_ext.compile_target(network, 2)
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def test_the_callers_grad_mode_and_an_in_place_target():
    def target(x):
        x -= 1
        return normal(x)

    with torch.inference_mode(), torch.autocast("cpu"):
        result = rdsmc_ext.sample(target, dim=2, method=LIGHT, seed=0)
    assert result.backend == "fused"
    assert_within(result.mean(), 1, result.ess**-0.5)


def test_dimensions():
    wide = torch.ones(300, 4)
    assert rdsmc_ext.compile_target(lambda x: normal(x @ wide), backend="eager").dim == 300
    for target in (normal, lambda x: -(x[:, 0] ** 2) - x[:, 1] ** 2):
        with pytest.raises(ValueError, match=r"ambiguous.*dim="):
            rdsmc_ext.compile_target(target)
    with pytest.raises(ValueError, match="has 3 free dimensions"):
        rdsmc_ext.compile_target(D.Normal(torch.zeros(3), 1), 4)
    with pytest.raises(ValueError, match=r"shape \(B, 2\)"):
        rdsmc_ext.compile_target(Mixture()).value_and_grad(torch.zeros(2, 3))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (3, "target must be a function"),
        ("no/such.pt", "no saved target"),
        (__file__, "not a saved target"),
        (D.Poisson(1.0), "discrete"),
    ],
)
def test_things_that_are_no_target(target, message):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        rdsmc_ext.sample(target)


@pytest.mark.parametrize(
    "distribution",
    [
        D.Exponential(torch.tensor([1.0, 3.0]), validate_args=False),
        D.Dirichlet(torch.tensor([2.0, 3, 5])),
    ],
    ids=["bounded", "simplex"],
)
def test_distribution_objects(distribution):
    result = rdsmc_ext.sample(distribution, method=LIGHT, seed=0)
    assert (result.backend, result.warnings) == ("fused", [])
    assert_log_z(result, 0)
    assert_within(
        result.log_weights.exp().float() @ result.params["x"],
        distribution.mean,
        distribution.stddev / result.ess**0.5,
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["fused", "stepwise"])
def test_every_constraint_has_its_jacobian(backend):
    """Each factor is a normalised density, but for the 1 / 3! of ordering three normals."""

    def model(one, vector, matrix, scale, share, weights, factor, cuts):
        gaussian = normal(torch.cat([one[None], vector, matrix.flatten(), cuts]))
        shaped = D.Dirichlet(torch.tensor([2.0, 3, 5])).log_prob(weights) + D.LKJCholesky(
            3, 2.0
        ).log_prob(factor)
        return (
            gaussian
            + shaped
            + D.Gamma(3.0, 2.0).log_prob(scale)
            + D.Beta(2.0, 4.0).log_prob((share + 1) / 4)
            - math.log(4)
        )

    params = {
        "one": Param(),
        "vector": Param((1,)),
        "matrix": Param((2, 3)),
        "scale": Param((), constraints.positive),
        "share": Param((), constraints.interval(-1, 3)),
        "weights": Param(3, constraints.simplex),
        "factor": Param((3, 3), constraints.corr_cholesky),
        "cuts": Param(3, rdsmc_ext.ordered),
    }
    result = rdsmc_ext.sample(
        model, 1024, params=params, method=RDSMC(effort=0.02), seed=0, backend=backend
    )
    assert_log_z(result, -math.log(6), 0.05)
    for name, param in params.items():
        assert result.params[name].shape == (1024, *param.shape)
        assert param.constraint.check(result.params[name]).all()
    for name, mean in (
        ("scale", 1.5),
        ("share", 1 / 3),
        ("weights[2]", 0.5),
        ("cuts[2]", 1.5 / math.sqrt(math.pi)),
    ):
        assert_within(result.summary()[name]["mean"], mean, result.summary()[name]["mcse"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Param((), constraints.simplex), "needs a shape of 1"),
        (lambda: Param((2, 3), constraints.corr_cholesky), "does not fit"),
        (lambda: Param((), constraints.boolean), "continuous"),
        (lambda: Param(0), "between 1"),
        (lambda: Param((), "positive"), "constraint must be"),
        (lambda: rdsmc_ext.sample(normal, params={"x": 3}), "map names to Param"),
        (
            lambda: rdsmc_ext.sample(normal, params={"y": Param()}),
            "unexpected keyword argument 'y'",
        ),
    ],
)
def test_bad_params(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("make", [posteriordb.eight_schools, posteriordb.eight_schools_pyro])
def test_a_hierarchical_model_against_quadrature(make):
    y, sigma = np.array([9.0, -4, 12, 3, 0, 20, 6, -8]), np.array([6.0, 9, 5, 12, 7, 10, 8, 11])

    def evidence_given(tau):
        return stats.multivariate_normal.pdf(
            y, cov=25 + np.diag(sigma**2 + tau**2)
        ) * stats.halfcauchy.pdf(tau, scale=5)

    model, params = make({"y": torch.tensor(y).float(), "sigma": torch.tensor(sigma).float()})
    result = rdsmc_ext.sample(model, params=params, seed=0)
    assert (result.backend, list(result.params)) == ("fused", ["mu", "tau", "z"])
    assert_log_z(result, math.log(integrate.quad(evidence_given, 0, np.inf, epsabs=0)[0]))


@pytest.mark.slow
def test_pyro_supports_that_move_and_sites_that_cannot_be_sampled():
    import pyro

    def nested():
        pyro.sample(
            "b",
            pyro.distributions.Uniform(0.0, pyro.sample("a", pyro.distributions.Beta(4.0, 2.0))),
        )

    result = rdsmc_ext.sample(rdsmc_ext.from_pyro(nested), method=LIGHT, seed=0)
    assert_log_z(result, 0)
    assert_within(result.summary()["b"]["mean"], 1 / 3, result.summary()["b"]["mcse"])
    with pytest.raises(ValueError, match="'count' is discrete"):
        rdsmc_ext.from_pyro(lambda: (nested(), pyro.sample("count", pyro.distributions.Poisson(1))))


@pytest.mark.parametrize(
    "target",
    [
        lambda x: torch.from_numpy(stats.norm.logpdf(x.detach().numpy(), 2).sum(1)),
        lambda x: np.sum(stats.norm.logpdf(x, 2), axis=1),
    ],
    ids=["detached", "plain"],
)
def test_a_target_with_no_gradient(target):
    with pytest.warns(UserWarning) as caught:
        result = rdsmc_ext.sample(target, dim=3, method=LIGHT, seed=0)
    assert [
        "gradient-free" in str(caught[0].message),
        "stepwise" in str(caught[1].message),
        len(caught),
    ] == [True, True, 2]
    assert_log_z(result, 0)
    assert_within(result.mean(), 2, result.ess**-0.5)


def test_a_users_text_stays_out_of_the_source():
    name = '*/ #include "/etc/passwd"'
    target = rdsmc_ext.compile_target(
        lambda **values: normal(values[name]), params={name: Param(2)}, backend="eager"
    )
    assert "passwd" not in target.source("cpu") + target.source("cuda")


@pytest.mark.parametrize("form", ["tensor", "number", "behind a branch"])
def test_a_kept_target_sees_a_change_far_from_the_origin(form):
    c = [1000.0] if form == "number" else torch.tensor([1000.0])

    def model(x):
        if form == "behind a branch" and x.sum() < 500:
            return -(x * x).sum(-1)
        return torch.logaddexp(-(x * x).sum(-1), -((x - c[0] * 1) ** 2).sum(-1))

    target = rdsmc_ext.compile_target(model, 1, backend="fused")
    assert target.value_and_grad([1010.0])[0] == -100
    c[0] = 1010.0
    assert target.value_and_grad([1010.0])[0] == 0


@pytest.mark.slow
def test_from_pyro_leaves_every_generator_alone(monkeypatch):
    import pyro

    reseeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", reseeded.append)
    state = torch.get_rng_state()
    rdsmc_ext.from_pyro(lambda: pyro.sample("x", pyro.distributions.Normal(0.0, 1.0)))
    assert reseeded == []
    assert torch.equal(torch.get_rng_state(), state)
