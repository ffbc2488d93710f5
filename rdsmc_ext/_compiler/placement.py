"""Turns an array of element ids back into a value: a view if it can, else a gather or a copy.

Views, concatenation, padding and indexing only move elements. The tracer lets torch perform them
on ids, so the compiler needs no rule for each.
"""

from __future__ import annotations

import numpy as np

from .graph import Graph
from .ir import Access, Node, Statement, row_major
from .value import Value

# Up to this many irregular elements get a statement each, which keeps them in registers.
_SPELT_OUT = 12


def from_ids(graph: Graph, ids: np.ndarray) -> Value:
    shape = ids.shape
    if ids.size == 0:
        return graph.zero.expand(shape)
    if ids.size == 1:
        node = graph.owner(only := ids.item())
        return Value(graph, node, shape, (0,) * len(shape), only - node.first_id)
    ids = ids[(*(slice(0, 1) if stride == 0 else slice(None) for stride in ids.strides), ...)]
    node = graph.owner(int(ids.min()))
    if int(ids.max()) >= node.first_id + node.size:
        return _from_several_nodes(graph, ids).expand(shape)
    positions = ids - node.first_id
    if (found := _affine(positions)) is not None:
        return Value(graph, node, ids.shape, found[1], found[0]).expand(shape)
    if ids.size <= _SPELT_OUT:
        return _assemble(graph, ids).expand(shape)
    out = graph.whole(graph.new(ids.size), ids.shape)
    extents = tuple(n for n in ids.shape if n > 1)
    source = Access(node, 0, row_major(extents), graph.table(positions))
    graph.write(Statement("copy", extents, Access(out.node, 0, row_major(extents)), (source,)))
    return out.expand(shape)


def _from_several_nodes(graph: Graph, ids: np.ndarray) -> Value:
    """Elements that repeat are put together once. A gather from those can join its reader's loop."""
    distinct, places = np.unique(ids, return_inverse=True)
    if len(distinct) <= _SPELT_OUT or 2 * len(distinct) > ids.size:
        return _assemble(graph, ids)
    return from_ids(graph, _assemble(graph, distinct).ids()[places.reshape(ids.shape)])


def add_sparse(graph: Graph, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The ids of a sum, adding only where neither side is a known zero.

    The gradient of each `x[i]` is zero but for one element, and autograd adds them all.
    """
    first, second = np.broadcast_arrays(first, second)
    both = (first != 0) & (second != 0)
    ids = np.where(first == 0, second, first)
    if both.any():
        ids[both] = (from_ids(graph, first[both]) + from_ids(graph, second[both])).ids()
    return ids


def scatter_add(shape: tuple[int, ...], positions: np.ndarray, terms: Value) -> Value:
    """Zeros, with each of `terms` added at its flat position."""
    graph = terms.graph
    out = graph.whole(graph.new(int(np.prod(shape)), regular=False), shape)
    if out.size == 0 or positions.size == 0:
        return graph.zero.expand(shape)
    start = graph.fill(out.node, (out.size,), 0.0)
    terms = terms.expand(positions.shape)
    if positions.size <= _SPELT_OUT:
        for position, element in zip(positions.flat, terms.ids().flat, strict=True):
            source = Access(terms.node, int(element) - terms.node.first_id, ())
            dest = Access(out.node, int(position), ())
            graph.write(Statement("copy", (), dest, (source,), "add", after=(start,)))
        return out
    axes = [axis for axis, n in enumerate(positions.shape) if n > 1]
    extents = tuple(positions.shape[axis] for axis in axes)
    dest = Access(out.node, 0, row_major(extents), graph.table(positions))
    graph.write(Statement("copy", extents, dest, (terms.access(axes),), "add", after=(start,)))
    return out


def _affine(positions: np.ndarray) -> tuple[int, tuple[int, ...]] | None:
    """The offset and strides that give these positions, if any do."""
    strides = []
    for axis, n in enumerate(positions.shape):
        steps = np.diff(positions, axis=axis) if n > 1 else np.zeros(1, dtype=np.int64)
        if (steps != steps.flat[0]).any():
            return None
        strides.append(int(steps.flat[0]))
    return int(positions.flat[0]), tuple(strides)


def _assemble(graph: Graph, ids: np.ndarray) -> Value:
    """A new array, copied piece by piece from several nodes."""
    out = graph.whole(graph.new(ids.size, regular=False), ids.shape)
    flat = ids.reshape(-1)
    distinct, nodes, at = np.unique(flat), [], 0
    while at < distinct.size:
        nodes.append(node := graph.owner(int(distinct[at])))
        at = int(distinct.searchsorted(node.first_id + node.size))
    owner = np.searchsorted([node.first_id for node in nodes], flat, "right") - 1
    order = np.argsort(owner, kind="stable")
    pieces = np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)
    for node, places in sorted(zip(nodes, pieces, strict=True), key=lambda pair: pair[1][0]):
        _copy(graph, out.node, places, node, flat[places] - node.first_id)
    return out


def _copy(graph: Graph, dest: Node, to: np.ndarray, source: Node, at: np.ndarray) -> None:
    def access(node: Node, positions: np.ndarray) -> Access:
        found = _affine(positions)
        return Access(node, *found) if found else Access(node, 0, (1,), graph.table(positions))

    if to.size == 1 or (to.size <= _SPELT_OUT and not (_affine(to) and _affine(at))):
        for i, j in zip(to.tolist(), at.tolist(), strict=True):
            graph.write(Statement("copy", (), Access(dest, i, ()), (Access(source, j, ()),)))
    else:
        graph.write(Statement("copy", (to.size,), access(dest, to), (access(source, at),)))
