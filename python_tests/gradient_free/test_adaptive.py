"""The maps that are fitted to points alone, and the moves that take over where they fall short."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import assert_log_z, assert_mean
from scipy import stats

import rdsmc_ext
from benchmarks.gradient_free import published
from benchmarks.targets.hard_targets import normal
from rdsmc_ext import ImportanceSampling, from_numpy, sample
from rdsmc_ext._gradient_free import adaptive, basins, walk
from rdsmc_ext._gradient_free.archive import Archive
from rdsmc_ext._gradient_free.fits.additive import fit_additive
from rdsmc_ext._gradient_free.fits.from_points import _candidate_maps
from rdsmc_ext._gradient_free.fits.independent import fit_independent
from rdsmc_ext._gradient_free.fits.marginal import fit_marginal_to_points, from_the_cube
from rdsmc_ext._gradient_free.fits.polynomial import fit_polynomial
from rdsmc_ext._gradient_free.state import Adaptation, with_batch
from rdsmc_ext._references.mixture import Mixture
from rdsmc_ext._references.periodic import Turn
from rdsmc_ext._references.transported import Transported
from rdsmc_ext._runtime.run import Run

COUNT = 4000
EVEN = torch.full((COUNT,), 1 / COUNT, dtype=torch.float64)


def normals(dim, seed=0):
    return torch.randn(
        COUNT, dim, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )


def funnel(z):
    return torch.cat([z[:, 1:].cumsum(1) * z[:, :1].exp(), z[:, :1]], 1)


def skewed(z):
    return (-torch.special.ndtr(z).log()).log()


def sheet(z):
    return torch.cat([z[:, 1:] + 5, (1 + z[:, :1] / 1e3) / (z[:, 1:] + 5).prod(1, True)], 1)


TURN = torch.linalg.qr(normals(4, 9)[:4]).Q
FITS = {
    "polynomial": (fit_polynomial, funnel),
    "marginal": (fit_marginal_to_points, skewed),
    "cube": (from_the_cube, skewed),
    "independent": (fit_independent, lambda z: skewed(z) @ TURN),
    "additive": (fit_additive, sheet),
}


@pytest.mark.parametrize("name", FITS)
def test_a_map_inverts_and_knows_its_jacobian(name):
    fit, make = FITS[name]
    transport, x = fit(make(normals(4)), EVEN), make(normals(4, 1))[:5]
    y = transport.inverse(x)
    back, log_det = transport.forward(y)
    torch.testing.assert_close(back, x)
    jacobians = torch.stack(
        [
            torch.autograd.functional.jacobian(lambda p: transport.forward(p[None])[0][0], p)
            for p in y
        ]
    )
    torch.testing.assert_close(log_det, jacobians.slogdet().logabsdet)
    if hasattr(transport, "pull_back"):
        torch.testing.assert_close(transport.pull_back(x)[1], log_det)


@pytest.mark.parametrize("name", ["polynomial", "marginal"])
def test_a_map_makes_fresh_points_normal(name):
    fit, make = FITS[name]
    y = fit(make(normals(4)), EVEN).inverse(make(normals(4, 1)))
    assert min(stats.kstest(column[:1000], "norm").pvalue for column in y.T) > 1e-3


@pytest.mark.parametrize("name", ["polynomial", "marginal", "independent", "additive"])
def test_a_gaussian_gets_no_map(name):
    assert FITS[name][0](normals(4) @ TURN * 2, EVEN) is None


def test_a_stray_point_of_no_weight_breaks_no_candidate_map():
    x = funnel(normals(4))
    x[0] = x.new_tensor([1e9, -1e9, 1e9, -4.0])  # held out, and far down the neck
    weights = torch.cat([EVEN[:1] * 1e-15, EVEN[1:]])
    options = _candidate_maps(x, weights, weights, [], False)
    scores = [layers.score(weights, torch.ones_like(EVEN)[None]) for layers in options]
    assert all(map(math.isfinite, scores)) and max(scores) > scores[0] + 1


def test_independent_components_undo_a_rotation():
    found = fit_independent(skewed(normals(4)) @ TURN, EVEN)
    assert (torch.nn.functional.normalize(TURN @ found.turn, dim=0).abs().amax(0) > 0.99).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "most"),
    [
        (published.sheet, 60_000),
        (lambda random: published.log_gamma(random, 12), 60_000),
        (lambda random: published.funnel(random, 8), 100_000),
        (lambda random: published.groups(random, 14), 100_000),
        (published.scattered, 100_000),
    ],
    ids=["sheet", "skewed peaks", "funnel", "hierarchy", "scattered modes"],
)
def test_published_kinds(make, most):
    problem = make(np.random.default_rng(0))
    result = published.solve(problem, 0)
    assert result.warnings == [] and result.calls < most
    assert_log_z(result, problem.log_z, 0.02)


@pytest.fixture
def walking(monkeypatch):
    """Moves take over after the first fit, on two heavy-tailed modes of which one holds a fifth."""
    monkeypatch.setattr(adaptive, "_MOST_MISSES", 0)

    def log_likelihood(x):
        modes = (stats.t.logpdf(x, 6, centre, 0.2).sum(1) for centre in (-3, 3))
        return np.logaddexp(math.log(4) + next(modes), next(modes)), x[:, 0]

    return from_numpy(log_likelihood, [stats.uniform(-10, 20)] * 3, vectorized=True)


LOG_Z = math.log(5 / 20**3)


@pytest.mark.slow
def test_moves_give_the_evidence_the_shares_and_the_blobs(walking):
    results = [sample(walking, seed=seed) for seed in range(3)]
    for result in results:
        assert result.pooled and result.warnings == []
        assert "rhat" in [check.name for check in result.checks]
        assert_log_z(result, LOG_Z, 0.02)
        assert torch.equal(result.derived["blobs"].flatten(), result.samples[:, 0])
    upper = torch.cat([(result.draws(1000)[:, 0] > 0).double() for result in results])
    assert_mean(upper, 0.2, 0.02)


@pytest.mark.slow
def test_a_named_method_keeps_its_forward_estimate(walking):
    result = sample(walking, 1024, method=ImportanceSampling(), seed=0)
    assert result.reliable and not result.pooled
    assert_log_z(result, LOG_Z, 0.02)


@pytest.mark.slow
def test_moves_resume_from_a_checkpoint(walking, tmp_path, monkeypatch):
    whole, advance = sample(walking, 512, seed=0), adaptive.advance_walk

    def interrupted(run, walk, start):
        if walk.rounds == 2:
            raise KeyboardInterrupt
        return advance(run, walk, start)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(adaptive, "advance_walk", interrupted)
        sample(walking, 512, seed=0, checkpoint=tmp_path / "run")
    resumed = sample(walking, 512, checkpoint=tmp_path / "run")
    assert (resumed.log_z, resumed.calls) == (whole.log_z, whole.calls)
    resumed.save(tmp_path / "result")
    assert rdsmc_ext.load(tmp_path / "result").method == resumed.method


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_moves_keep_to_a_limit_and_go_on_under_a_higher_one(walking, tmp_path, monkeypatch):
    monkeypatch.setattr(adaptive, "_BATCHES_TO_WALK", 10)
    options = {"seed": 0, "checkpoint": tmp_path / "run"}
    assert sample(walking, max_calls=26_000, **options).calls <= 26_000
    result = sample(walking, **options)
    assert result.reliable
    assert_log_z(result, LOG_Z, 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Unreliable")
def test_chains_that_a_limit_cut_short_go_on_under_a_higher_one(walking, tmp_path, monkeypatch):
    monkeypatch.setattr(adaptive, "_BATCHES_TO_WALK", 10)
    monkeypatch.setattr(walk, "GOOD_R_HAT", 0)  # so that they run to their longest
    monkeypatch.setattr(walk, "_MOST_LAST_MOVES", 8)
    options = {"seed": 0, "checkpoint": tmp_path / "run"}
    first = sample(walking, 512, max_calls=50_000, **options)
    assert first.pooled
    result = sample(walking, 512, **options)
    assert result.reliable and result.calls > first.calls + 8 * 4096
    assert_log_z(result, LOG_Z, 0.03)


def drawing_from(proposal, log_density):
    run = Run(
        rdsmc_ext.compile_target(log_density, 1, backend="eager", dtype=torch.float64)._bound, 0
    )
    x, none = run.zeros(0, 1), run.zeros(0)
    return run, Adaptation(Archive([], [], x, none, none, none), proposal, x, none, 0, none)


def gaussian(mean, variance):
    return Mixture.of(*(torch.tensor([[v]], dtype=torch.float64) for v in (mean, variance, 1)))


def test_the_last_draws_keep_an_earlier_proposal_for_a_mode_that_the_fit_dropped():
    def log_density(x):
        return torch.logaddexp(normal(x) + math.log(0.9), normal(x, 12) + math.log(0.1))

    run, state = drawing_from(gaussian(0, 400), log_density)
    for proposal in (gaussian(6, 40), gaussian(0, 1)):
        state = replace(state.emptied(with_batch(run, state, 2000).archived()), proposal=proposal)
    state = replace(state, mixed=state.archive.best_shares(run, state.proposal))
    assert 0.5 < state.shares[-1] < 0.9
    assert_mean(with_batch(run, state, 20_000).log_weights.exp(), 1, 0.01)


def test_a_draw_at_the_foot_of_a_higher_peak_is_climbed_and_a_known_top_is_not():
    def log_density(x):
        return torch.logaddexp(normal(x), normal(x, 3, math.log(0.01)))

    run, state = drawing_from(gaussian(0, 400), log_density)

    def found(*points):
        x = torch.tensor(points, dtype=torch.float64)[:, None]
        archive = replace(state, x=x, values=log_density(x)).archived()
        return basins.higher_peaks(run, archive, len(x), 1.0)

    assert found(0, -1, 1, 2.96).means.tolist() == [[pytest.approx(3, abs=1e-3)]]
    assert found(0, -1, 1, 2.96, 3) is None


def test_draws_that_a_map_rounds_onto_one_point_get_no_weight():
    """A turn takes all that lies beyond eight deviations to the seam."""
    one = torch.ones(1, 1, dtype=torch.float64)
    proposal = Transported(Turn(0.3 * one[0]), gaussian(0, 1).joined(20 * one, one, 0.5))
    run, state = drawing_from(proposal, normal)
    assert_mean(with_batch(run, state, 20_000).log_weights.exp(), 1, 0.02)


def test_the_archive_drops_a_point_whose_square_would_overflow():
    x = torch.tensor([[0.5], [7e153]], dtype=torch.float64)
    start, none = Mixture.of(0 * x[:1], x[:1] * 2, x[0]), x[:0, 0]
    archive = Archive([], [], x[:0], none, none, none).extended(
        start, [1.0], x, -x[:, 0].square() / 2
    )
    assert (archive.x.tolist(), archive.counts) == ([[0.5]], [2])
