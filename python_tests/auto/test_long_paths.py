"""Targets that no Gaussian comes near, so that annealing has a long way to go."""

import math

import pytest
import torch
from helpers import assert_log_z, assert_within

import rdsmc_ext
from benchmarks.targets import literature
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.fits.covering import covering
from rdsmc_ext._auto.pilot import calibration
from rdsmc_ext._auto.pilot.annealing import Annealing
from rdsmc_ext._auto.pilot.annealing_moves import quickest_moves
from rdsmc_ext._auto.pilot.pilot import explore_and_fit
from rdsmc_ext._auto.tuning.many_modes import without_light_peaks
from rdsmc_ext._binding import bind
from rdsmc_ext._diagnostics import verdict
from rdsmc_ext._references.mixture import Mixture
from rdsmc_ext._runtime import budget
from rdsmc_ext._runtime.run import Run
from rdsmc_ext._smc.draws import Draws
from rdsmc_ext._smc.steps import jittered


def checks_of(result):
    return {check.name: check for check in result.checks}


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, rdsmc_ext.TemperedSMC()], ids=["default", "tempering"])
def test_a_fluid_is_judged_as_one_mode(monkeypatch, method):
    """At this budget, its error is over the limit for a crowd of separate modes."""
    monkeypatch.setattr(budget, "INSTRUCTIONS", 5e9)
    count = 30
    case = literature.coulomb_gas(count, 0.3)
    result = rdsmc_ext.sample(case.target, 512, dim=case.dim, method=method, seed=0)
    assert (result.reliable, result.discarded, result.pooled) == (True, [], method is None)
    assert checks_of(result).keys() & {"rhat", "level", "crowd"} == {"rhat", "level"}
    assert_log_z(result, case.log_z, 0.15)
    # The sum of squares is a Gamma variable, since the rest of the density is homogeneous.
    shape = count * (count + 1) / 2
    squares = result.log_weights.exp() @ (result.samples.double() / 0.3).square().sum(1)
    assert_within(squares, shape, math.sqrt(shape) * result.log_z_se)


@pytest.mark.parametrize(("scale", "passes"), [(1.0, True), (1.02, False)])
def test_samples_that_lag_behind_the_temperature_fail_the_level_check(scale, passes):
    x = scale * torch.randn(4096, 100, generator=torch.Generator().manual_seed(0)).double()
    families = torch.arange(len(x))
    draws = Draws(x, 0 * x[:, 0], families, x[:0], "beta", values=-x.square().sum(1) / 2)
    assert verdict._of_the_level(draws, -50.0, 0.1).passed == passes


@pytest.mark.parametrize("link", [0.0, 0.5])
def test_a_broad_start_takes_no_correlations_from_chains_that_hardly_moved(link):
    source = torch.Generator().manual_seed(0)
    places = (
        torch.randn(64, 1, 30, generator=source)
        + link * torch.randn(64, 1, 1, generator=source) * 6
    )
    x = (places + 0.3 * torch.randn(64, 50, 30, generator=source)).flatten(0, 1).double()
    assert covering(x, x.new_ones(len(x))).dense == (link > 0)


def test_a_peak_is_dropped_from_a_broad_start_only_if_it_is_shown_to_be_light():
    def target(x):
        return (-x.square().sum(1) / 2).where(x[:, 0] < 20, math.nan)

    run = Run(bind(target, 2, backend="stepwise", dtype=torch.float64), 0).with_effort(0.01)
    means = run.zeros(1).new_tensor([[0, 0], [-12, 0], [50, 0]])
    start = Mixture.of(means, means.new_tensor([[2], [0.01], [0.01]]).expand(3, 2), means[:, 1] + 1)
    annealing = Annealing(start, jittered(0.01, 1), means[:1, 1] + 1, too_many_modes=True)
    assert without_light_peaks(run, annealing).reference.means[:, 0].tolist() == [0, 50]


def test_the_peaks_that_are_dropped_from_a_fluids_start_hold_under_a_hundredth_together():
    means = torch.tensor([[0.0], [10], [20], [30]]).double()
    masses = means.new_tensor([0.98, 0.008, 0.003, 0.005])
    target = Mixture.of(means, 0 * means + 0.1, masses)
    run = Run(bind(target.log_prob, 1, backend="stepwise", dtype=torch.float64), 0)
    start = Mixture.of(means, 0 * means + 0.1, 0 * masses + 0.25)
    annealing = Annealing(start, jittered(0.1, 1), masses[:1], too_many_modes=True, fluid=True)
    assert without_light_peaks(run, annealing, 0.0).reference.means[:, 0].tolist() == [0, 10]


