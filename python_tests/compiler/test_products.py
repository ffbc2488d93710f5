"""Products with large constant matrices."""

import pytest
import torch

import rdsmc_ext
from benchmarks.targets.kernel_targets import gaussian_process
from compiler.test_ops import compare, random_points
from rdsmc_ext._compiler.rules import products

WIDTH = 131
TALL = random_points(2500, WIDTH) / 10
SQUARE = TALL[:WIDTH]
SYMMETRIC = TALL.T @ TALL / 20
CASES = {
    "tall": lambda x: (TALL @ x).tanh(),
    "square": lambda x: x @ SQUARE @ x,
    "symmetric": lambda x: -0.5 * ((x @ SYMMETRIC) * x).sum(),
    "nearly symmetric": lambda x: x @ (SYMMETRIC + 1e-7 * SQUARE) @ x,
    "banded": lambda x: (SQUARE.triu(-2).tril(9) @ -x).sin(),
    "empty rows": lambda x: (SQUARE.tril(-40) @ x).sin(),
    "several vectors": lambda x: (SQUARE @ torch.stack([x, x.cos(), x * x[0]], 1)).sin(),
    "batch of one": lambda x: ((x * x[1])[None, None] @ SQUARE[None]).sin(),
    "normal": torch.distributions.MultivariateNormal(TALL[0], SYMMETRIC).log_prob,
}


@pytest.mark.slow
def test_large_products_match_torch(any_device):
    assert compare(CASES, random_points(2, WIDTH), any_device) == {}


def test_a_symmetric_form_takes_one_product():
    def count(name):
        target = rdsmc_ext.compile_target(CASES[name], WIDTH, backend="eager", dtype=torch.float64)
        return target.source().count("product<V>(")

    assert WIDTH >= products._SHORTEST_SIDE
    assert [count(name) for name in ("symmetric", "nearly symmetric", "normal")] == [1, 2, 2]


@pytest.mark.filterwarnings("error")
def test_auto_leaves_large_factors_to_torch():
    assert rdsmc_ext.compile_target(gaussian_process(210).target, 3).backend == "stepwise"
