"""Modes that a funnel's mouth covers or opens into, and the searches that get past it."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import assert_log_z

import rdsmc_ext
from benchmarks.targets import mixtures
from benchmarks.targets.hard_targets import normal
from rdsmc_ext._auto import attempts, policy
from rdsmc_ext._auto.chains.explorers import Chains, explore, start_at
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.pilot import hidden_modes, pieces, sharing
from rdsmc_ext._auto.pilot.exploration import find_modes
from rdsmc_ext._auto.pilot.known import Known
from rdsmc_ext._auto.pilot.leaps import leap
from rdsmc_ext._auto.pilot.ledger import Ledger
from rdsmc_ext._auto.pilot.maps import map_that_repays
from rdsmc_ext._auto.pilot.modes import Modes
from rdsmc_ext._auto.pilot.pieces import Piece
from rdsmc_ext._auto.pilot.sign_ascent import ascend
from rdsmc_ext._binding import bind
from rdsmc_ext._references.mixture import Mixture
from rdsmc_ext._references.partition import Partition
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


def ledger_of_a_funnel():
    def target(x):
        return normal(x[:, :1], 0, 1.0) + normal(x[:, 1:], 5.0, x[:, :1] / 2)

    run = run_of(target, 10, torch.float32, "fused")
    return run, find_modes(run, None, functools.partial(map_that_repays, run, True))[0]


def test_slices_keep_to_the_range_of_a_hierarchys_draws(monkeypatch):
    run, ledger = ledger_of_a_funnel()
    starts = []

    def noting(run, x, *others):
        starts.append(x)
        return ascend(run, x, *others)

    monkeypatch.setattr(hidden_modes, "ascend", noting)
    ends = torch.full((1, 10), 5.5).double().index_fill(1, torch.tensor(0), -40)
    hidden_modes.within_slices(run, Known.of(ledger.pieces), ends, 1e6)
    assert torch.equal(starts[0][-1, 1:], ends[0, 1:])
    assert starts[0][:, 0].min() > -6 * math.e  # six deviations


def test_a_chain_is_explained_on_the_axis_of_a_neck_that_the_dtype_cannot_resolve():
    run, ledger = ledger_of_a_funnel()
    x = torch.full((2, 10), 5.0).double()
    x[:, 0] = -60
    x[1, 1:] = 6  # off the axis, this stands for a needle of some other mode
    chains = Chains(x, run.values(x[:1]).expand(2), run.zeros(2), 0 * x + 1e-8, x, 0 * x)
    assert ledger.unexplained(chains).x.tolist() == x[1:].tolist()


@draws(9, 4, 7, 8, 16, 24)
def test_a_shallow_basin_is_solved_before_its_chains_have_left_it(draw):
    assert_solved(mixtures.shallow_basin(np.random.default_rng(draw)), draw)


def piece_of(run, x, fitted_as):
    """A piece whose chains are at these draws of one mode, with a Fisher divergence of choice."""
    chains = start_at(run, x, x.new_ones(1))
    modes = Modes.of(run, chains, torch.zeros(len(x), dtype=torch.long))
    fit = Mixture.of(x.mean(0)[None], x.var(0)[None], x.new_ones(1))
    divergences = x.new_tensor([fitted_as])
    draws = x.view(1, modes.x.shape[1], -1, x.shape[1])
    return Piece.in_place(run, replace(modes, x=draws, gaussians=fit, divergences=divergences))


@pytest.mark.parametrize(("elsewhere", "kept"), [(0, [1]), (13, [0, 1])])
def test_the_worse_of_two_fits_to_one_mode_is_dropped_unless_it_holds_more(elsewhere, kept):
    run = run_of(lambda x: torch.logaddexp(normal(x), normal(x, 20.0) - 3), 2)
    x = noise(2, 256, 2)
    x[0, :elsewhere] += 20
    ledger = Ledger(run)
    both = [piece_of(run, x[0], 50.0), piece_of(run, x[1], 0.0)]
    ledger.pieces = list(both)
    ledger.drop_duplicates()
    assert ledger.pieces == [both[k] for k in kept]


def test_a_poor_fit_is_lowered_until_it_claims_no_other_mode():
    run = run_of(lambda x: torch.logaddexp(normal(x), normal(x, 5.0)), 2)
    x = noise(2, 256, 2)
    both = [piece_of(run, x[0], 50.0), piece_of(run, x[1] + 5, 0.0)]
    lifted = Partition([piece.fit for piece in both], [25.0, 0.0])
    lowered = sharing._lowered(run, both, lifted)

    def kept(partition, k):
        return partition.log_share(run.density.coordinates, k, both[k].draws()[0]).exp().mean()

    assert kept(lifted, 1) < 0.6
    assert min(kept(lowered, 0), kept(lowered, 1)) > 0.98


def test_a_second_attempt_starts_in_every_mode_of_the_first(monkeypatch):
    def target(x):
        return torch.logaddexp(normal(x), normal(x, 12.0, -1.0) - 8)

    starts = []
    make_plan = attempts.make_plan

    def noting(run, request, *others, **options):
        starts.append(request.init)
        return make_plan(run, request, *others, **options)

    monkeypatch.setattr(attempts, "make_plan", noting)
    monkeypatch.setattr(pieces, "NEARLY_GAUSSIAN", -1)  # so that each mode is a piece
    setbacks = iter([(policy.Setback.UNRELIABLE, "for the test"), (None, "")])
    monkeypatch.setattr(policy, "_setback_of", lambda *_: next(setbacks))
    rdsmc_ext.sample(target, dim=2, seed=0)
    assert (starts[1] - 12).norm(dim=1).min() < 0.3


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
def test_a_chain_comes_down_an_exponential_wall_quickly(backend):
    run = run_of(lambda x: (x - x.exp()).sum(1), 10, backend=backend)
    x = 20 + noise(64, 10)
    chains = explore(run, start_at(run, x, x.new_ones(1) * 1e-4), 30)
    assert chains.value.median() > -100
