"""Several modes: the ledger, the pieces, symmetry, and the result's list of modes."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import Mixture, assert_log_z, assert_share, assert_within

import rdsmc_ext
from benchmarks.auto import modes
from benchmarks.targets import mixtures
from benchmarks.targets.hard_targets import normal
from rdsmc_ext._auto.chains.explorers import start_at
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.pilot import exploration, orbits, search, settling
from rdsmc_ext._auto.pilot.labels import find_relabellings
from rdsmc_ext._auto.pilot.modes import Modes
from rdsmc_ext._auto.pilot.warmup import warm_up
from rdsmc_ext._binding import bind
from rdsmc_ext._references import mixture
from rdsmc_ext._references.partition import Partition
from rdsmc_ext._references.symmetry import Symmetry, View
from rdsmc_ext._runtime import budget
from rdsmc_ext._runtime.run import Run
from rdsmc_ext._target.coordinates import Coordinates

slow = pytest.mark.slow


def failed(result):
    return {check.name for check in result.checks if not check.passed}


@pytest.mark.parametrize(
    "shape",
    ["funnel", "ill-conditioned"]
    + [pytest.param(name, marks=slow) for name in ("heavy-tailed", "banana", "skewed", "bounded")],
)
def test_a_mode_beside_a_gaussian_keeps_its_weight(shape):
    mixed = mixtures.beside_a_gaussian(np.random.default_rng(0), shape)
    result = rdsmc_ext.sample(mixed, dim=mixed.dim, seed=0)
    assert result.reliable
    assert_log_z(result, 0)
    weights, order = mixed.weights.sort(descending=True)
    assert len(result.modes) == 2
    for mode, weight in zip(result.modes, weights.tolist(), strict=True):
        assert mode.share_se < 0.02 and mode.chains > 2
        assert_within(mode.share, weight, mode.share_se)
    own = order[result.mode_labels.cpu()] == mixed.terms(result.samples.cpu().float()).argmax(1)
    assert result.log_weights.exp().cpu() @ own.double() > 0.999


@slow
@pytest.mark.parametrize("seed", [0, 18])
def test_many_unlike_modes(seed):
    mixed = mixtures.unlike_modes(np.random.default_rng(seed))
    result = rdsmc_ext.sample(mixed, dim=mixed.dim, seed=0)
    assert result.reliable
    assert_log_z(result, 0)
    errors = (mixed.weights * (1 - mixed.weights) / result.ess).sqrt()
    assert_within(mixed.weights_in(result.samples, result.log_weights), mixed.weights, errors)


@slow
@pytest.mark.parametrize("kind", ["prior against data", "weighted labellings", "network"])
def test_modes_of_models(kind):
    result, log_z = modes.KINDS[kind](1)
    assert result.reliable
    assert_log_z(result, log_z)


def test_the_modes_are_printed_and_saved(tmp_path):
    result = rdsmc_ext.sample(Mixture(((-6.0, 0.0), (6.0, 0.0))), seed=0)
    assert torch.equal(result.mode_labels, (result.samples[:, 0] < 0).long())
    assert f"2 modes, with the shares {result.modes[0].share:.3g}" in str(result)
    result.save(tmp_path / "result.npz")
    loaded = rdsmc_ext.load(tmp_path / "result.npz")
    assert loaded.modes == result.modes
    assert torch.equal(loaded.mode_labels, result.mode_labels.cpu())

    one = rdsmc_ext.sample(normal, dim=2, seed=0)
    assert [mode.share for mode in one.modes] == [1] and "modes" not in str(one)


def test_the_shares_of_overlapping_pieces_sum_to_one():
    x = 3 * torch.randn(100, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    fits = [
        mixture.Mixture.of(x[k : k + 1], 1 + x[k : k + 1] ** 2, x.new_ones(1)) for k in range(3)
    ]
    partition = Partition(fits, [0.0, -1.0, 2.0])
    shares = torch.stack([partition.log_share(Coordinates(), k, x).exp() for k in range(3)])
    assert torch.allclose(shares.sum(0), x.new_ones(100))
    assert (shares.amax(1) > 0.5).all()


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_a_basin_that_was_never_settled_is_held_against_the_run(monkeypatch):
    solve = settling.Settler._solve_leaders

    def only_the_first(settler, chains, as_visits):
        if settler.ledger.pieces:
            return chains
        solve(settler, chains[chains.x[:, 0] > 0], as_visits)
        return chains

    monkeypatch.setattr(settling.Settler, "_solve_leaders", only_the_first)
    monkeypatch.setattr(settling, "_MOST_ROUNDS", 2)
    method = rdsmc_ext.RDSMC(effort=0.05)
    result = rdsmc_ext.sample(Mixture(((-9.0, 0.0), (9.0, 0.0))), method=method, seed=0)
    assert "ledger" in failed(result)


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_a_mode_that_few_chains_reached_is_held_against_the_run(monkeypatch):
    """Just one of the first chains may go to the left, and no later ones start."""
    fresh = exploration._fresh_chains

    def one_on_the_left(run, init):
        chains = fresh(run, init)
        left = chains[(chains.x[:, 0] + 9).abs() < 1]
        return chains[(chains.x[:, 0] - 9).abs() < 1] + left[:1]

    peaks = exploration.search_for_peaks
    monkeypatch.setattr(exploration, "_fresh_chains", one_on_the_left)
    monkeypatch.setattr(exploration, "among_modes", lambda run, _: fresh(run, None)[:0])
    monkeypatch.setattr(exploration, "search_for_peaks", lambda *a: (peaks(*a)[0][:0], 1e-6))
    target = Mixture(((-9.0, 0.0), (9.0, 0.0)))
    method = rdsmc_ext.RDSMC(effort=0.05)
    result = rdsmc_ext.sample(target, method=method, seed=0)
    assert result.reliable and result.modes[1].chains > 2  # it went on until it had enough

    monkeypatch.setattr(exploration, "_MOST_BUDGETS", 0)
    result = rdsmc_ext.sample(target, method=method, seed=0)
    assert (failed(result), result.modes[1].chains) == ({"unseen"}, 1)


@pytest.mark.parametrize("components", [4, pytest.param(6, marks=slow)])
def test_all_labellings_cost_about_one(components):
    model = mixtures.normal_mixture(np.random.default_rng(0), components, 300)
    result = rdsmc_ext.sample(model.likelihood, prior=model.prior, seed=0)
    assert result.reliable and len(result.modes) == math.factorial(components)
    assert "symmetric copies" in repr(result.method.reference)
    assert_log_z(result, model.log_z)
    assert_share(result, result.params["mu"].argmax(1) == 0, 1 / components)


@slow
def test_the_labellings_of_a_large_model_are_found_from_its_shapes():
    model = mixtures.wide_mixture(np.random.default_rng(0))
    result = rdsmc_ext.sample(model.likelihood, prior=model.prior, seed=0)
    assert result.reliable and "6 symmetric copies" in repr(result.method.reference)
    assert_log_z(result, model.log_z)
    assert_share(result, result.params["mu"][..., 0].argmax(1) == 0, 1 / 3)


@pytest.mark.parametrize(("lean", "order"), [(0.0, 24), (0.002, None)])
def test_labels_are_exchanged_along_every_axis_of_their_length(lean, order):
    """As in a hidden Markov model. A slight preference among the labels is no symmetry."""

    def likelihood(means, moves):
        return (moves * means * means[:, None].sin()).sum() + lean * means[0]

    prior = {
        "means": torch.distributions.Normal(torch.zeros(4), 1.0),
        "moves": torch.distributions.Dirichlet(torch.ones(4, 4)),
    }
    run = PilotRun(Run(bind(likelihood, prior=prior, backend="eager", dtype=torch.float64), 0))
    x = run.random.normal(8, 16)
    found = find_relabellings(run, start_at(run, x, run.zeros(1) + 0.1), x)
    assert (found and found.order) == order


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("far_lean", "order"), [(0.0, 6), (1.0, None)])
def test_a_symmetry_is_tested_far_out_even_where_values_round_onto_a_bound(far_lean, order, seed):
    """The lean begins thousands of nats down. The widest test points overshoot the scales' bounds."""

    def likelihood(means, scales):
        return -50 * means.square().sum() + scales.log().sum() + far_lean * (means[0] - 8).relu()

    zeros = torch.zeros(3).double()
    prior = {
        "means": torch.distributions.Normal(zeros, 1.0),
        "scales": torch.distributions.Uniform(zeros, 10.0),
    }
    run = PilotRun(Run(bind(likelihood, prior=prior, backend="eager", dtype=torch.float64), seed))
    x = 0.1 * run.random.normal(8, 6)
    chains = replace(
        start_at(run, x, run.zeros(1) + 1), width=x.new_tensor([9] * 3 + [0.2] * 3) + 0 * x
    )
    found = find_relabellings(run, chains, x)
    assert (found and found.order) == order


