"""Kernels in which a warp shares each chain, on the emulator."""

import re
from dataclasses import replace

import pytest
import torch
from compiler.test_graphs import WIDTH, graph, lowers
from compiler.test_ops import compare, random_points
from emulator import machine as emulator

import rdsmc_ext
from benchmarks.cuda.counts import leapfrog_step
from benchmarks.targets import kernel_targets, standard
from kernels.test_ais import DIM, assert_same_records, problems, rough
from rdsmc_ext._compiler import nvrtc, program
from rdsmc_ext._kernels.eager import Eager
from rdsmc_ext._kernels.noise import KernelNoise
from rdsmc_ext._kernels.problem import Problem
from rdsmc_ext._references.mixture import Mixture

pytestmark = pytest.mark.slow

WARP = "#define RDSMC_WARP_A_CHAIN"


@pytest.fixture
def warps(emulated, monkeypatch):
    """Every target gets them, however light."""
    monkeypatch.setattr(program, "_WARP_GAIN", 0)
    emulator.driver().emulator_set_order(2)


def test_only_costly_targets_get_a_warp():
    cases = (standard.two_mode(16), standard.funnel(9), kernel_targets.logistic(500, 63))
    cases += (kernel_targets.gaussian_process(60),)
    bound = [rdsmc_ext.compile_target(c.target, c.dim, backend="eager") for c in cases]
    assert [WARP in target.source("cuda") for target in bound] == [False, False, True, True]


def test_every_kind_of_problem_matches_eager(warps):
    target = rdsmc_ext.compile_target(rough, DIM, dtype=torch.float64)
    assert WARP in target.source("cuda")
    oracle = Eager(target._bound.density, KernelNoise)
    for problem in problems("cpu").values():
        assert_same_records(target._bound.backend.solve(problem), oracle.solve(problem))


def wide_problem(dim):
    """Rows longer than a warp, and not a multiple of it, under a dense mixture."""
    factors = random_points(2 * dim, 2 * dim).view(2, dim, -1) / (2 * dim) ** 0.5
    means, ones = random_points(2, dim) / 4, torch.ones(2, 1, dtype=torch.float64)
    reference = Mixture.of(means, factors @ factors.mT, ones, ones[0])
    problem = Problem(5, chains=3, levels=2, leapfrogs=2, step=0.1, reference=reference)
    return replace(problem, label=torch.arange(5)[:, None] % 2)


def agrees(case):
    target = rdsmc_ext.compile_target(case.target, case.dim, dtype=torch.float64)
    problem = wide_problem(case.dim)
    theirs = Eager(target._bound.density, KernelNoise).solve(problem).table[:, : -case.dim]
    for order in range(3):
        emulator.driver().emulator_set_order(order)
        if not torch.allclose(target._bound.backend.solve(problem).table[:, : -case.dim], theirs):
            return False
    return True


def test_long_rows_in_any_thread_order(warps):
    assert agrees(kernel_targets.logistic(70, 44))


def test_the_targets_barriers_are_needed(warps, monkeypatch):
    def without_them(source, _):
        return emulator.build_image(re.sub(r"(?s)(struct Target \{.*?\n\};)", strip, source))

    def strip(target):
        return target[1].replace("Team::barrier();", "")

    monkeypatch.setattr(nvrtc, "build_image", without_them)
    with pytest.warns(UserWarning, match="differs from the original"):
        agrees(standard.Case(lambda x: (x.sin()[:, 1:] * x.sin()[:, :-1]).sum(1), 45))


def test_random_graphs(warps):
    graphs = {seed: graph(seed) for seed in range(100, 108) if lowers(graph(seed))}
    assert len(graphs) >= 6
    assert list(compare(graphs, random_points(2, WIDTH), tolerance=1e-8)) == []


def test_scatters_scans_extremes_and_factors(warps):
    group, y = torch.arange(90) * 7 % 13, random_points(1, 90)[0]
    functions = {
        "groups": lambda x: (x[group] * y).sin(),
        "scan": lambda x: x.cumsum(0).cos(),
        "extremes": lambda x: x.amax() * x.tanh().prod() + (y[:, None] * x[:3]).logsumexp(0),
        "softplus": lambda x: torch.nn.functional.softplus(y * x[0]).sum(),
        "factor": lambda x: torch.linalg.cholesky(torch.outer(x, x) + torch.eye(14)),
    }
    assert compare(functions, random_points(2, 14)) == {}


def test_a_warp_shortens_a_regressions_chains_and_its_reads_coalesce():
    case = kernel_targets.logistic(300, 63)
    alone, shared = (leapfrog_step(case, warps) for warps in (False, True))
    assert alone.operations > 10 * shared.operations / shared.chains
    # Two chains read the design matrix twice and a triangular metric twice, and their own rows.
    assert shared.chains == 2 and 300 * 63 * 4 < shared.traffic < 12 * 300 * 63 * 4


def test_two_chains_of_a_warp_share_a_streamed_matrix(warps, monkeypatch):
    monkeypatch.setattr(program, "_STREAMED", 1000)
    case = kernel_targets.logistic(70, 44)
    assert (
        rdsmc_ext.compile_target(case.target, backend="eager")._bound.trace().unit("cuda").chains
        == 2
    )
    assert agrees(case)


def test_a_warp_shares_factorisations_and_large_products(warps):
    wide, big = random_points(37, 14), random_points(130, 101).tril(20)

    def covariance(x):
        return (wide * x) @ (wide * x).T + torch.eye(37)

    def solved(x, columns):
        factor = torch.linalg.cholesky(covariance(x))
        return torch.linalg.solve_triangular(factor, wide[:, :columns] + x[0], upper=False)

    functions = {
        "few columns": lambda x: solved(x, 2),
        "many columns": lambda x: solved(x, 14),
        "inverse": lambda x: torch.linalg.slogdet(covariance(x).flip(0))[1],
        "product": lambda x: (big @ x.repeat(8)[:101]).sin(),
    }
    assert compare(functions, random_points(3, 14), tolerance=1e-8) == {}


def test_a_tall_sum_is_split_over_its_rows_in_a_block(emulated):
    case = kernel_targets.logistic(20_000, 20)
    target = rdsmc_ext.compile_target(case.target, case.dim, backend="eager")
    loops = re.findall(r"for \(Index i\d = (.*?); i\d < 20000;", target.source("cuda"))
    assert loops == ["Team::rank()"]
    assert target._bound.trace().unit("cuda").threads == 512


def test_a_blocks_threads_in_any_order(warps, monkeypatch):
    monkeypatch.setattr(program, "_BLOCK_GAIN", 0)
    assert agrees(kernel_targets.logistic(2100, 20))
