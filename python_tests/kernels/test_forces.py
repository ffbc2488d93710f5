"""Float32 forces leave a float64 run exact, and are used only where they are precise."""

import math

import pytest
import torch
from helpers import assert_mean

import rdsmc_ext
from rdsmc_ext._kernels import forces
from rdsmc_ext._kernels.problem import Problem
from rdsmc_ext._references.mixture import Mixture

RATES = torch.linspace(0.5, 1.5, 300).double()
SHAPE = 3.0


def log_gammas(centre):
    """Each coordinate is the log of a gamma variable, written as a long sum."""

    def target(x):
        u = x - centre
        return (SHAPE * u - (u[:, None] + RATES.log()).exp().mean(1)).sum()

    return rdsmc_ext.compile_target(target, 2, backend="fused", device="cpu")._bound.backend


def annealing(centre):
    ones = torch.ones(1, 2).double()
    reference = Mixture.of(ones * (centre + 0.5), ones, ones[0, :1])
    return Problem(4000, levels=6, leapfrogs=4, step=0.3, reference=reference, seed=3)


@pytest.fixture(autouse=True)
def _always_worth_it(monkeypatch):
    monkeypatch.setattr(forces, "_WORTH_A_BUILD", 0)


def test_the_weights_stay_exact_and_the_moves_as_good():
    backend, problem = log_gammas(0.0), annealing(0.0)
    rounded = backend.solve(problem)
    backend._forces = None
    exact = backend.solve(problem)
    assert not torch.equal(rounded.pick, exact.pick)
    assert (rounded.pick - exact.pick).abs().median() < 1e-5
    assert_mean(rounded.log_mean.exp(), math.gamma(SHAPE) ** 2, 0.05)


def test_wrong_forces_still_give_exact_weights(monkeypatch):
    backend, problem = log_gammas(0.0), annealing(0.0)
    backend._forces._rounded[1].data.mul_(3)
    assert backend._forces.kernel_for(problem) is None
    monkeypatch.setattr(forces, "_ROUGHEST", math.inf)
    assert_mean(backend.solve(annealing(0.0)).log_mean.exp(), math.gamma(SHAPE) ** 2, 0.1)


@pytest.mark.parametrize(("centre", "rounded"), [(1e2, True), (1e7, False)])
def test_a_model_that_needs_float64_gets_it(centre, rounded):
    assert (log_gammas(centre)._forces.kernel_for(annealing(centre)) is not None) == rounded


def test_slices_get_the_bits_of_the_whole():
    backend, problem = log_gammas(0.0), annealing(0.0)
    assert torch.equal(
        backend.solve(problem).pick[64:96], backend.solve(problem.slice(64, 96)).pick
    )


@pytest.mark.parametrize(("odd_one_at", "rounded"), [(3.0, True), (100.0, False)])
def test_exploring_chains_take_float64_if_any_one_of_them_needs_it(odd_one_at, rounded):
    """At 100, the force overflows in float32."""
    backend = log_gammas(0.0)
    x = torch.zeros(128, 2).double().index_fill(0, torch.tensor(127), odd_one_at)
    widths = torch.full_like(x, 0.3)
    problem = Problem(128, moves=5, leapfrogs=4, start=x, step=widths, all_starts=(x, widths))
    assert (backend._forces.kernel_for(problem.slice(0, 32)) is not None) == rounded
