"""`tolerance=` and `init=`."""

import math

import numpy as np
import pytest
import torch
from frontends.test_priors import evidence
from helpers import Mixture, assert_log_z, assert_mean, assert_within
from scipy import stats
from torch import distributions as D

from benchmarks.auto import modes, refits
from benchmarks.targets import hard_targets, walls
from rdsmc_ext import RDSMC, TemperedSMC, from_numpy, sample
from rdsmc_ext._auto.batches import variance_of, weights_for

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "method", [None, TemperedSMC(), RDSMC.paper(T=50, M=32, n=2, step_size=0.1)]
)
def test_a_tolerance_is_reached(method):
    tolerance = 0.025 if isinstance(method, RDSMC) else 0.001
    result = sample(Mixture(), 1024, method=method, tolerance=tolerance, seed=0)
    assert result.reliable and not result.pooled
    assert tolerance / 2 < result.log_z_se <= tolerance
    assert result.samples.shape == (1024, 2)
    assert_log_z(result, 1.5)
    assert_within(result.summary()["x[0]"]["mean"], 0.95, result.summary()["x[0]"]["mcse"])


def test_stopping_does_not_bias_the_estimate():
    """With batches of 30 skewed weights, where to stop at the first small error would be far too low."""
    random, estimates = np.random.default_rng(0), []
    while len(estimates) < 1500:
        weights = random.exponential(size=(2000, 30)) ** 2 / 2
        means = weights.mean(1)
        table = np.stack([np.log(means), weights.std(1) / means / math.sqrt(30)], 1)
        shares = weights_for(0.22, lambda k, t=table: t[:k], lambda _: None)
        estimates.append(shares @ means[: len(shares)])
    assert_mean(estimates, 1, 0.008)


def test_a_batch_with_an_unknown_error_meets_no_tolerance():
    assert variance_of(np.array([[0, 0.01], [0, math.nan]])) == math.inf
    assert math.isfinite(variance_of(np.array([[0, 0.01], [-math.inf, math.nan]])))


def test_a_tighter_tolerance_extends_a_checkpoint(tmp_path):
    calls = []

    def target(x):
        calls.append(len(x))
        return Mixture()(x)

    def run(tolerance, **options):
        calls.clear()
        options |= {
            "dim": 2,
            "backend": "stepwise",
            "method": RDSMC(effort=0.02, T=1, M=32),
            "seed": 0,
        }
        return sample(target, 512, tolerance=tolerance, **options), sum(calls)

    direct, whole = run(0.002)
    steps = [run(tolerance, checkpoint=tmp_path / "run") for tolerance in (None, 0.004, 0.002)]
    assert steps[-1][0].log_z == direct.log_z
    assert sum(spent for _, spent in steps) < whole + 3 * 4000  # each call checks its result


@pytest.mark.parametrize(
    "options", [{"max_calls": 2_000_000, "tolerance": 1e-4}, {"tolerance": 1e-9}]
)
def test_a_tolerance_out_of_reach_is_flagged(options):
    with pytest.warns(UserWarning, match="over the tolerance"):
        result = sample(Mixture(), seed=0, **options)
    assert not result.reliable and result.calls <= options.get("max_calls", math.inf)
    assert_log_z(result, 1.5)


def test_a_refit_follows_new_data_and_a_new_prior():
    y = torch.tensor([2.1, 3.4, 1.7])

    def run(scale, **options):
        prior = {"mu": D.Normal(0, scale)}
        return sample(lambda mu: D.Normal(mu, 1).log_prob(y), prior=prior, seed=0, **options)

    first = run(5.0)
    y -= 9
    again = run(8.0, init=first)
    assert again.reliable and not again.discarded and again.calls < first.calls / 5
    assert_log_z(again, evidence(y, 8))
    assert {"rhat", "overlap", "peak", "search"} <= {check.name for check in again.checks}
    assert_log_z(run(8.0, init={"mu": -7.0}), evidence(y, 8))
    with pytest.raises(ValueError, match=r"shapes \{'mu': \(\)\}, but the target has \{'x'"):
        sample(Mixture(), init=first)


def test_a_refit_keeps_a_light_mode():
    means = ((-6.0, 0.0), (6.0, 0.0))
    first = sample(Mixture(means, (0.002, 0.998)), seed=0)
    again = sample(Mixture(means, (0.5, 0.5)), init=first, seed=1)
    assert again.reliable
    assert_log_z(again, 1.5)


def test_a_refit_whose_peak_has_gone_finds_the_new_one():
    before, after = (hard_targets.period(36, 0.233, -140, p, 2.8) for p in (1.37, 2.9))
    first = sample(before.target, dim=before.dim, seed=0)
    again = sample(after.target, dim=after.dim, init=first, seed=0)
    assert again.reliable
    assert_log_z(again, after.log_z)


@pytest.mark.parametrize("kind", ["refit", "NumPy refit"])
def test_a_refit_finds_a_peak_that_the_earlier_data_did_not_have(kind):
    result, log_z = modes.KINDS[kind](0)
    assert result.reliable
    assert_log_z(result, log_z)


def test_a_tolerance_extends_both_directions_and_reaches_into_necks(tmp_path):
    """Forward paths alone take minutes on this, and come out 0.025 low."""
    model = walls.centred_horseshoe(np.random.default_rng(0))
    options = {"prior": model.prior, "seed": 0, "checkpoint": tmp_path / "run"}
    rough = sample(model.likelihood, tolerance=0.01, **options)
    result = sample(model.likelihood, tolerance=0.005, **options)
    assert result.reliable and result.pooled and rough.calls < result.calls < 1e9
    assert_log_z(result, model.log_z, 0.005)


def test_refits_are_calibrated():
    ranks, runs, _ = refits.calibration(30, 0)
    assert all(result.reliable for result, _ in runs)
    assert stats.kstest(ranks.flatten(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("shift", [0.02, 4.0])
def test_a_numpy_refit(shift):
    def run(centre, **options):
        prior = [stats.uniform(-10, 20)] * 3
        target = from_numpy(lambda x: -50 * ((x - centre) ** 2).sum(1), prior, vectorized=True)
        return sample(target, 1024, seed=0, **options)

    first = run(0.0)
    again = run(shift, init=first)
    assert again.reliable and bool(again.discarded) == (shift > 1)
    assert shift > 1 or again.calls < first.calls
    assert "search" in {check.name for check in again.checks}
    assert_log_z(again, 3 * math.log(0.1 * math.sqrt(2 * math.pi) / 20))
