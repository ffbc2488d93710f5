"""Which attempts a call lists, and which method they choose."""

import math
from unittest import mock

import pytest
import torch
from helpers import Mixture, assert_log_z
from scipy import stats

import rdsmc_ext
from benchmarks.targets import standard
from rdsmc_ext import AIS, RDSMC, ImportanceSampling
from rdsmc_ext._auto import policy
from rdsmc_ext._auto.pilot import maps, warmup
from rdsmc_ext._auto.policy import Setback, attempts_for
from rdsmc_ext._auto.request import Request
from rdsmc_ext._binding import bind
from rdsmc_ext._runtime.run import Run


def listed(settings=None, earlier=None, limit=math.inf, target=None):
    run = Run(bind(target or Mixture(), backend="eager", max_calls=limit), 0)
    init = None if earlier is None else torch.zeros(8, 2)
    attempts = attempts_for(run, Request(settings, 4096, init=init, earlier=earlier))
    return {attempt.name: attempt for attempt in attempts}


@pytest.mark.parametrize(
    ("call", "names"),
    [
        ({}, ["full", "more effort", "cut short", "out of time"]),
        ({"earlier": RDSMC()}, ["full", "more effort", "cut short", "out of time"]),
        ({"settings": AIS()}, ["full", "cut short", "out of time"]),
        ({"settings": RDSMC(), "limit": 1000}, ["full", "cut short", "out of time"]),
        ({"settings": RDSMC.paper()}, ["paper", "cut short", "out of time"]),
        ({"limit": 1000}, ["adaptive"]),
        ({"settings": ImportanceSampling(), "limit": 1000}, ["adaptive"]),
        ({"target": rdsmc_ext.from_numpy(sum, [stats.norm()])}, ["adaptive"]),
    ],
)
def test_the_attempts_of_each_kind_of_call(call, names):
    assert list(listed(**call)) == names


def test_more_effort_is_spent_only_without_a_limit_on_calls():
    assert Setback.UNRELIABLE in listed()["more effort"].mends
    assert not listed(limit=10**8)["more effort"].mends


@pytest.mark.slow
def test_a_second_attempt_keeps_the_map_and_the_metric(monkeypatch):
    """The first is made to fail."""
    setbacks = iter([(Setback.UNRELIABLE, "told to"), (None, "")])
    monkeypatch.setattr(policy, "_setback_of", lambda *_: next(setbacks))
    with (
        mock.patch.object(maps, "fit_laplace", wraps=maps.fit_laplace) as fits,
        mock.patch.object(warmup, "tune_moves", wraps=warmup.tune_moves) as windows,
    ):
        result = rdsmc_ext.sample(standard.funnel(9).target, dim=10, seed=0)
    assert (result.discarded, result.reliable, fits.call_count) == (["told to"], True, 1)
    assert any(
        (fit := run.findings.earlier_fit) and modes.gaussians.colour is getattr(fit, "colour", None)
        for (run, modes), _ in windows.call_args_list
    )
    assert_log_z(result, 0)
