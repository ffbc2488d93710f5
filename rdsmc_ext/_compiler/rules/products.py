"""Rules for matrix products. Those of large matrices go to blocked routines."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..constants import PANEL, in_panels
from ..ir import TILED_FROM
from ..value import Value
from .table import RULES, rule

# With a shorter side, a chain's vectors stay in the L1 cache, and a fused pass is faster.
_SHORTEST_SIDE = 100
_SYMMETRY = 8  # units in the last place


def _without(x: Value, axis: int) -> Value:
    return x.pick_axes([a for a in range(len(x.shape)) if a != axis % len(x.shape)])


@rule("mm", "bmm")
def product(a: Value, b: Value) -> Value:
    if _is_large_constant(a):
        return _blocked(a, b.transpose()).transpose()
    if _is_large_constant(b):
        return _blocked(b.transpose(), a)
    if _is_large_variable(a) and _is_large_variable(b):
        rows, inner = a.shape[-2:]
        columns = b.shape[-1]
        return a.graph.routine("multiply", (rows, inner, columns), (rows, columns), a, b)
    a, b = a.unsqueeze(-1), b.unsqueeze(-3)
    inner = max(len(a.shape), len(b.shape)) - 2
    return _without(a.graph.reduce("add", [inner], a, b), inner)


@rule("mv")
def _matrix_vector(a: Value, x: Value) -> Value:
    return _without(product(a, x.unsqueeze(-1)), -1)


def _plus(term: Value, bias: Value, beta: float, alpha: float) -> Value:
    return term * alpha + (bias * beta if beta else 0)


RULES.update(
    dot=lambda a, b: a.graph.reduce("add", [0], a, b),
    addmm=lambda c, a, b, beta=1, alpha=1: _plus(product(a, b), c, beta, alpha),
    addmv=lambda c, a, x, beta=1, alpha=1: _plus(_matrix_vector(a, x), c, beta, alpha),
)
RULES["baddbmm"] = RULES["addmm"]


def _is_large_constant(x: Value) -> bool:
    rows, columns = x.shape[-2:]
    whole = x.distinct == x.size == rows * columns
    return x.node.kind == "data" and whole and min(rows, columns) >= _SHORTEST_SIDE


def _is_large_variable(x: Value) -> bool:
    return x.node.kind != "data" and all(x.strides[-2:]) and min(x.shape[-2:]) >= TILED_FROM


def _blocked(matrix: Value, vectors: Value) -> Value:
    """The matrix times each vector along the last axis.

    Common factors stay outside, so the gradient of x' A x, for a symmetric A, reuses A x.
    """
    graph, (rows, columns) = matrix.graph, matrix.shape[-2:]
    vectors = vectors.expand((1,) * (len(matrix.shape) - len(vectors.shape)) + vectors.shape)
    if inner := graph.operands(vectors, "neg"):
        return -_blocked(matrix, inner[0])
    for factor, rest in ((pair := graph.operands(vectors, "mul")), pair[::-1])[: len(pair)]:
        if factor.distinct == 1:
            return factor.pick_axes(()) * _blocked(matrix, rest)
    panels = _panels(matrix.pick_axes((-2, -1)))
    vectors = vectors.expand(vectors.shape).unsqueeze(-2)
    return _without(graph.routine("product", (rows, columns), (1, rows), panels, vectors), -2)


def _panels(matrix: Value) -> Value:
    graph = matrix.graph
    if (key := ("panels", matrix)) not in graph.memo:
        entries = matrix.constant()
        packed = in_panels(entries, PANEL)
        graph.memo[key] = graph.whole(graph.stored("data", packed), packed.shape)
        if _symmetric(entries, torch.finfo(graph.dtype).eps):
            graph.memo["panels", replace(matrix, strides=matrix.strides[::-1])] = graph.memo[key]
    return graph.memo[key]


def _symmetric(entries: torch.Tensor, eps: float) -> bool:
    """Up to rounding, as the computed inverse of a covariance is."""
    if len(entries) != entries.shape[1]:
        return False
    scale = entries.diagonal().abs().sqrt()
    return bool(((entries - entries.T).abs() <= _SYMMETRY * eps * scale * scale[:, None]).all())