def test_warm_up_keeps_to_one_cell_where_labels_switch_freely():
    prior = {"means": torch.distributions.Normal(torch.zeros(3), 1.0)}
    target = bind(lambda means: -means.square().sum() / 2, prior=prior, dtype=torch.float64)
    run = PilotRun(Run(target, 0))
    x = run.random.normal(64, 3) / math.sqrt(2)
    chains = start_at(run, x, run.zeros(1) + 2)
    run.findings.symmetry = symmetry = find_relabellings(run, chains, x)
    one = warm_up(run, Modes.of(run, chains, torch.zeros(64).long()), 1.0, keep_modes=True)
    assert not symmetry.cells(run.density.coordinates, one.x.flatten(0, 2)).any()
    # The cell is nearly that of sorted values, whose means for three standard normals are known.
    means = one.x.flatten(0, 2).mean(0).sort().values * math.sqrt(2)
    assert (means - torch.tensor([-0.846, 0, 0.846])).abs().max() < 0.4


@slow
def test_a_symmetry_that_keeps_chains_from_mixing_is_given_up(monkeypatch):
    monkeypatch.setattr(budget, "INSTRUCTIONS", 1e10)
    monkeypatch.setattr(search, "_INSTRUCTIONS", 1e9)
    model = mixtures.spare_component(np.random.default_rng(1))
    result = rdsmc_ext.sample(model.likelihood, prior=model.prior, seed=0)
    assert result.reliable
    assert_log_z(result, model.log_z, 0.04)