@pytest.mark.slow
def test_paths_are_fewer_and_longer_where_all_cannot_meet(monkeypatch, tmp_path):
    monkeypatch.setattr(budget, "INSTRUCTIONS", 3e9)
    dim, shape = 100, 0.3
    turn = torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(0))).Q

    def target(x):
        return (shape * (u := x @ turn) - u.exp()).sum(1)

    steps = []
    options = {"dim": dim, "seed": 0, "checkpoint": tmp_path / "run"}
    result = rdsmc_ext.sample(target, callback=steps.append, **options)
    assert (result.reliable, result.pooled, result.discarded) == (True, True, [])
    assert len(steps[0].x) <= 1024 < len(result.samples.unique(dim=0)) == 4096
    assert_log_z(result, dim * math.lgamma(shape), 0.15)
    mean, variance = (torch.tensor(shape).polygamma(k) for k in (0, 1))
    assert_within((result.samples @ turn).mean(), mean, (variance / dim / len(steps[0].x)).sqrt())
    assert torch.equal(rdsmc_ext.sample(target, **options).samples, result.samples)


@pytest.mark.parametrize(
    ("misfit", "best_length", "best_step", "expected"),
    [
        (1e4, 1.2, 0.1, (0.1, 12)),  # the widest direction holds little of the misfit
        (1e4, 4.0, 0.2, (0.18225, 22)),  # the step is too timid
        (1e4, 4.0, 0.1, (0.1, 40)),
        (1e2, 1.2, 0.2, (0.1, 40)),  # the gap is too narrow for trials to repay
    ],
)
def test_long_paths_get_the_moves_that_leave_the_least_gap(
    misfit, best_length, best_step, expected
):
    works = []

    def gap_of(trial):
        step, leapfrogs = trial.moves.step, trial.moves.leapfrogs
        works.append(work := trial.levels * (leapfrogs + 1))
        errors = math.log(step * leapfrogs / best_length), 2 * math.log(step / best_step)
        return misfit * (1 + sum(error**2 for error in errors)) / work

    found = quickest_moves(jittered(0.1, 40), 1000, gap_of)
    assert (found.step, found.leapfrogs) == pytest.approx(expected)
    assert max(works) < 4200


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DW-4", "Phi-four, tilted"])
def test_the_literatures_targets(name):
    case = literature.published_targets()[name].case
    result = rdsmc_ext.sample(case.target, 1024, dim=case.dim, seed=0)
    assert result.reliable
    assert_within(result.log_z, case.log_z, math.hypot(result.log_z_se, case.error))


@pytest.mark.parametrize(
    ("thinning", "error", "expected"), [(1, 0.02, 1), (4, 0.02, 12), (4, 0.05, 4), (4, 0.001, 16)]
)
def test_paths_that_had_to_be_fewer_are_no_more_than_the_planned_error_needs(
    thinning, error, expected
):
    paths = Annealing(
        None, jittered(0.1, 5), None, pooled=True, levels=100, thinning=thinning, gap=2.0
    )
    option = calibration._Option(paths, variance=error**2, work=8.0)
    assert calibration._fewer_and_longer(None, option, None, 8.0).thinning == expected


@pytest.mark.slow
def test_paths_through_a_fluid_start_from_other_draws_than_their_reference_fits(monkeypatch):
    """A fit to the same draws makes log Z about 0.08 too low."""
    monkeypatch.setattr(budget, "INSTRUCTIONS", 5e9)
    case = literature.coulomb_gas(30, 0.3)
    target = rdsmc_ext.compile_target(case.target, case.dim)
    results = [rdsmc_ext.sample(target, seed=seed) for seed in range(10)]
    assert sum(result.pooled for result in results) > len(results) / 2
    error = math.hypot(*(result.log_z_se for result in results)) / len(results)
    assert_within(sum(result.log_z for result in results) / len(results), case.log_z, error)


@pytest.mark.parametrize(("instructions", "shortened"), [(1, True), (budget.INSTRUCTIONS, False)])
def test_only_a_costly_target_gets_the_fewest_levels(monkeypatch, instructions, shortened):
    def target(x):
        return (30 * x - x.exp()).sum(1) - x.diff().square().sum(1)

    monkeypatch.setattr(budget, "INSTRUCTIONS", instructions)
    run = PilotRun(Run(bind(target, 3), 0))
    (piece,) = explore_and_fit(run, None, None, True, "always").pieces
    assert piece.annealing.pooled and piece.annealing.gap < 0.5
    assert (piece.annealing.levels == 2) == shortened
