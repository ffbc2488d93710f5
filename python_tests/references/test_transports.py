"""Transports, the structure that they are fitted to, and whole runs through them."""

import math

import pytest
import torch
from helpers import assert_log_z, assert_share, assert_within

import rdsmc_ext
from benchmarks.targets import hard_targets, standard
from benchmarks.targets.hard_targets import normal
from benchmarks.targets.standard import Case
from rdsmc_ext import AIS, RDSMC, TemperedSMC
from rdsmc_ext._auto.fits.laplace import fit_laplace
from rdsmc_ext._auto.fits.structure import conditional_widths, find_hyperparameters
from rdsmc_ext._binding import bind
from rdsmc_ext._runtime.run import Run

CASES = {
    "groups": lambda: hard_targets.groups(100, 0.3),
    "walk": lambda: hard_targets.walk(200),
    "skewed": lambda: Case(lambda x: (x - x.exp()).sum(1), 120),
    "wells": standard.many_well,
}


@pytest.fixture(scope="module", params=CASES)
def solved(request):
    case = CASES[request.param]()
    return case, rdsmc_ext.sample(case.target, dim=case.dim, seed=0)


def test_the_default_solves_it_by_diffusion(solved):
    case, result = solved
    assert (type(result.method), result.backend, result.reliable) == (RDSMC, "fused", True)
    assert result.ess > 1000
    assert_log_z(result, case.log_z, 0.02)


def test_a_reference_is_a_normalised_bijection(solved):
    case, result = solved
    reference, label = result.method.reference, torch.zeros(1, dtype=torch.long)
    z = torch.randn(1, case.dim, generator=torch.Generator().manual_seed(0)).double()
    x = reference.from_standard(label, z)
    assert torch.allclose(reference.to_standard(label, x), z, atol=1e-6)
    slopes = torch.autograd.functional.jacobian(lambda z: reference.from_standard(label, z), z)[
        0, :, 0
    ]
    expected = reference.label_log_weights[0] + normal(z[0]) - slopes.slogdet().logabsdet
    assert reference.log_terms(x)[0, 0] == pytest.approx(float(expected), abs=1e-6)


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_it_is_stored_with_the_result_and_runs_again(solved, tmp_path):
    case, result = solved
    result.save(tmp_path / "result")
    method = rdsmc_ext.load(tmp_path / "result").method
    assert method == result.method
    again = rdsmc_ext.sample(case.target, dim=case.dim, method=method, seed=0)
    assert (again.method, again.pooled) == (method, False)
    assert_log_z(again, case.log_z, 0.05)
    assert result.pooled or again.log_z == result.log_z


@pytest.mark.parametrize(
    ("make", "hyperparameters"),
    [
        (CASES["groups"], [1]),
        (lambda: hard_targets.latent_series(64), [0, 1]),
        (lambda: hard_targets.walk(30), []),
    ],
    ids=["groups", "series", "walk"],
)
def test_the_hyperparameters_are_the_scales_and_not_the_means(make, hyperparameters):
    case = make()
    run = Run(bind(case.target, case.dim, backend="eager"), 0)
    x = 0.3 * run.random.normal(16, case.dim)
    assert (
        sorted(find_hyperparameters(run, x, conditional_widths(run, x[0], x[0] * 0 + 1)))
        == hyperparameters
    )


@pytest.mark.parametrize("count", [40, 300], ids=["dense", "sparse"])
def test_a_shared_mean_is_followed_down_the_neck(count):
    """Given its scale, the hierarchy is Gaussian. The map's draws of the rest stay nearly exact."""
    case = hard_targets.groups(count, 0.1)
    run = Run(bind(case.target, case.dim, backend="eager", dtype=torch.float64), 0)
    x = 1 + 0.2 * run.random.normal(64, case.dim)
    x[:, 1] -= 2.5
    width = conditional_widths(run, x[0], x[0] * 0 + 1)
    transport, depth, _ = fit_laplace(run, x, width, [1])
    assert (len(transport.parts), depth < 0.1) == (2 if count == 40 else 1, True)
    y = run.random.normal(256, case.dim)
    y[:, 0] = -4
    points, log_det = transport.forward(y)
    assert points[:, 1].max() < -3.5
    assert (case.target(points) + log_det - normal(y)).std() < 0.3


@pytest.mark.parametrize("method", [TemperedSMC(), AIS()], ids=["tempered", "ais"])
def test_tempering_reaches_down_a_funnel(method):
    result = rdsmc_ext.sample(standard.funnel(9).target, dim=10, method=method, seed=0)
    assert (type(result.method), result.reliable) == (type(method), True)
    assert_log_z(result, 0)
    assert_share(result, result.samples[:, 0] < -6, 0.02275)


@pytest.mark.parametrize("seed", range(2))
def test_a_hierarchy_with_two_modes(seed):
    def target(x):
        top = x[:, :1]
        side = torch.logaddexp(normal(top, -10) + math.log(0.25), normal(top, 10) + math.log(0.75))
        return side + normal(x[:, 1:2]) + normal(x[:, 2:], top, x[:, 1:2])

    result = rdsmc_ext.sample(target, dim=22, seed=seed)
    assert result.reliable
    assert_log_z(result, 0, 0.05)
    assert_within(result.summary()["x[0]"]["mean"], 5, result.summary()["x[0]"]["mcse"])


@pytest.mark.slow
def test_heavy_tailed_modes_all_keep_their_weight():
    result = rdsmc_ext.sample(hard_targets.student_modes(30).target, dim=30, seed=0)
    assert result.reliable
    assert_log_z(result, 0, 0.05)


def test_a_job_beyond_memory_is_refused_before_the_target_is_called():
    with pytest.raises(ValueError, match=r"100,000,000 dimensions need about [\d,]+ GB"):
        rdsmc_ext.sample(lambda x: 1 / 0, dim=10**8)
