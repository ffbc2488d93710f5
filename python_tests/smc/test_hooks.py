"""What a researcher can put into a run: a callback, a score, a grid, noise levels and a flow."""

import math

import pytest
import torch
from helpers import Mixture, assert_log_z, assert_mean
from torch import distributions as D

import rdsmc_ext
from rdsmc_ext import RDSMC, ImportanceSampling, TemperedSMC, sample

LIGHT = {"M": 16, "n": 2, "step_size": 0.1}


@pytest.mark.parametrize(
    ("method", "ends"),
    [
        (RDSMC(effort=0.05, T=4), None),
        (RDSMC.paper(T=40, **LIGHT), ("time", 1, 0)),
        (TemperedSMC(effort=0.05, reference=D.Normal(torch.zeros(2), 4.0)), ("temperature", 0, 1)),
        (ImportanceSampling(effort=0.05), ("temperature", 1, 1)),
    ],
)
@pytest.mark.filterwarnings("ignore:Unreliable")
def test_a_callback_sees_every_set_and_changes_nothing(method, ends):
    steps = []

    def callback(step):
        steps.append(step)
        step.x.mul_(-1)

    result = sample(Mixture(), 512, method=method, seed=0, callback=callback)
    assert result.log_z == sample(Mixture(), 512, method=method, seed=0).log_z
    assert len(steps) == len(result.history["ess"]) and steps[0].ancestors is None
    assert torch.equal(-steps[-1].x, result.samples)
    assert steps[-1].log_z == pytest.approx(result.log_z)
    assert not ends or (getattr(steps[0], ends[0]), getattr(steps[-1], ends[0])) == ends[1:]
    rows = torch.arange(512)
    for step in reversed(steps[1:]):
        rows = step.ancestors[rows]
    assert torch.equal(rows, result._ancestors)


def exact_score(x, alpha, sigma):
    return torch.autograd.grad(Mixture().noised(x.requires_grad_(), alpha, sigma).sum(), x)[0]


def test_a_wrong_score_is_corrected_and_never_stored(tmp_path):
    method = RDSMC.paper(
        grid=torch.linspace(0, 1, 41) ** 1.5,
        rate_min=0.5,
        rate_max=12,
        score=lambda x, alpha, sigma: exact_score(x + 0.2, alpha, sigma),
        **LIGHT,
    )
    result = sample(Mixture(), method=method, seed=0, checkpoint=tmp_path / "run")
    assert_log_z(result, 1.5, 0.06)
    assert result.history["noise"][0] == pytest.approx(math.sqrt(math.expm1(6.25)))
    result.save(tmp_path / "result")
    stored = rdsmc_ext.load(tmp_path / "result").method
    assert (stored.score, stored.T, stored.grid) == (None, 40, method.grid)
    other = RDSMC.paper(**{**method._given(), "score": exact_score})
    with pytest.raises(ValueError, match="another score"):
        sample(Mixture(), method=other, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": lambda x, alpha, sigma: x[:, 0]}, r"score returned \(64,\)"),
        ({"score": lambda x, alpha, sigma: x * math.nan}, "score returned NaN"),
        ({"score": lambda x: x}, "score raised TypeError"),
        ({"grid": [0, 0.6, 0.5, 1]}, "grid must rise"),
        ({"grid": [0, 0.5, 1], "T": 9}, "leave out T"),
        ({"rate_min": 30}, "exceed rate_min"),
    ],
)
def test_a_bad_hook_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sample(Mixture(), 64, method=RDSMC.paper(**options))


@pytest.mark.parametrize("estimator", ["ais", "smc"])
def test_each_row_has_its_own_noise(estimator):
    alpha, sigma = torch.tensor([0.9, 0.6, 0.3]), torch.tensor([0.3, 0.8, 1.0])
    x = torch.tensor([[0.5, -1.0]]).expand(900, 2)
    found = rdsmc_ext.estimate(
        Mixture(),
        x,
        alpha.repeat(300),
        sigma.repeat(300),
        M=32,
        n=3,
        step_size=0.1,
        estimator=estimator,
        seed=0,
    )
    truth = torch.cat(
        [Mixture().noised(x[:1], float(a), float(s)) for a, s in zip(alpha, sigma, strict=True)]
    )
    assert_mean((found.log_marginal.view(300, 3) - truth).exp(), 1, 0.03)


def test_a_flow_as_the_reference(tmp_path):
    def flow(scale):
        parts = [D.AffineTransform(0, scale), D.TanhTransform(), D.AffineTransform(0, 9.0)]
        return D.TransformedDistribution(D.Normal(torch.zeros(2), 1.0), parts)

    options = {"seed": 0, "checkpoint": tmp_path / "run"}
    first, again = (
        sample(Mixture(), method=RDSMC(reference=flow(0.3), effort=0.1), **options)
        for _ in range(2)
    )
    assert (first.reliable, first.backend, first.log_z) == (True, "fused", again.log_z)
    assert_log_z(first, 1.5)
    with pytest.raises(ValueError, match="another method"):
        sample(Mixture(), method=RDSMC(reference=flow(0.4), effort=0.1), **options)
    first.save(tmp_path / "result")
    with pytest.raises(ValueError, match="does not hold its flow"):
        sample(Mixture(), method=rdsmc_ext.load(tmp_path / "result").method)
