"""`max_time`, on a clock that the target's calls drive, so that no test depends on the machine."""

import math
import re

import numpy as np
import pytest
import torch
from helpers import Mixture, assert_log_z
from scipy import stats

import rdsmc_ext
from rdsmc_ext import _limits
from rdsmc_ext._gradient_free import pace, state
from rdsmc_ext._kernels import fused, interface, journal
from rdsmc_ext._runtime import progress


class Clock:
    def __init__(self):
        self.now = 0.0

    def monotonic(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (_limits, pace, journal, progress):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture
def slow_kernels(clock, monkeypatch):
    """Each call in a launch takes so long that a whole run takes minutes."""
    solve = fused.Fused.solve

    def timed(self, problem):
        left = _limits.seconds_left()
        clock.now += min(problem.calls * 1e-4, max(left, 0) + 0.01)
        _limits.check_time()
        return solve(self, problem)

    monkeypatch.setattr(fused.Fused, "solve", timed)
    monkeypatch.setattr(interface, "_SLICE", 2e6)
    return clock


def banana(x):
    return -(x[..., 0] ** 2 + (x[..., 1] - x[..., 0] ** 2) ** 2 + x[..., 2] ** 2) / 2


QUICK = {"dim": 3, "seed": 0, "method": rdsmc_ext.RDSMC(effort=0.01)}


@pytest.mark.parametrize("share", [0.001, 0.05, 0.3, 0.6, 0.97])
def test_each_phase_ends_in_time_and_says_so(share, slow_kernels):
    rdsmc_ext.sample(banana, **QUICK)
    limit, began = share * slow_kernels.now, slow_kernels.now
    with pytest.warns(UserWarning, match="Raise max_time"):
        result = rdsmc_ext.sample(banana, max_time=limit, **QUICK)
    assert slow_kernels.now - began < limit + 5
    assert not result.reliable
    assert "ran into max_time" in result.discarded[-1]
    assert result.samples.shape == (4096, 3)
    assert math.isfinite(result.log_z)


def test_a_run_that_ends_in_time_is_unchanged(tmp_path):
    plain = rdsmc_ext.sample(Mixture(), seed=0, checkpoint=tmp_path / "plain.npz")
    limited = rdsmc_ext.sample(Mixture(), seed=0, max_time=1e4, checkpoint=tmp_path / "run.npz")
    assert torch.equal(plain.samples, limited.samples)
    assert (plain.log_z, plain.calls, True) == (limited.log_z, limited.calls, limited.reliable)


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_short_calls_add_up_to_the_whole_run(slow_kernels, tmp_path):
    whole = rdsmc_ext.sample(banana, checkpoint=tmp_path / "whole.npz", **QUICK)
    limit = slow_kernels.now / 4
    results = [
        rdsmc_ext.sample(banana, max_time=limit, checkpoint=tmp_path / "run.npz", **QUICK)
        for _ in range(7)
    ]
    assert not results[2].reliable
    assert results[-1].reliable
    assert torch.equal(whole.samples, results[-1].samples)
    assert (whole.log_z, whole.calls) == (results[-1].log_z, results[-1].calls)
    assert_log_z(results[-1], 1.5 * math.log(2 * math.pi))
    assert not any("journal" in name for name in np.load(tmp_path / "run.npz"))


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_batches_to_a_tolerance_are_kept(slow_kernels):
    once = rdsmc_ext.sample(banana, **QUICK)
    result = rdsmc_ext.sample(
        banana, max_time=3 * slow_kernels.now, tolerance=once.log_z_se / 30, **QUICK
    )
    assert not result.reliable
    assert result.log_z_se < once.log_z_se
    assert_log_z(result, 1.5 * math.log(2 * math.pi))


@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize(("seconds_a_call", "reliable"), [(1.0, False), (0.1, None), (0.002, True)])
def test_a_costly_likelihood_fits_its_work_to_the_time(seconds_a_call, reliable, clock):
    def log_likelihood(x):
        clock.now += seconds_a_call
        return stats.norm.logpdf(x, 0.5, 0.5).sum()

    target = rdsmc_ext.from_numpy(log_likelihood, [stats.norm()] * 2)
    result = rdsmc_ext.sample(target, seed=0, max_time=20)
    assert clock.now < 24
    assert reliable in (None, result.reliable)
    if result.reliable:
        assert_log_z(result, 2 * stats.norm.logpdf(0.5, 0, 1.25**0.5), 0.1)


def test_a_reference_that_is_slow_to_draw_from_still_gives_a_result(slow_kernels, monkeypatch):
    """As one of many components does in thousands of dimensions. No trial of the target shows that."""
    draw = state._draw

    def slowly(run, proposal, size):
        slow_kernels.now += 0.005 * size
        return draw(run, proposal, size)

    monkeypatch.setattr(state, "_draw", slowly)
    values = fused.Fused.values

    def timed(self, x):
        slow_kernels.now += 1e-4 * len(x)
        return values(self, x)

    monkeypatch.setattr(fused.Fused, "values", timed)
    with pytest.warns(UserWarning, match="Raise max_time"):
        result = rdsmc_ext.sample(lambda x: -x.square().sum(1), dim=30, max_time=1, seed=0)
    assert slow_kernels.now < 10
    assert math.isfinite(result.log_z) and not result.reliable


def test_a_kernel_stops_in_the_middle_of_a_launch():
    """The whole run would take days."""
    method = rdsmc_ext.RDSMC.paper(M=10_000, n=100_000)
    with pytest.warns(UserWarning, match="Raise max_time"):
        result = rdsmc_ext.sample(rdsmc_ext.compile_target(banana, 3), method=method, max_time=1)
    assert not result.reliable


def test_a_target_that_does_not_load_in_time(clock):
    def slow(x):
        clock.now += 10
        return banana(x)

    with pytest.raises(TimeoutError, match="max_time=1 ran out before"):
        rdsmc_ext.sample(slow, dim=3, max_time=1)
    assert _limits.seconds_left() == math.inf


@pytest.mark.parametrize("bad", [0, -1, math.nan, "1", True])
def test_bad_limits(bad):
    with pytest.raises((TypeError, ValueError), match="max_time"):
        rdsmc_ext.sample(banana, dim=3, max_time=bad)


def test_the_bar_tells_the_time_left(slow_kernels, monkeypatch):
    shown = []
    monkeypatch.setattr(
        "tqdm.std.tqdm.set_postfix_str",
        lambda _, text, **__: shown.append((slow_kernels.now, text)),
    )
    rdsmc_ext.sample(banana, progress=True, **QUICK)
    errors = [
        abs(math.log(int(found[1]) / (slow_kernels.now - when + 1)))
        for when, text in shown
        if (found := re.search(r"about (\d+) s left", text))
    ]
    assert errors
    assert errors[0] < math.log(3)
