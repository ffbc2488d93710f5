"""The kernels against the eager back end on the same random numbers, on every machine."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import Mixture

import rdsmc_ext
from benchmarks.targets.standard import Logistic
from rdsmc_ext import _core
from rdsmc_ext._kernels.eager import Eager
from rdsmc_ext._kernels.noise import KernelNoise, philox, xoshiro
from rdsmc_ext._kernels.outcome import KEY
from rdsmc_ext._kernels.problem import Problem
from rdsmc_ext._references import mixture

DIM, PARTICLES = 5, 37


def rough(x):
    """Has a hard boundary, a NaN region and a region of NaN gradients."""
    smooth = (
        -0.25 * (x**4).sum(1) + x[:, 0] * x[:, 1] + torch.where(x[:, 2] > 0, x[:, 2].sqrt(), 0.0)
    )
    return torch.where(x[:, 3] > 1.2, -math.inf, torch.where(x[:, 4] > 1.5, math.nan, smooth))


def problems(device):
    source = torch.Generator().manual_seed(0)

    def random(*shape):
        return torch.randn(shape, generator=source, dtype=torch.float64).to(device)

    def reference(shapes, dense):
        factors = random(shapes, DIM, 9) / 3
        spread = factors @ factors.mT if dense else factors.square().sum(2)
        made = mixture.Mixture.of(
            random(shapes, DIM) / 2, spread, random(shapes, 2).exp(), factors.new_tensor([1, 1.7])
        )
        return {
            "reference": made,
            "label": torch.arange(PARTICLES, device=device)[:, None] % shapes,
        }

    def low_rank(shapes):
        made = reference(shapes, False)
        axes, stretches = (
            torch.linalg.qr(random(shapes, DIM, DIM)).Q,
            (random(shapes, DIM) / 3).exp(),
        )
        rank = 2 + shapes  # five take two passes in the kernel
        return made | {
            "reference": replace(
                made["reference"], axes=axes[:, :rank], stretches=stretches[:, :rank]
            )
        }

    base = Problem(
        PARTICLES,
        chains=7,
        levels=3,
        step=0.4,
        centre=random(PARTICLES, DIM) / 3,
        spread=0.7,
        seed=2**40 + 3,
        stream=9,
    )
    hmc = replace(base, leapfrogs=3, moves=2, jitter=0.5, step=random(PARTICLES, DIM).abs() / 4)
    chains = Problem(PARTICLES, moves=9, leapfrogs=3, start=random(PARTICLES, DIM) / 2, step=0.4)
    chains = replace(chains, beta_from=1, bare=True, jitter=0.5, acceptance=0.7, thin=2)
    return {
        "own metrics": replace(
            chains, own_metric=True, forgetting=0.3, step=(3 * random(PARTICLES, DIM)).exp()
        ),
        "warm-up": replace(chains, **low_rank(2)),
        "draws": replace(chains, acceptance=0, short_steps=0.25, **reference(1, False)),
        "eased": replace(base, eased=True, jitter=0.5, short_steps=0.25, **low_rank(1)),
        "low-rank shapes": replace(base, **low_rank(3)),
        "mala": base,
        "hmc": hmc,
        "no moves": replace(base, moves=0, first_particle=2**33),
        "several rounds": replace(base.slice(0, 3), chains=1501, levels=1, population=3),
        "tilt": replace(base, tilt=random(PARTICLES, DIM)),
        "one particle": replace(base.slice(0, 1), chains=45),
        "bare": replace(
            hmc,
            chains=1,
            start=random(PARTICLES, DIM),
            bare=True,
            beta_from=1,
            **reference(2, True),
        ),
        "one shape": replace(base, **reference(1, True)),
        "dense shapes": replace(hmc, spread=random(PARTICLES, 1).abs(), **reference(3, True)),
        "diagonal shapes": replace(base, beta_from=0.3, beta_to=0.6, **reference(3, False)),
    }


def assert_same_records(ours, theirs, tolerance=1e-8):
    faulty = (theirs.table[:, 5] > 0).cpu()
    columns = torch.ones(ours.table.shape[1], dtype=torch.bool, device=ours.table.device)
    columns[_core.RECORD_SCALARS + 3 * DIM :][:DIM] = False  # the witness
    torch.testing.assert_close(
        ours.table[:, columns], theirs.table[:, columns], rtol=tolerance, atol=tolerance
    )
    assert rough(ours.witness.cpu()[faulty]).isnan().all()


@pytest.mark.parametrize("backend", ["fused", "stepwise"])
def test_every_kind_of_problem_matches_eager(any_device, backend):
    target = rdsmc_ext.compile_target(
        rough, DIM, backend=backend, device=any_device, dtype=torch.float64
    )
    oracle = Eager(target._bound.density, KernelNoise)
    for problem in problems(any_device).values():
        assert_same_records(target._bound.backend.solve(problem), oracle.solve(problem))

    # With so many draws, most are passed over.
    search = replace(problems(any_device)["dense shapes"], chains=2000, moves=0, steepest=True)
    ours, theirs = target._bound.backend.solve(search), oracle.solve(search)
    torch.testing.assert_close(ours.pick, theirs.pick)
    torch.testing.assert_close(ours.table[:, KEY : KEY + 2], theirs.table[:, KEY : KEY + 2])


@pytest.mark.parametrize("backend", ["fused", "stepwise"])
def test_padded_rows_and_a_value_that_is_skipped_within_trajectories(backend):
    source = torch.Generator().manual_seed(0)
    model = Logistic(torch.randn(60, 15, generator=source), torch.arange(60.0) % 2)
    target = rdsmc_ext.compile_target(model, backend=backend, dtype=torch.float64)
    assert "kValueIsCostly = true" in target.source()
    assert _core.chain_size(16) > _core.chain_size(17)
    problem = Problem(PARTICLES, chains=3, levels=3, leapfrogs=4, step=0.4)
    theirs = Eager(target._bound.density, KernelNoise).solve(problem)
    assert 0.3 < theirs.acceptances.mean() / problem.chains < 0.95  # some moves fail
    torch.testing.assert_close(
        target._bound.backend.solve(problem).table[:, :-16], theirs.table[:, :-16]
    )


def test_stepwise_on_several_threads_matches_eager():
    target = rdsmc_ext.compile_target(rough, DIM, backend="stepwise", dtype=torch.float64)
    before, problem = torch.get_num_threads(), replace(problems("cpu")["dense shapes"], chains=600)
    torch.set_num_threads(3)
    try:
        ours = target._bound.backend.solve(problem)
    finally:
        torch.set_num_threads(before)
    assert_same_records(ours, Eager(target._bound.density, KernelNoise).solve(problem))


@pytest.mark.parametrize("isa", [kernels.name for kernels in _core.supported_kernels()])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-8)])
def test_each_prebuilt_instruction_set(monkeypatch, isa, dtype, tolerance):
    monkeypatch.setenv("RDSMC_ISA", isa)
    target = rdsmc_ext.compile_target(rough, DIM, backend="stepwise", dtype=dtype)
    assert target._bound.machine._kernels.name == isa
    problem = problems("cpu")["dense shapes"]
    theirs = Eager(target._bound.density, KernelNoise).solve(problem)
    assert_same_records(target._bound.backend.solve(problem), theirs, tolerance)


def test_slices_launches_and_threads_change_no_bit(any_device):
    target = rdsmc_ext.compile_target(Mixture(), backend="fused", device=any_device)
    backend, problem = target._bound.backend, Problem(101, chains=50, levels=2, step=0.5, seed=1)
    whole = backend.solve(problem).table[:, :-2]
    halves = [backend.solve(problem.slice(*span)).table[:, :-2] for span in ((0, 33), (33, 101))]
    assert torch.equal(torch.cat(halves), whole)
    backend._packer.most_items, target._bound.machine.launch_limit = 70, 1
    assert torch.equal(backend.solve(problem).table[:, :-2], whole)


def test_a_whole_run_has_the_same_bits_on_any_thread_count():
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(rdsmc_ext.sample(Mixture(), 40_000, seed=3, backend="fused"))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert results[0].log_z == results[1].log_z
    assert torch.equal(results[0].samples, results[1].samples)


def test_generators_against_their_authors_vectors():
    counter = [
        np.array([word], np.uint64) for word in (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344)
    ]
    words = [int(word[0]) for word in philox(counter, 0x299F31D0_A4093822)]
    assert words == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]
    state = [np.array([word], np.uint32) for word in (1, 2, 3, 4)]
    assert [int(xoshiro(state)[0]) for _ in range(4)] == [641, 1573767, 3222811527, 3517856514]


def test_the_kernels_normals_are_independent_and_normal():
    from scipy import stats

    count = 200_000
    draws = (
        rdsmc_ext.compile_target(Mixture())
        ._bound.backend.solve(Problem(count, moves=0, seed=5))
        .pick.double()
    )
    for values in (
        draws[:, 0],
        draws[:, 1],
        draws.sum(1) / 2**0.5,
        (draws[::2, 0] - draws[1::2, 0]) / 2**0.5,
    ):
        assert stats.kstest(values, "norm").pvalue > 1e-4
    assert abs(float((draws**2 - 1).prod(1).mean())) < 4 * 2 / math.sqrt(count)
