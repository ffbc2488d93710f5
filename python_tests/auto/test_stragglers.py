"""Chains that are slow, stuck or far behind, which must neither cost a solution nor go unseen."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import assert_log_z

import rdsmc_ext
from benchmarks.targets import latent
from benchmarks.targets.hard_targets import normal
from rdsmc_ext._auto.chains.explorers import start_at
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.pilot import families, following, long_runs, settling, warmup
from rdsmc_ext._auto.pilot.ledger import Ledger
from rdsmc_ext._auto.pilot.modes import Modes
from rdsmc_ext._auto.pilot.pieces import Piece
from rdsmc_ext._binding import bind
from rdsmc_ext._diagnostics.mixing import Trace, split_r_hat
from rdsmc_ext._references.mixture import Mixture
from rdsmc_ext._runtime.precision import StartAgain
from rdsmc_ext._runtime.run import Run


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def trace_of(z):
    usual = torch.full(z.shape[:2], 0.8)
    return Trace(-z.square().sum(3) / 2, z, -z, usual, usual)


def two_humps():
    """A run, and chains of which the last is alone in the second hump."""

    def target(x):
        return torch.logaddexp(normal(x), normal(x, 20.0))

    run = PilotRun(Run(bind(target, 2, backend="stepwise", dtype=torch.float64), 0))
    x = noise(33, 2)
    x[-1] += 20
    return run, start_at(run, x, run.zeros(1) + 5)


@pytest.mark.parametrize(("divergence", "kept"), [(0.1, 2), (50.0, 1), (math.nan, 1)])
def test_a_lone_chain_waits_its_turn_unless_its_mode_is_easy(divergence, kept):
    run, chains = two_humps()
    mode = (chains.x[:, 0] > 10).long()
    modes = replace(Modes.of(run, chains, mode), divergences=run.zeros(2) + divergence)
    first = settling._without_stragglers(run, modes, mode)
    assert len(first) == kept and first.x[0].abs().max() < 5
    assert len(first.set_aside) == 2  # so the ledger will ask for the other again


@pytest.mark.parametrize(
    ("count", "cost_of_solving", "waiting"), [(1, 1e4, 1), (1, 1e6, 0), (50, 1e4, 50), (50, 3e6, 0)]
)
def test_chains_are_followed_for_longer_where_solving_is_dear(
    monkeypatch, count, cost_of_solving, waiting
):
    """These seem to be at rest for eight runs, and then arrive."""
    run, chains = two_humps()
    settler = settling.Settler(run, lambda *_: None, may_fold=False)
    settler.admit(chains[:-1], as_visits=True)
    assert settler.ledger.cost_of_solving > 0
    settler.ledger.cost_of_solving = cost_of_solving
    away, home = (chains[torch.full((count,), row)] for row in (-1, 0))
    places = iter([away] * 8 + [home])
    monkeypatch.setattr(following, "run_on", lambda *_: next(places))
    monkeypatch.setattr(following, "_hold_mass", lambda *_: False)
    assert len(following.follow(settler.ledger, away, as_visits=True)) == waiting


def test_a_round_that_adds_no_piece_leaves_one_chain_for_each_basin_still_in_doubt(monkeypatch):
    centres = torch.tensor([[0.0, 0], [20, 20], [-20, 20]]).double()

    def target(x):
        return normal(x[:, None] - centres).logsumexp(1)

    run = PilotRun(Run(bind(target, 2, backend="stepwise", dtype=torch.float64), 0))
    chains = start_at(run, centres.repeat_interleave(30, 0) + noise(90, 2), run.zeros(1) + 5)
    settler = settling.Settler(run, lambda *_: None, may_fold=False)
    settler.admit(chains[:30], as_visits=True)
    monkeypatch.setattr(settler, "_add", lambda _: False)
    left = settler._solve_leaders(chains[30:], as_visits=True)
    assert sorted(torch.cdist(left.x, centres).argmin(1).tolist()) == [1, 2]


@pytest.mark.slow
def test_more_scales_than_a_map_takes():
    case = latent.many_scales(np.random.default_rng(0))
    result = rdsmc_ext.sample(case.target, dim=case.dim, seed=0)
    assert (result.reliable, result.discarded) == (True, [])
    assert_log_z(result, case.log_z)


@pytest.mark.parametrize(("slow_directions", "splits"), [(1, True), (6, False)])
def test_chains_are_split_only_if_that_is_why_they_do_not_mix(slow_directions, splits):
    z = noise(1, 64, 32, 6)
    sides = torch.arange(64)[:, None] >> torch.arange(slow_directions) & 1
    z[..., :slow_directions] += 1.5 * (2 * sides[:, None] - 1)
    trace = trace_of(z)
    by_the_first = torch.arange(64).view(32, 2).T
    r_hat = split_r_hat(trace, z.new_ones(1))
    assert warmup._mix_better(trace, by_the_first, r_hat) == splits


def test_the_test_for_a_fluid_takes_the_one_chain_that_is_caught():
    z = noise(1, 512, 32, 50)
    z[0, 301, :, 17] += 3
    ends = long_runs._ends_of_some(trace_of(z))
    assert len(ends[0].unique(dim=0)) == 32
    assert (ends[0] == z[0, 301, -1]).all(1).any()


@pytest.mark.parametrize("mass_is_known", [True, False])
def test_noise_far_below_the_mass_does_not_start_the_run_again(monkeypatch, mass_is_known):
    """Far down a neck, a difference of neighbouring numbers decides the value."""

    def target(x):
        return normal(x[:, 1:].diff(), 0.0, x[:, :1]) + normal(x)

    run = PilotRun(Run(bind(target, 3, backend="stepwise", dtype=torch.float64), 0))
    deep = start_at(run, run.zeros(1).new_tensor([[-70, 1, 1 + 2**-52]]), run.zeros(1) + 1e-30)
    monkeypatch.setattr(families, "explore", lambda _, chains, *moves: chains)
    if mass_is_known:
        run.values(run.zeros(1, 3))
        assert families.advance(run, deep).value < -1e20
    else:
        with pytest.raises(StartAgain):
            families.advance(run, deep)


@pytest.mark.parametrize("draw", range(3))
def test_a_rough_region_without_mass_does_not_shorten_the_steps_of_a_real_mode(draw):
    frequency = np.random.default_rng(draw).uniform(1e3, 1e4)

    def target(x):
        rough = normal(x, 20.0) + (frequency * x).sin().sum(1)
        return torch.logaddexp(normal(x, -20.0), rough - 500)

    run = PilotRun(Run(bind(target, 2, backend="fused", dtype=torch.float64), draw))
    x = torch.cat([noise(32, 2) - 20, noise(32, 2) + 20])
    modes = Modes.of(run, start_at(run, x, run.zeros(1) + 5), (x[:, 0] > 0).long())
    for _ in range(5):
        modes = warmup.run_window(run, modes, keep_modes=True)
    assert modes.weightless.tolist() == [False, True]
    real = modes.only(run, ~modes.weightless)
    assert real.step > 0.5 and real.length > 1


@pytest.mark.parametrize(("place", "rare"), [(0.1, 0), (20, 0.5)])
def test_a_mode_without_visits_is_rare_unless_an_earlier_piece_has_them(place, rare):
    """The second piece is a sliver, of the same hump or of the other."""
    run, chains = two_humps()
    whole = families.start_warm_up(run, chains[:-1], torch.zeros(32).long())
    fit = Mixture.of(run.zeros(1, 2) + place, run.zeros(1, 2) + 1e-6, run.zeros(1) + 1)
    sliver = replace(whole, x=place + 1e-3 * whole.x, gaussians=fit)
    ledger = Ledger(run)
    ledger.pieces = [Piece.in_place(run, whole), Piece.in_place(run, sliver)]
    for _ in range(2):
        assert not len(ledger.unexplained(whole.chains, as_visits=True))
    assert torch.cat(ledger.visits.of(ledger.pieces)).tolist() == [2 * len(whole.chains), 0]
    assert ledger.visits.rare_share(ledger.pieces) == rare


@pytest.mark.parametrize(("log_mass", "widest"), [(-100, 1), (-1, 6)])
def test_a_mode_without_mass_takes_its_long_trajectories_with_it(log_mass, widest):
    """The second mode's draws are six times as wide as its metric."""
    run, chains = two_humps()
    modes = families.start_warm_up(run, chains, (chains.x[:, 0] > 10).long())
    z = noise(*modes.x.shape) * run.zeros(1).new_tensor([1, 6]).view(2, 1, 1, 1)
    x = modes.gaussians.coloured(z.flatten(1, 2)).view(z.shape)
    modes = replace(modes, x=x, widest=6.0, log_masses=x.new_tensor([0, log_mass]))
    assert modes.only(run, torch.arange(2) == 0).widest == pytest.approx(widest, rel=0.25)
