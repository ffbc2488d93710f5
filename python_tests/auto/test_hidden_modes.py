"""Modes that a funnel's mouth covers or opens into, and the searches that get past it."""

import numpy as np
import pytest
import torch
from helpers import assert_log_z

import rdsmc_ext
from benchmarks.targets import mixtures
from benchmarks.targets.hard_targets import normal
from rdsmc_ext._auto.chains.explorers import explore, start_at
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.pilot.leaps import leap
from rdsmc_ext._auto.pilot.sign_ascent import ascend
from rdsmc_ext._binding import bind
from rdsmc_ext._runtime.run import Run


def draws(quick, *slow):
    return pytest.mark.parametrize(
        "draw", [quick, *(pytest.param(each, marks=pytest.mark.slow) for each in slow)]
    )


def assert_solved(mixed, seed):
    result = rdsmc_ext.sample(mixed, dim=mixed.dim, seed=seed)
    assert result.reliable
    assert_log_z(result, 0)


def run_of(target, dim, dtype=torch.float64, backend="stepwise"):
    return PilotRun(Run(bind(target, dim, backend=backend, dtype=dtype), 0))


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@draws(4, 5, 6, 7, 8, 9)
def test_a_mode_is_found_whose_slope_a_funnel_cuts_off(draw):
    assert_solved(mixtures.in_a_funnels_mouth(np.random.default_rng(draw)), draw)


@draws(0, 1, 2, 3)
def test_a_skewed_mode_is_found_behind_a_funnel(draw):
    assert_solved(mixtures.skewed_behind_a_funnel(np.random.default_rng(draw)), draw)


@draws(13, 3, 10)
def test_each_of_the_funnels_that_meet_keeps_its_neck(draw):
    assert_solved(mixtures.funnels_that_meet(np.random.default_rng(draw)), draw)


def test_a_leap_lands_on_the_top_of_a_quadratic_slope_and_foresees_its_height():
    widths = torch.linspace(1, 2, 8).double()
    run = run_of(lambda x: -((x - 30) / widths).square().sum(1) / 2 + 5, 8)
    landed = leap(run, noise(4, 8), torch.ones(8).double())
    assert (landed.x - 30).abs().max() < 1e-4
    assert (torch.stack([landed.value, landed.foreseen]) - 5).abs().max() < 1e-4


def test_a_leap_foresees_no_top_on_a_convex_slope():
    run = run_of(lambda x: -3 * x.square().sum(1).log1p(), 1)
    assert leap(run, torch.tensor([[9.0]]).double(), torch.ones(1).double()).foreseen == -torch.inf


def test_the_ascent_by_signs_passes_straight_slopes_to_their_walls_and_holds_what_it_is_told():
    run = run_of(lambda x: (x - x.exp()).sum(1), 50)
    start = -20 * noise(8, 50).abs()
    step = torch.ones_like(start).index_fill(1, torch.tensor(0), 0)
    x, values = ascend(run, start, step, 60)
    assert torch.equal(x[:, 0], start[:, 0]) and x[:, 1:].abs().max() < 0.5
    assert torch.equal(values, run.values(x))


@pytest.mark.parametrize("backend", ["eager", "stepwise"])
def test_a_width_too_small_to_move_the_rounded_position_grows(backend):
    run = run_of(lambda x: normal(x, 100.0), 2, torch.float32, backend)
    x = 100 + noise(16, 2)
    chains = explore(run, start_at(run, x, x.new_tensor([1, 1e-9])), 40)
    assert chains.width[:, 1].median() > 0.1


@pytest.mark.parametrize("backend", ["eager", "stepwise"])
def test_a_chain_comes_down_an_exponential_wall_quickly(backend):
    run = run_of(lambda x: (x - x.exp()).sum(1), 10, backend=backend)
    x = 20 + noise(64, 10)
    chains = explore(run, start_at(run, x, x.new_ones(1) * 1e-4), 30)
    assert chains.value.median() > -100
