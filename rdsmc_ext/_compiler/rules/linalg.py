"""Rules for distances and small factorisations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from ..placement import from_ids, scatter_add
from ..value import Value
from .elementwise import exp, isnan, power, sign
from .products import product
from .reductions import norm, total
from .table import RULES, rule


@rule("_cdist_forward", "_euclidean_dist")
def _distances(a: Value, b: Value, p: float = 2, compute_mode: Any = None) -> Value:
    return norm(a.unsqueeze(-2) - b.unsqueeze(-3), p, -1)


def _distance_slopes(grad: Value, gap: Value, p: float, distance: Value) -> Value:
    grad, distance = grad.unsqueeze(-1), distance.unsqueeze(-1)
    if math.isinf(p):
        return grad * sign(gap) * abs(gap).equals(distance)
    pull = gap if p == 2 else gap.equals(0).choose(0, sign(gap) * power(abs(gap), p - 1))
    return pull * distance.equals(0).choose(0, grad / power(distance, p - 1)) * (p != 0)


@rule("_cdist_backward")
def _distances_backward(grad: Value, a: Value, b: Value, p: float, distance: Value) -> Value:
    return total(_distance_slopes(grad, a.unsqueeze(-2) - b.unsqueeze(-3), p, distance), -2)


def _pair_gaps(x: Value) -> Value:
    first, second = np.triu_indices(x.shape[0], 1)
    return from_ids(x.graph, x.ids()[first]) - from_ids(x.graph, x.ids()[second])


RULES["_pdist_forward"] = lambda x, p=2: norm(_pair_gaps(x), p, -1)


@rule("_pdist_backward")
def _pairs_backward(grad: Value, x: Value, p: float, distance: Value) -> Value:
    slopes = _distance_slopes(grad, _pair_gaps(x), p, distance)
    first, second = (np.arange(x.size).reshape(x.shape)[i] for i in np.triu_indices(x.shape[0], 1))
    return scatter_add(x.shape, first, slopes) - scatter_add(x.shape, second, slopes)


@rule("linalg_cholesky_ex")
def _cholesky(a: Value, upper: bool = False, check_errors: bool = False) -> tuple[Value, Value]:
    size = a.shape[-1]
    factor = a.graph.routine("cholesky", (size,), (size, size), a.transpose() if upper else a)
    failed = isnan(factor.diagonal().narrow(-1, size - 1, 1))
    return factor.transpose() if upper else factor, failed


@rule("linalg_solve_triangular")
def _solve_triangular(
    a: Value, b: Value, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value:
    graph, size = a.graph, a.shape[-1]
    if not left:
        return _solve_triangular(
            a.transpose(), b.transpose(), not upper, True, unitriangular
        ).transpose()
    if a.node.kind == "data":  # a product with the inverse blocks better than a substitution
        identity = torch.eye(size, dtype=torch.float64, device="cpu")
        inverse = torch.linalg.solve_triangular(
            a.constant(), identity, upper=upper, unitriangular=unitriangular
        )
        return product(graph.data(inverse), b)
    if unitriangular:
        a = graph.data(torch.eye(size, device="cpu")).choose(1, a)
    if upper:
        return _solve_triangular(a.flip(-1).flip(-2), b.flip(-2), False).flip(-2)
    return graph.routine("solve_lower", (size, b.shape[-1]), b.shape[-2:], a, b)


@rule("cholesky_solve")
def _cholesky_solve(b: Value, factor: Value, upper: bool = False) -> Value:
    lower = factor.transpose() if upper else factor
    return _solve_triangular(lower.transpose(), _solve_triangular(lower, b, False), True)


def _invert(a: Value) -> tuple[Value, Value, Value]:
    """The inverse, and the sign and log of the determinant."""
    size = a.shape[-1]
    out = a.graph.routine("invert", (size,), (size + 1, 2 * size), a)
    extras = out.narrow(-2, size, 1)
    inverse = out.narrow(-2, 0, size).narrow(-1, size, size)
    return inverse, extras.narrow(-1, 0, 1), extras.narrow(-1, 1, 1)


def _as_factors(a: Value) -> tuple[Value, None]:
    """The LU factors of the ops below reach only `linalg_lu_solve`, so `a` stands in for them."""
    return a, None


@rule("linalg_lu_solve")
def _solve(a: Value, pivots: Any, b: Value, left: bool = True, adjoint: bool = False) -> Value:
    inverse = _invert(a)[0].transpose() if adjoint else _invert(a)[0]
    return product(inverse, b) if left else product(b, inverse)


@rule("_linalg_solve_ex")
def _solve_ex(a: Value, b: Value, left: bool = True, check_errors: bool = False) -> tuple[Any, ...]:
    vector = len(b.shape) == 1 or b.shape == a.shape[:-1]
    return _solve(a, None, b.unsqueeze(-1) if vector else b, left), *_as_factors(a), None


RULES.update(
    linalg_inv_ex=lambda a, check_errors=False: (_invert(a)[0], None),
    _linalg_slogdet=lambda a: (*_invert(a)[1:], *_as_factors(a)),
    _linalg_det=lambda a: (_invert(a)[1] * exp(_invert(a)[2]), *_as_factors(a)),
)
