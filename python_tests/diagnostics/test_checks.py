"""The statistics behind the verdict, and runs that they must not pass."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from auto.test_faults import flagged_or_refused
from helpers import Mixture, assert_log_z, assert_mean, assert_within
from torch import distributions as D

import rdsmc_ext
from benchmarks.targets import hard_targets
from benchmarks.targets.hard_targets import normal
from rdsmc_ext import RDSMC
from rdsmc_ext._auto import plan
from rdsmc_ext._diagnostics.mixing import Trace, drift, split_r_hat
from rdsmc_ext._diagnostics.overlap import overlap, unreached
from rdsmc_ext._smc.bridge import bennett

pytestmark = pytest.mark.filterwarnings("ignore:Unreliable")
ONE = torch.ones(1, dtype=torch.float64)


def checks_of(result):
    return {check.name: check for check in result.checks}


def paths(random, count, log_mean, spread, repeats=1):
    """Lognormal weights both ways, with each reverse one repeated as by a stuck chain."""
    forward = log_mean - spread**2 / 2 + spread * random.normal(size=count)
    reverse = log_mean + spread**2 / 2 + spread * random.normal(size=count // repeats)
    return forward, reverse.repeat(repeats)


@pytest.mark.parametrize("repeats", [1, 8])
def test_bennetts_estimate_and_its_error_bar(repeats):
    random, count, found = np.random.default_rng(0), 512, []
    mode, chain = np.tile(np.arange(2).repeat(count), 2), np.arange(2 * count) // 8
    for _ in range(200):
        pairs = zip(
            paths(random, count, 3, 2.5, repeats),
            paths(random, count, -700, 0.5, repeats),
            strict=True,
        )
        found.append(bennett(*map(np.concatenate, pairs), mode, chain, 2))
    gaps = np.array([each.log_means for each in found]) - [3, -700]
    assert_mean(gaps, 0, 0.02)
    squares = torch.tensor(gaps / [each.errors for each in found]).square()
    assert_within(squares.mean(0).log(), 0, math.sqrt(2 / 200))


def test_overlap_and_unreached_mass():
    masses = np.array([0.3, 0.7])
    assert (overlap(np.zeros(2), masses), overlap(np.full(2, np.inf), masses)) == pytest.approx(
        (1, 0)
    )
    assert unreached(np.array([np.inf, 0]), masses, 1e6) == pytest.approx(0.3, abs=1e-5)
    assert math.isnan(unreached(np.array([np.nan, 0]), masses, 1e6))


def trace_of(z):
    return Trace(-z.square().sum(3).double() / 2, z, -z, z[:, :, 0, 0], z[:, :, 0, 0])


def test_r_hat_and_drift_tell_equilibrium_from_what_is_not():
    z = torch.randn(1, 64, 64, 5, generator=torch.Generator().manual_seed(0))
    apart, walking, stuck, broken = (z.clone() for _ in range(4))
    apart[:, :16, :, 2] += 4
    walking[..., 2] = z[..., 2].cumsum(2)
    stuck[..., 2], broken[0, 0, 0, 0] = 0, math.nan
    assert split_r_hat(trace_of(z), ONE) < 1.02
    assert all(split_r_hat(trace_of(each), ONE) > 1.3 for each in (apart, walking, stuck, broken))
    assert max(drift(trace_of(z)), drift(trace_of(apart))) < 1.15 < 1.4 < drift(trace_of(walking))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_particles_that_are_free_to_drift_are_not_reliable(seed):
    case = hard_targets.particles(seed)
    assert flagged_or_refused(case.target, dim=case.dim, seed=seed)


@pytest.mark.slow
def test_too_many_modes_for_few_particles_are_flagged():
    turn = torch.linalg.qr(torch.randn(12, 12, generator=torch.Generator().manual_seed(0))).Q
    result = rdsmc_ext.sample(
        lambda x: ((u := x @ turn) / 2 - (u**2 - 4) ** 2 / 2).sum(1), 128, dim=12, seed=0
    )
    assert not checks_of(result)["crowd"].passed
    assert "too many" in result.not_run["rhat"]
    assert [text.split()[0] for text in result.discarded] == ["TemperedSMC"]


@pytest.mark.parametrize("seed", range(4))
def test_a_short_run_of_the_papers_method_is_right_or_flagged(seed):
    far = 8 + 20 * torch.rand((), generator=torch.Generator().manual_seed(seed)).item()
    model = Mixture(means=((0.0, 0.0), (far, far)), weights=(0.5, 0.5))
    result = rdsmc_ext.sample(
        model, 512, method=RDSMC.paper(T=30, M=8, n=2, step_size=0.1), seed=seed
    )
    assert "rhat" in checks_of(result)
    assert not result.reliable or abs(result.log_z - 1.5) < 4 * result.log_z_se


def test_a_peak_that_was_seen_and_left_out_is_flagged():
    model = Mixture(means=((-40.0, 0.0), (40.0, 0.0)), weights=(0.01, 0.99))
    method = RDSMC(reference=D.Normal(model.means[0], 1.0), effort=0.02)
    checks = checks_of(rdsmc_ext.sample(model, 512, method=method, seed=0))
    assert not any(checks[name].passed for name in ("peak", "overlap", "unreached"))
    assert checks["peak"].figure == pytest.approx(math.log(100), abs=0.3)


def test_each_main_check_is_listed_or_has_a_reason_not_to_be():
    main = {"rhat", "overlap", "unreached", "peak", "beyond", "search"}
    for options in ({}, {"max_calls": 20_000}, {"method": RDSMC.paper(T=20, M=8, n=2)}):
        result = rdsmc_ext.sample(normal, 512, dim=2, seed=0, **options)
        assert main <= checks_of(result).keys() | result.not_run.keys()
        assert not checks_of(result).keys() & result.not_run.keys()
        assert ("rhat" in result.not_run) == ("max_calls" in options)


def test_an_attempt_that_was_discarded_is_recorded_and_stored(monkeypatch, tmp_path):
    checked, calls = plan.of_the_search, []

    def failing_once(*arguments):
        calls.append(found := checked(*arguments))
        return replace(found, r_hat=3.0) if len(calls) == 1 else found

    monkeypatch.setattr(plan, "of_the_search", failing_once)
    result = rdsmc_ext.sample(Mixture(), 512, seed=0, checkpoint=tmp_path / "run")
    assert result.reliable and result.pooled  # though its Gaussians fit, it anneals
    assert_log_z(result, 1.5)
    assert [text.endswith("failed: rhat") for text in result.discarded] == [True]
    assert result.discarded[0] in repr(result)
    again = rdsmc_ext.sample(Mixture(), 512, checkpoint=tmp_path / "run")
    assert (again.log_z, again.discarded, len(calls)) == (result.log_z, result.discarded, 2)
