"""Rules for sums, extremes, norms and scans. Reduced axes keep size 1; the tracer reshapes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..ir import SHARED_LOGS_FROM
from ..value import Value
from .elementwise import exp, isinf, isnan, log, power, sqrt
from .table import RULES, rule

Axes = int | Sequence[int] | None

_SEARCH_DEPTH = 8


def _axes(x: Value, dim: Axes) -> list[int]:
    named = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
    return [axis % len(x.shape) for axis in named] if x.shape else []


def _count(x: Value, dim: Axes) -> int:
    return math.prod(x.shape[axis] for axis in _axes(x, dim))


def _reducer(combine: str) -> Callable[..., Value]:
    def lower(x: Value, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Value:
        return x.graph.reduce(combine, _axes(x, dim), x)

    return lower


largest, smallest = _reducer("maximum"), _reducer("minimum")


def total(x: Value, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Value:
    """The logarithms of the softplus family are summed apart, so that many can share one."""
    graph, axes = x.graph, _axes(x, dim)
    if _count(x, dim) == x.size >= SHARED_LOGS_FROM and (found := _log_term(x, _SEARCH_DEPTH)):
        rest, factor, logs = found
        return graph.reduce("add", axes, rest) + factor * graph.reduce("add", axes, logs)
    return graph.reduce("add", axes, x)


def _log_term(x: Value, depth: int) -> tuple[Value, Value, Value] | None:
    """Writes x as rest + factor * log1p_unit(...), where the factor is one constant."""
    graph = x.graph
    if not depth or x.distinct < x.size:
        return None
    if graph.operands(x, "log1p_unit"):
        return graph.zero.expand(x.shape), graph.scalar(1), x
    if (inner := graph.operands(x, "neg")) and (found := _log_term(inner[0], depth - 1)):
        return -found[0], -found[1], found[2]
    for op in ("add", "sub", "mul"):
        for side, operand in enumerate(inner := graph.operands(x, op)):
            other = inner[1 - side]
            fixed = other.distinct == 1 and other.node.kind in ("literal", "data")
            if (op != "mul" or fixed) and (found := _log_term(operand, depth - 1)):
                inner[side], factor, logs = found
                if op == "mul":
                    factor = factor * other.pick_axes(())
                return graph.map(op, *inner), -factor if side and op == "sub" else factor, logs
    return None


def positions(x: Value, axis: int, count: int | None = None) -> Value:
    """0, 1, 2, ... along one axis of `x`."""
    shape = [1] * len(x.shape)
    shape[axis] = x.shape[axis] if count is None else count
    return x.graph.data(torch.arange(shape[axis], device="cpu").reshape(shape))


def _extreme(reduce: Callable[..., Value]) -> Callable[..., Any]:
    def lower(x: Value, dim: int | None = None, keepdim: bool = False) -> Any:
        best = reduce(x, dim)
        if dim is None:
            return best
        index = positions(x, dim) if x.shape else 0
        return best, smallest((x.equals(best) | isnan(x)).choose(index, math.inf), dim)

    return lower


def _shifted(x: Value, dim: Axes) -> tuple[Value, Value]:
    top = _reducer("greater")(x, dim)  # a NaN reaches the sum through its own term
    shift = isinf(top).choose(0, top)
    return shift, exp(x - shift)


@rule("logsumexp")
def _logsumexp(x: Value, dim: Axes, keepdim: bool = False) -> Value:
    shift, terms = _shifted(x, dim)
    result = log(total(terms, dim)) + shift
    x.graph.prefer(exp(x - result), terms / total(terms, dim))  # what the gradient will ask for
    return result


@rule("_softmax")
def _softmax(x: Value, dim: int, half_to_float: bool = False) -> Value:
    terms = exp(x - largest(x, dim))
    return terms / total(terms, dim)


@rule("_log_softmax")
def _log_softmax(x: Value, dim: int, half_to_float: bool = False) -> Value:
    centred = x - largest(x, dim)
    result = centred - log(total(exp(centred), dim))
    x.graph.prefer(exp(result), _softmax(x, dim))
    return result


@rule("mean")
def _mean(x: Value, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return total(x, dim) / _count(x, dim)


@rule("var")
def _var(
    x: Value, dim: Axes = None, correction: float | None = None, keepdim: bool = False
) -> Value:
    if isinstance(dim, bool):  # the overload var(x, unbiased)
        dim, correction = None, dim
    centred = x - _mean(x, dim)
    freedom = _count(x, dim) - (1 if correction is None else correction)
    return total(centred * centred, dim) / max(freedom, 0)


@rule("var_mean")
def _var_mean(x: Value, dim: Axes = None, *args: Any, **options: Any) -> tuple[Value, Value]:
    return _var(x, dim, *args, **options), _mean(x, None if isinstance(dim, bool) else dim)


@rule("linalg_vector_norm")
def norm(
    x: Value, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: Any = None
) -> Value:
    if math.isinf(ord):
        return (largest if ord > 0 else smallest)(abs(x), dim)
    if ord == 0:
        return total(x.differs(0), dim)
    return power(total(power(x if ord == 2 else abs(x), ord), dim), 1 / ord)


RULES.update(
    sum=total,
    prod=_reducer("mul"),
    amax=largest,
    amin=smallest,
    max=_extreme(largest),
    min=_extreme(smallest),
    nansum=lambda x, *args, **options: total(isnan(x).choose(0, x), *args, **options),
    all=lambda x, dim=None, keepdim=False: total(~x, dim).equals(0),
    any=lambda x, dim=None, keepdim=False: total(x.differs(0), dim) > 0,
    std=lambda *args, **options: sqrt(_var(*args, **options)),
    trace=lambda x: total(x.narrow(0, 0, min(x.shape)).diagonal()),
    cumsum=lambda x, dim, dtype=None: x.graph.scan("add", x, dim),
    cumprod=lambda x, dim, dtype=None: x.graph.scan("mul", x, dim),
    _softmax_backward_data=lambda grad, y, dim, _: y * (grad - total(grad * y, dim)),
    _log_softmax_backward_data=lambda grad, y, dim, _: grad - exp(y) * total(grad, dim),
)
