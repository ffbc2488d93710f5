"""The inner estimators against closed forms. Each row of a batch is an independent replicate."""

import math

import pytest
import torch
from helpers import Mixture, assert_mean, assert_within

import rdsmc_ext

ALPHA, SIGMA = 0.8, 0.9
POINT = torch.tensor([[0.9, 0.2]])
ESTIMATORS = {
    "is": {"estimator": "is"},
    "ais": {"n": 4, "step_size": 0.4},
    "ais by hmc": {"n": 3, "step_size": 0.5, "kernel": "hmc", "leapfrogs": 3, "moves": 2},
    "ais, centred": {"n": 4, "step_size": 0.4, "proposal": "centred"},
    "smc": {"estimator": "smc", "n": 3, "step_size": 0.4},
    "rejection": {"estimator": "rejection", "log_bound": 0.0},
    "rejection, cut off": {"estimator": "rejection", "log_bound": 0.0, "max_tries": 18},
}


def truth():
    x = POINT.double().requires_grad_()
    log_marginal = Mixture().noised(x, ALPHA, SIGMA)
    return log_marginal.item(), torch.autograd.grad(log_marginal.sum(), x)[0][0]


def replicate(rows, device="cpu", **settings):
    found = rdsmc_ext.estimate(
        Mixture(), POINT.expand(rows, 2).to(device), ALPHA, SIGMA, seed=0, **settings
    )
    return (found.log_marginal - truth()[0]).exp().cpu(), found.score.cpu(), found.acceptance


@pytest.mark.parametrize("backend", ["fused", "stepwise", "eager"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_marginal_is_unbiased_and_each_score_is_right(device, backend, name):
    """A self-normalised score is biased, but its product with the marginal is not."""
    for identity in ("dsi", "tsi", "msi"):
        ratio, score, _ = replicate(
            20_000, device, M=4, identity=identity, backend=backend, **ESTIMATORS[name]
        )
        assert_mean(ratio, 1, 0.008)
        assert_mean(ratio[:, None] * score, truth()[1], 0.01)


@pytest.mark.parametrize("name", ["ais by hmc", "smc", "rejection"])
def test_the_estimators_on_cuda(emulated, name):
    ratio, score, _ = replicate(4000, M=4, **ESTIMATORS[name])
    assert_mean(ratio, 1, 0.02)
    assert_mean(ratio[:, None] * score, truth()[1], 0.02)


def test_many_chains_for_one_point_converge():
    ratio, score, acceptance = replicate(16, M=20_000, n=5, step_size=0.3)
    assert_mean(ratio, 1, 0.002)
    assert_mean(score, truth()[1], 0.004)
    assert 0.5 < acceptance < 1


def test_step_size_is_malas_h():
    """The acceptance rate on a standard normal, against MALA written out in its usual form."""
    h, count = 0.9, 200_000
    x, noise = (
        torch.randn(2, count, generator=torch.Generator().manual_seed(0), dtype=torch.float64) * 2
    )
    proposal = x - h * x / 4 + math.sqrt(2 * h) * noise / 2

    def log_flow(a, b):
        return -(a**2) / 8 - (b - a + h * a / 4) ** 2 / (4 * h)

    chance = (log_flow(proposal, x) - log_flow(x, proposal)).clamp(max=0).exp()
    flat = rdsmc_ext.estimate(
        lambda u: 0 * u[:, 0],
        torch.zeros(1, 1),
        1,
        2,
        M=count,
        n=1,
        step_size=h,
        seed=0,
        backend="stepwise",
    )
    assert_within(flat.acceptance, chance.mean(), chance.std() * math.sqrt(2 / count))


def test_rejection_finds_a_bound_and_reports_a_violated_one():
    assert_mean(replicate(5000, M=4, estimator="rejection")[0], 1, 0.01)
    with pytest.warns(UserWarning, match="bound was violated"):
        replicate(100, M=4, estimator="rejection", log_bound=-2.0)


def test_clipping_bounds_the_score():
    assert replicate(100, M=4, n=2, step_size=0.1, clip=0.05)[1].norm(dim=1).max() == pytest.approx(
        0.05
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 0.0}, "alpha must lie"),
        ({"sigma": math.nan}, "sigma must lie"),
        ({"M": 0}, "M must be between"),
        ({"n": None}, "needs n and step_size"),
        ({"step_size": -1}, "step_size must lie"),
        ({"x_t": torch.zeros(3)}, r"shape \(N, d\)"),
        ({"x_t": torch.zeros(3, 5)}, "dimension 5"),
        ({"x_t": torch.full((1, 2), math.nan)}, "NaN"),
        ({"estimator": "magic"}, "estimator must be one of"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {
        "x_t": POINT,
        "alpha": ALPHA,
        "sigma": SIGMA,
        "M": 2,
        "n": 2,
        "step_size": 0.1,
        **change,
    }
    with pytest.raises((ValueError, TypeError), match=message):
        rdsmc_ext.estimate(Mixture(), backend="stepwise", **arguments)


@pytest.mark.filterwarnings("ignore:The target has no")
@pytest.mark.parametrize("identity", ["tsi", "msi"])
def test_scores_are_right_without_a_gradient(identity):
    points, settings = POINT.expand(16, 2), {"M": 20_000, "estimator": "is", "backend": "stepwise"}
    with pytest.warns(UserWarning, match="needs a gradient"):
        found = rdsmc_ext.estimate(
            lambda x: Mixture()(x).detach(),
            points,
            ALPHA,
            SIGMA,
            identity=identity,
            seed=0,
            **settings,
        )
    assert_mean(found.score, truth()[1], 0.005)


def test_device_zero_is_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(RuntimeError, match="cuda:0"):
        rdsmc_ext.estimate(Mixture(), POINT, ALPHA, SIGMA, M=2, estimator="is", device=0)


def test_rate_max_sets_the_last_noise():
    def last_noise(**options):
        method = rdsmc_ext.RDSMC.paper(T=2, M=2, n=1, **options)
        with pytest.warns(UserWarning, match="Unreliable"):
            result = rdsmc_ext.sample(Mixture(), 8, method=method, seed=0)
        return float(result.history["noise"][0])

    assert last_noise(rate_max=10) == pytest.approx(math.expm1(10.1 / 2) ** 0.5)
    assert last_noise() == pytest.approx(math.expm1(20.1 / 2) ** 0.5)