def test_modes_that_are_only_nearly_symmetric_are_weighed_one_by_one():
    centres = torch.tensor(list(itertools.permutations([-20.0, 0.0, 30.0])))

    def target(x):
        return normal(x[:, None] - centres).logsumexp(1) + 0.001 * x[:, 0]

    result = rdsmc_ext.sample(target, dim=3, seed=0)
    masses = 0.001 * centres[:, 0] + 0.001**2 / 2
    assert result.reliable and "symmetric" not in repr(result.method.reference)
    assert_log_z(result, float(masses.logsumexp(0)))
    assert_share(result, result.samples[:, 0] > 15, float(masses.softmax(0)[4:].sum()))


def test_swaps_complete_a_group_of_even_relabellings():
    ones = torch.ones(8, dtype=torch.float64)
    anchor = torch.arange(8.0, dtype=torch.float64)
    group = Symmetry(View(), torch.arange(8)[None], ones[None], [], anchor, ones)
    for labels in ([1, 2, 0, 3], [0, 2, 3, 1]):
        order = torch.tensor(labels)
        group = orbits.generated(group, torch.cat([order, 4 + order]), ones)
    assert group.order == 12
    group = orbits.generated(group, *next(orbits._swaps(group)))
    assert len(group.orders.unique(dim=0)) == group.order == 24

    images = group.images(Coordinates(), anchor.expand(24, -1), torch.arange(24))
    cells = group.cells(Coordinates(), images)
    assert len(cells.unique()) == 24
    assert torch.equal(group.images(Coordinates(), images, cells), anchor.expand(24, -1))


def test_a_checkpoint_holds_the_pieces_and_their_symmetry(tmp_path):
    centres = torch.tensor(list(itertools.permutations([-20.0, 0.0, 30.0])))

    def run(**options):
        def target(x):
            return normal(x[:, None] - centres).logsumexp(1)

        return rdsmc_ext.sample(target, dim=3, seed=0, **options)

    run(checkpoint=tmp_path / "run")
    resumed = run(checkpoint=tmp_path / "run", tolerance=0.0012)
    assert resumed.log_z == run(tolerance=0.0012).log_z
    assert "6 symmetric copies" in repr(resumed.method.reference)
    assert_log_z(resumed, math.log(6), 0.0012)
    again = run(method=resumed.method)
    assert_log_z(again, math.log(6))
