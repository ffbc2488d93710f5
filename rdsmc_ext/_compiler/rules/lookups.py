"""Ops whose indices depend on the point.

A constant table is read at the index. An array that depends on the point lives in lanes, so it is
searched for the index instead, at the cost of its length.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..ir import MOST_ELEMENTS
from ..value import Value
from .reductions import largest, positions, total
from .table import rule


def _last(x: Value, axis: int) -> Value:
    axis %= len(x.shape)
    return x.pick_axes([*(a for a in range(len(x.shape)) if a != axis), axis])


def _drop(x: Value, *axes: int) -> Value:
    return x.pick_axes([a for a in range(len(x.shape)) if a not in axes])


def _picked(x: Value, index: Value) -> Value:
    """x[..., index[...]], where the leading axes broadcast."""
    graph, last = x.graph, len(x.shape) - 1
    if x.node.kind != "data" or x.node.size > MOST_ELEMENTS:  # float32 counts exactly up to that
        terms = _one_hot(index, len(index.shape) - 1, x.shape[last]).choose(x, 0)
        return _drop(total(terms, -1), len(terms.shape) - 1)
    ids = _drop(x, last).ids()
    ids = ids[(*(slice(None if stride else 1) for stride in ids.strides), ...)]
    starts = torch.from_numpy(np.array(ids - x.node.first_id, dtype=np.float64))
    place = index * x.strides[last] + graph.data(starts)
    return graph.map("lookup", place, graph.whole(x.node, ()))


def _one_hot(index: Value, dim: int, length: int) -> Value:
    """Whether index[..., i, ...] is j, with j in a new axis after i."""
    index = index.unsqueeze(dim + 1)
    return index.equals(positions(index, dim + 1, length))


def _trimmed(x: Value, index: Value, keep: int = -1) -> Value:
    for axis, length in enumerate(index.shape):
        x = x if axis == keep else x.narrow(axis, 0, length)
    return x


def _gather(x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    dim %= len(x.shape)
    return _picked(_last(_trimmed(x, index, dim), dim).unsqueeze(dim), index)


def _index_select(x: Value, dim: int, index: Value) -> Value:
    dim %= len(x.shape)
    table, index = _last(x, dim), _wrapped(index, x.shape[dim])
    for _ in index.shape:
        table = table.unsqueeze(dim)
    for _ in x.shape[dim + 1 :]:
        index = index.unsqueeze(-1)
    return _picked(table, index)


def _wrapped(index: Value, length: int) -> Value:
    return (index < 0).choose(index + length, index)


def _index(x: Value, indices: list[Value | None]) -> Value | None:
    if any(index is not None for index in indices[:-1]) or indices[-1] is None:
        return None
    return _index_select(x, len(indices) - 1, indices[-1])


def _index_put(
    x: Value, indices: list[Any], terms: Value, accumulate: bool = False, *_: Any
) -> Value | None:
    """The gradient of `_index`, for a vector."""
    if not accumulate or len(x.shape) != 1:
        return None
    axes = range(len(indices[0].shape))
    hot = _one_hot(_wrapped(indices[0], x.size), len(axes) - 1, x.size)
    terms = hot.choose(terms.unsqueeze(-1), 0)
    return x + (_drop(total(terms, list(axes)), *axes) if axes else terms)


def _scattered(hot: Value, dim: int, index: Value, source: Value | float) -> Value:
    terms = _trimmed(source, index).unsqueeze(dim + 1) if isinstance(source, Value) else source
    return _drop(total(hot.choose(terms, 0), dim), dim)


def _scatter_add(x: Value, dim: int, index: Value, source: Value) -> Value:
    dim %= len(x.shape)
    return x + _scattered(_one_hot(index, dim, x.shape[dim]), dim, index, source)


def _index_add(x: Value, dim: int, index: Value, source: Value, alpha: float = 1) -> Value:
    dim %= len(x.shape)
    for axis in range(len(x.shape)):
        index = index if axis == dim else index.unsqueeze(axis)
    return _scatter_add(x, dim, index.expand(source.shape), source * alpha)


def _scatter(x: Value, dim: int, index: Value, source: Value | float) -> Value:
    dim %= len(x.shape)
    hot = _one_hot(index, dim, x.shape[dim])
    if index.shape[dim] > 1:  # of repeated indices, the last wins
        order = positions(hot, dim, index.shape[dim])
        hot = order.equals(largest(hot.choose(order, -1), dim))
    return (_scattered(hot, dim, index, 1) > 0).choose(_scattered(hot, dim, index, source), x)


def _put_by_mask(
    x: Value, masks: list[Any], value: Value, accumulate: bool = False, *_: Any
) -> Value | None:
    if len(masks) != 1 or masks[0].shape != x.shape or value.size != 1:
        return None
    value = value.pick_axes([])
    return masks[0].choose(x + value if accumulate else value, x)


@rule("searchsorted")
def _searchsorted(
    edges: Value, x: Value | float, right: bool = False, side: str | None = None, **_: Any
) -> Value:
    """By bisection. NaN sorts last."""
    x = x if isinstance(x, Value) else edges.graph.scalar(x)
    length, count = edges.shape[-1], edges.graph.zero.expand(x.shape)
    edges = edges.unsqueeze(-2) if len(edges.shape) > 1 else edges
    for power in reversed(range(length.bit_length())):
        trial = (count + 2**power).apply("lesser", length)
        edge = _picked(edges, trial - 1)
        count = (x < edge if right or side == "right" else x <= edge).choose(count, trial)
    return count


@rule("bucketize")
def _bucketize(x: Value, edges: Value, right: bool = False, **_: Any) -> Value:
    return _searchsorted(edges, x, right)


@rule("sort")
def _sort(x: Value, dim: int = -1, descending: bool = False, **_: Any) -> tuple[Value, Value]:
    """Each element's rank is the number that come before it. Ties keep their order."""
    dim %= len(x.shape)
    own, other = x.unsqueeze(dim + 1), x.unsqueeze(dim)
    order = positions(own, dim, x.shape[dim])
    earlier = positions(own, dim + 1, x.shape[dim]) < order
    before = (other > own if descending else other < own) | (other.equals(own) & earlier)
    rank = _drop(total(before.choose(1, 0), dim + 1), dim + 1)
    hot = _one_hot(rank, dim, x.shape[dim])
    return _drop(total(hot.choose(own, 0), dim), dim), _drop(total(hot.choose(order, 0), dim), dim)


# None means that this use cannot be lowered.
BY_COMPUTED_INDEX: dict[str, Callable[..., Value | None]] = {
    "gather": _gather,
    "index": _index,
    "index_select": _index_select,
    "index_add": _index_add,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "take": lambda x, index: _index_select(x, 0, index) if len(x.shape) == 1 else None,
    "scatter": _scatter,
    "scatter_add": _scatter_add,
}
BY_COMPUTED_MASK = {"index_put": _put_by_mask, "_index_put_impl": _put_by_mask}
