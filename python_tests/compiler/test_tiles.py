"""Products, solves and factors of large matrices that depend on the point."""

import pytest
import torch

import rdsmc_ext
from compiler.test_ops import compare, random_points
from rdsmc_ext._compiler.ir import TILED_FROM

WIDTH = 3
# No tile divides these sides, and the longest outgrows the columns that are kept in the cache.
ROWS, INNER, COLUMNS = TILED_FROM + 3, TILED_FROM + 5, 8 * TILED_FROM + 1
LEFT = random_points(ROWS, INNER) / 4
RIGHT = random_points(INNER, COLUMNS) / 4


def covariance(x):
    root = (LEFT.T * x[0] + x[1]).sin()
    return root @ root.T + x[2].exp() * torch.eye(INNER)


def solved(x):
    factor = torch.linalg.cholesky(covariance(x))
    return torch.linalg.solve_triangular(factor, (RIGHT * x[1]).cos(), upper=False)


def batch(x):
    return (LEFT * x[:2, None, None]).sin() @ (RIGHT[:, :ROWS] * x[2]).cos()


CASES = {
    "product": lambda x: ((LEFT * x[0]).sin() @ (RIGHT + x[1]).cos()).sin(),
    "batch": batch,
    "factor": lambda x: torch.linalg.cholesky(covariance(x)),
    "solve": solved,
}


@pytest.mark.slow
def test_they_match_torch(any_device):
    assert compare(CASES, random_points(3, WIDTH), any_device) == {}


def test_only_the_cpu_takes_them_in_tiles():
    target = rdsmc_ext.compile_target(
        lambda x: solved(x).sum(), WIDTH, backend="eager", dtype=torch.float64
    )
    for routine in ("multiply", "cholesky", "solve_lower"):
        assert f"{routine}_in_tiles<V>(" in target.source()
        assert f"{routine}<V>(" in target.source("cuda")


def test_a_matrix_that_is_not_positive_definite_has_no_density():
    def target(x):
        matrix = torch.eye(INNER).double() + x[0] * torch.ones(INNER, INNER).double()
        return torch.linalg.cholesky_ex(matrix).L.diagonal().log().sum()

    fused = rdsmc_ext.compile_target(target, 1, backend="fused", device="cpu", dtype=torch.float64)
    x = torch.tensor([[0.5], [-0.03]]).double()
    values = fused._bound.backend.values(x)
    assert torch.isclose(values[0], (INNER * x[0, 0]).log1p() / 2) and not values[1].isfinite()
