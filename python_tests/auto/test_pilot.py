"""The pilot's parts, each against a known answer, and whole runs that depend on them."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import Mixture, assert_log_z, assert_mean, assert_share, assert_within

import rdsmc_ext
from benchmarks.auto import silent
from benchmarks.cuda.host_waits import at_a_gpus_width
from benchmarks.targets import hard_targets, kernel_targets, real_posteriors, standard
from benchmarks.targets.hard_targets import normal
from rdsmc_ext import RDSMC
from rdsmc_ext._auto.chains.ensemble import run_chains
from rdsmc_ext._auto.chains.explorers import explore, start_at
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.fits.fisher import fit_gaussians
from rdsmc_ext._auto.pilot import pilot
from rdsmc_ext._auto.pilot.exploration import find_modes
from rdsmc_ext._auto.pilot.grouping import pull_in_from_tails
from rdsmc_ext._auto.pilot.maps import Map
from rdsmc_ext._auto.pilot.warmup import warm_up
from rdsmc_ext._binding import bind
from rdsmc_ext._diagnostics import verdict
from rdsmc_ext._diagnostics.mixing import Trace, split_r_hat
from rdsmc_ext._references import mixture
from rdsmc_ext._runtime import budget
from rdsmc_ext._runtime.run import Run
from rdsmc_ext._smc.steps import jittered
from rdsmc_ext._target.transport import Transport


def run_on(target, dim=None, backend="stepwise"):
    return PilotRun(Run(bind(target, dim, backend=backend, dtype=torch.float64), 0))


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_one_launch_brings_chains_in_from_far_out_and_finds_their_scales():
    scales = torch.logspace(-3, 3, 7, dtype=torch.float64)
    run = run_on(lambda x: normal(x, 0, scales.log()), 7)
    chains = explore(run, start_at(run, 1e4 * random(64, 7), run.zeros(1) + 1e3), 100)
    assert (chains.x / scales).abs().max() < 6
    assert ((chains.width / scales).median(0).values.log().abs() < 0.4).all()


def test_frozen_chains_draw_from_the_target(any_device):
    """The log of a Gamma(2), under a metric that is off in both place and scale."""
    run = PilotRun(Run(bind(lambda x: (2 * x - x.exp()).sum(1), 3, device=any_device), 0))
    metric = mixture.Mixture.of(*(run.zeros(1, 3) + v for v in (1, 2)), run.zeros(1) + 1)
    trace = run_chains(run, metric, run.random.normal(1, 96, 3) / 4, jittered(0.6, 3), 24, 2)
    x = metric.coloured(trace.z[:, :, 4:].flatten(1, 2).double()).view(96, -1).cpu()
    assert_mean(x.mean(1), float(torch.tensor(2.0).digamma()), 0.02)
    assert_mean(x.exp().mean(1), 2, 0.04)


def test_warm_up_finds_a_step_with_the_acceptance_that_it_aims_for():
    run = run_on(lambda x: normal(x, 0, math.log(0.01)), 20)
    metric = mixture.Mixture.of(run.zeros(1, 20), run.zeros(1, 20) + 1, run.zeros(1) + 1)
    z = 0.01 * random(1, 64, 20)
    step = float(run_chains(run, metric, z, jittered(1.0, 4), 1, 100, adapt=True).step.median())
    assert 0.7 < run_chains(run, metric, z, jittered(step, 4), 1, 50).acceptance.mean() < 0.92


@pytest.mark.parametrize(
    ("rank", "form"), [(0, "diagonal"), (3, "low-rank"), (100, "dense")], ids=str
)
def test_the_metric_takes_the_cheapest_form_that_fits(rank, form):
    dim, scales = 200, random(200, seed=1).exp()
    axes = torch.linalg.qr(random(dim, dim)).Q[:, :rank]
    colour = scales[:, None] * (torch.eye(dim) + 2 * axes @ axes.T)
    z = random(1, 32, 64, dim, seed=2)
    x, gradient = 5 + z @ colour.T, -z @ colour.inverse()
    fit = fit_gaussians(x, gradient, scales[None], True, 1000, dim)
    found = fit.gaussians
    assert ("dense" if found.dense else "diagonal" if found.axes is None else "low-rank") == form
    truth = torch.distributions.MultivariateNormal(5 + 0 * scales, colour @ colour.T)
    errors = found.log_prob(x[0, 0]) - truth.log_prob(x[0, 0])
    assert errors.std() < (1 if form == "low-rank" else 0.1)
    assert errors.mean().abs() < 1


def test_gradients_whose_squares_overflow_give_a_huge_misfit():
    """As through a map that was fitted far from the chains."""
    x, gradient = random(1, 32, 16, 4), 1e300 * random(1, 32, 16, 4, seed=1)
    gradient[:, 2:] = math.nan
    assert (
        fit_gaussians(x, gradient, torch.ones_like(x[0, :1, 0]), False, 1000, 4).fisher_divergence
        > 1e20
    )


def test_a_valley_parts_chains_in_high_dimension():
    """The way between two typical draws rises by more than this valley falls."""
    dim, first = 400, torch.eye(400)[0]
    run = run_on(
        lambda x: torch.logaddexp(normal(x, 6 * first), normal(x, -6 * first)), dim, "auto"
    )
    run.effort = 0.1
    (piece,) = find_modes(run, None, lambda *_: None)[0].pieces
    modes = warm_up(run, piece.modes, 1)
    assert modes.gaussians.means[:, 0].sort().values.tolist() == pytest.approx([-6, 6], abs=0.1)


def test_a_chain_is_pulled_in_from_a_heavy_tail_but_not_over_a_valley():
    def target(x):
        return torch.logaddexp(-(x**2).log1p().sum(1) * 2, normal(x, 300) - 40)

    run, x = run_on(target, 4), random(10, 4) / 2
    x[8, 0], x[9] = 1e4, 300
    moved = pull_in_from_tails(run, start_at(run, x, run.zeros(1) + 1)).x
    assert moved[8].abs().max() < 3
    assert torch.equal(moved[9], x[9])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [None, 0, 1, 19])
def test_a_period_search_keeps_the_peak_that_it_found(seed):
    case = (
        hard_targets.period(36, 0.233, -140, 1.37, 2.8)
        if seed is None
        else hard_targets.random_period(seed)
    )
    result = rdsmc_ext.sample(case.target, dim=3, seed=0)
    assert result.reliable
    assert_log_z(result, case.log_z)


@pytest.mark.slow
def test_among_too_many_peaks_a_far_higher_one_is_not_taken_for_known():
    case = hard_targets.random_period(205)
    result = rdsmc_ext.sample(case.target, dim=3, seed=205)
    assert (result.reliable, result.discarded) == (True, [])
    assert_log_z(result, case.log_z, 0.005)


def test_the_diffusion_solves_a_horseshoe_by_long_inner_chains():
    case = real_posteriors.horseshoe(1, 20)
    result = rdsmc_ext.sample(case.target, dim=case.dim, seed=0)
    assert (type(result.method), result.pooled, result.reliable) == (RDSMC, True, True)
    assert (result.method.reference.transport, result.method.n * result.method.leapfrogs > 50) == (
        None,
        True,
    )
    assert_log_z(result, case.log_z, 0.05)


@pytest.mark.filterwarnings("ignore:The gradient was NaN")
def test_pooling_keeps_the_weights_of_unlike_modes():
    turn = torch.linalg.qr(random(16, 16)).Q.float()

    def target(x):
        skewed = (u := (x - 20) @ turn).sub(u.exp()).sum(1) + math.log(0.3)
        return torch.logaddexp(skewed, normal(x, -20) + math.log(0.7))

    result = rdsmc_ext.sample(target, dim=16, seed=0)
    assert (result.pooled, result.reliable) == (True, True)
    assert_log_z(result, 0)
    assert_share(result, result.samples.mean(1) > 0, 0.3)


@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize("r_hat", [1.0, 2.0, math.nan])
def test_a_mode_that_another_piece_takes_and_never_samples_is_held_against_the_run(
    monkeypatch, r_hat
):
    partition = pilot.partition_among

    def greedy(run, pieces):
        pieces[1].modes.r_hats.fill_(r_hat)
        found = partition(run, pieces)
        return replace(found, log_scales=[1e4, *found.log_scales[1:]])

    def target(x):
        return torch.logaddexp(((x - 20) - (x - 20).exp()).sum(1), normal(x, -20))

    monkeypatch.setattr(pilot, "partition_among", greedy)
    result = rdsmc_ext.sample(target, 256, dim=4, method=RDSMC(effort=0.1), seed=0)
    assert "ledger" in [check.name for check in result.checks if not check.passed]


@pytest.mark.parametrize("wall", [False, True])
def test_lone_draws_are_not_evaluated_twice_unless_a_wall_is_near(monkeypatch, wall):
    def target(x):
        return normal(x, 3.0).where((x[:, 0] > 0.5) | (not wall), -math.inf)

    seen = []
    inside = verdict._inside_the_support
    monkeypatch.setattr(verdict, "_inside_the_support", lambda *a: seen.append(a[1]) or inside(*a))
    rdsmc_ext.sample(target, dim=3, method=RDSMC(T=1, M=1, estimator="is", effort=0.05), seed=0)
    (draws,) = seen
    assert (draws.values is None) == wall
    if not wall:
        torch.testing.assert_close(draws.values, target(draws.x), rtol=0, atol=1e-4)


def test_necks_that_lie_along_no_axis():
    """A seasonal series whose sums over a year have a scale that may be nearly zero."""
    months, y = 30, torch.arange(30.0).remainder(6).sin() + 0.3 * random(30).float()
    design = torch.eye(months)
    design[5:] = design.unfold(0, 6, 1).sum(2)

    def target(x):
        innovations = x[:, 1:] @ design.T
        prior = normal(innovations[:, :5]) + normal(innovations[:, 5:], 0, x[:, :1])
        return prior + normal(x[:, :1], -4, math.log(2)) + normal(y, x[:, 1:], math.log(0.3))

    logs, inverse = (
        torch.linspace(-16, 3, 400, dtype=torch.float64)[:, None],
        design.double().inverse(),
    )
    variances = torch.cat([logs.new_ones(400, 5), (2 * logs).exp().expand(400, 25)], 1)
    covariance = (inverse * variances[:, None]) @ inverse.T + 0.09 * torch.eye(months)
    given = torch.distributions.MultivariateNormal(0 * y.double(), covariance).log_prob(y.double())
    terms = given + normal(logs, -4, math.log(2))
    result = rdsmc_ext.sample(target, dim=31, seed=0)
    assert (result.reliable, "triangular" in repr(result.method.reference)) == (True, True)
    assert_log_z(result, float(terms.logsumexp(0)) + math.log(19 / 399))
    row = result.summary()["x[0]"]
    assert_within(row["mean"], float(terms.softmax(0) @ logs), row["mcse"])


def test_independent_heavy_tails_get_the_map_that_chains_cannot_do_without():
    """Annealing misses their far tails in both directions, and comes out about 0.04 low."""
    case = silent.heavy_tails(np.random.default_rng(0))
    result = rdsmc_ext.sample(case.target, dim=case.dim, seed=0)
    assert result.reliable
    assert_log_z(result, 0, 0.005)


def test_a_map_that_overflows_is_dropped(monkeypatch):
    class Overflow(Transport):
        def forward(self, y):
            return y * math.inf, y.sum(1)

        def inverse(self, x):
            return x

    monkeypatch.setattr(
        pilot, "map_that_repays", lambda *_: Map(Overflow(), torch.zeros(1, 2), [0])
    )
    result = rdsmc_ext.sample(Mixture(), method=RDSMC(effort=0.01), backend="stepwise", seed=0)
    assert_log_z(result, 1.5)


def test_r_hat_sees_one_chain_that_is_held_in_a_tail_and_a_nan():
    z = torch.randn(1, 64, 32, 3, generator=torch.Generator().manual_seed(0))
    value, usual, masses = -z.square().sum(3) / 2, torch.full((1, 64), 0.8), torch.ones(1).double()
    z[0, 0, :8, 0] += 25
    assert split_r_hat(Trace(value, z, z, usual, usual), masses) < 1.05  # an excursion
    z[0, 0, 8:, 0] += 25
    held = usual.index_fill(1, torch.tensor(0), 0.15)
    assert split_r_hat(Trace(value, z, z, usual, held), masses) > 2
    value[0, 5, 5] = math.nan
    assert split_r_hat(Trace(value, z[..., 1:], z, usual, usual), masses) > 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Unreliable")
def test_a_list_of_modes_that_still_grows_is_not_taken_for_complete(monkeypatch):
    """As for a costly likelihood, the search is small beside the 720 labellings of a mixture."""
    monkeypatch.setattr(budget, "INSTRUCTIONS", budget.INSTRUCTIONS / 100)
    case = hard_targets.labels()
    result = rdsmc_ext.sample(case.target, 512, dim=6, method=rdsmc_ext.RDSMC(), seed=0)
    assert not result.reliable or abs(result.log_z - case.log_z) < 4 * result.log_z_se


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize("seed", [1, 105], ids=["a map fits one mode", "one round finds no mode"])
def test_labellings_on_a_small_budget(monkeypatch, seed):
    monkeypatch.setattr(budget, "INSTRUCTIONS", budget.INSTRUCTIONS / 100)
    case = silent.labellings(np.random.default_rng(seed))
    assert_log_z(rdsmc_ext.sample(case.target, dim=6, seed=seed), case.log_z, 0.1)


def test_the_sizes_of_a_reference_get_their_share_of_the_mass():
    """A Gaussian that is fitted to the gradients of four rings is far narrower than they are."""
    result = rdsmc_ext.sample(standard.rings().target, dim=2, seed=0)
    assert result.reliable and result.ess > 3500
    assert_share(result, result.samples.norm(dim=1) > 3.5, 0.25)


@pytest.mark.slow
def test_on_tall_data_most_serial_steps_fill_a_gpu():
    case = kernel_targets.logistic(20_000, 19)
    on_a_cpu = rdsmc_ext.sample(case.target, dim=case.dim, seed=0)
    with at_a_gpus_width() as launches:
        result = rdsmc_ext.sample(case.target, dim=case.dim, seed=0)
    idle = sum(steps for steps, fullness in launches if fullness <= 0.5)
    assert idle < 0.05 * sum(steps for steps, _ in launches)
    assert_within(result.log_z, on_a_cpu.log_z, math.hypot(result.log_z_se, on_a_cpu.log_z_se))


@pytest.mark.parametrize("seed", range(2))
def test_a_density_that_is_clipped_far_below_its_mass_is_not_improper(seed):
    random = torch.rand(3, generator=torch.Generator().manual_seed(seed)).tolist()
    dim, floor, scale = 2 + int(6 * random[0]), 300 + 500 * random[1], 10 ** (2 * random[2] - 1)
    result = rdsmc_ext.sample(
        lambda x: (-(x / scale).square().sum(1) / 2).clamp(min=-floor), dim=dim, seed=seed
    )
    assert result.reliable
    assert_log_z(result, dim * math.log(2 * math.pi * scale**2) / 2)
