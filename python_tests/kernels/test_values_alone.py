"""The kernel without the gradient gives the same weights, and is checked like the other."""

from dataclasses import replace

import pytest
import torch
from helpers import Mixture, assert_log_z

import rdsmc_ext
from rdsmc_ext._kernels import values_alone
from rdsmc_ext._kernels.problem import Problem

FEATURES = torch.linspace(-2, 2, 600).double().view(200, 3).sin()
POINTS = FEATURES[::3]


def regression(x):
    return -(FEATURES @ x).tanh().square().sum() - x.square().sum()


def bound(backend="fused"):
    return rdsmc_ext.compile_target(regression, 3, backend=backend, device="cpu")._bound


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(values_alone, "_WORTH_A_BUILD", 0)


def test_a_light_target_builds_none():
    backend = bound().backend
    backend.values(POINTS)
    assert backend._values_alone.built is None


@pytest.mark.parametrize("name", ["fused", "stepwise"])
def test_weights_are_as_with_the_gradient(always, name):
    backend = bound(name).backend
    problem = Problem(100, chains=3, moves=0, seed=1)
    whole = backend.solve(problem)
    alone = backend.solve(replace(problem, values_only=True))
    assert whole.mean_gradient.ne(alone.mean_gradient).all()
    assert torch.allclose(alone.log_mean, whole.log_mean) and torch.equal(alone.pick, whole.pick)
    assert torch.allclose(backend.values(POINTS), torch.vmap(regression)(POINTS))


def test_the_check_against_the_original_guards_it(always):
    target = bound()
    target.backend.values(POINTS)
    target.verify(POINTS, POINTS[:0])
    other = target.backend._values_alone
    other.built = other.built._replace(data=other.built.data * 1.01)
    with pytest.raises(ValueError, match="compiled value differs"):
        target.verify(POINTS, POINTS[:0])


def test_scores_still_get_their_gradients(monkeypatch):
    target = Mixture()
    method = rdsmc_ext.RDSMC(T=4, M=16, estimator="is", identity="blend")

    def run():
        return rdsmc_ext.sample(target, dim=2, method=method, device="cpu", seed=0)

    usual = run()
    monkeypatch.setattr(values_alone, "_WORTH_A_BUILD", 0)
    result = run()
    assert_log_z(result, target.log_z)
    assert (result.samples - usual.samples).abs().median() < 1e-3
