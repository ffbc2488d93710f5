"""Replaces many rows of data by a few weighted ones that give the same value and gradient.

Rows that agree in their key columns form a group (rows.py). Within a group, each sum is a polynomial
of degree 2 in the other columns, so it depends only on their count, mean and covariance. With p such
columns, the p + 1 corners of a simplex have the same moments. They are built from the R factor of the
centred rows, which loses no digits to squaring. So repeated rows become one, and a normal regression
on any number of rows keeps one row for each column.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch

from .ir import Access, Node, Statement, cost, row_major
from .rows import Column, RowLoop, roles, row_loops

_MOST_KEPT = 0.7  # of the rows. With more, the weights cost about as much as is saved
_LEAST_SHARE = 0.05  # of a graph's cost. Lesser loops stay alike, so that they can be rolled up
_CHUNK = 8192  # rows of a group that are factored at once
_SAMPLED = 1024  # rows at the start, and as many spread over the rest
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class _Pooled(NamedTuple):
    weights: np.ndarray
    columns: dict[Column, np.ndarray]


def pool_rows(statements: list[Statement]) -> list[Statement]:
    """Changes the statements in place, and returns them with those that apply the weights."""
    least = _LEAST_SHARE * cost(statements)
    before: dict[Node, list[Statement]] = defaultdict(list)
    for loop in row_loops(statements):
        if cost(list(loop.axes)) >= least and (pooled := _fewer_rows(loop)):
            _Rewriter(loop, pooled, before).rewrite()
    return [new for s in statements for new in (*before.pop(s.dest.node, ()), s)]


def _fewer_rows(loop: RowLoop) -> _Pooled | None:
    every = np.arange(loop.count)
    columns = list(
        dict.fromkeys(c for s in loop.axes for a in (s.dest, *s.args) for c in loop.columns(s, a))
    )
    fixed = {c for c in columns if c.node.kind == "table" or not np.isfinite(c.read(every)).all()}
    found = roles(loop, fixed, functools.partial(_with_implied, columns, loop.count))
    keys = [column for column in columns if column in found.keys]
    first, group = _groups(keys, every)
    if len(first) > _MOST_KEPT * loop.count or any(_varies(c, every, first[group]) for c in keys):
        return None
    varying = [c for c in columns if c not in found.keys and _varies(c, every, first[group])]
    quadratic = [column for column in varying if column in found.quadratic]
    sizes = np.bincount(group)
    corners = len(quadratic) + 1
    kept = np.minimum(sizes, corners)
    if kept.sum() > _MOST_KEPT * loop.count:
        return None

    # Each group starts out as its first rows. A small one stays so.
    order = np.argsort(group, kind="stable")
    starts = np.cumsum(sizes) - sizes
    places = np.cumsum(kept) - kept
    owner = np.repeat(np.arange(len(sizes)), kept)
    rows = order[starts[owner] + np.arange(len(owner)) - places[owner]]
    values = {column: column.read(rows) for column in columns}
    for column in varying:
        means = np.bincount(group, column.read(every).astype(np.float64)) / sizes
        values[column] = np.where(sizes[owner] > corners, means[owner], values[column])
    for size in np.unique(sizes[sizes > corners]) if quadratic else ():
        (alike,) = np.nonzero(sizes == size)
        means = np.stack([values[column][places[alike]] for column in quadratic], 1)
        offsets = _simplex(quadratic, order[starts[alike, None] + np.arange(size)], means)
        for k, column in enumerate(quadratic):
            values[column][places[alike, None] + np.arange(corners)] += offsets[..., k]
    return _Pooled((sizes / kept)[owner], values)


def _bits(values: np.ndarray) -> np.ndarray:
    """Equal only for the same number, which may be a NaN."""
    return values.astype(np.float64).view(np.uint64)


def _varies(column: Column, rows: np.ndarray, leaders: np.ndarray) -> bool:
    """Whether any of these rows differs from the first of its group."""
    bits = _bits(column.read(rows))
    return bool((bits != bits[leaders]).any())


def _groups(keys: list[Column], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each group, and each row's group. Rows are told apart by a hash."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in keys:
        hashes = (hashes ^ _bits(column.read(rows))) * _MIXER
        hashes ^= hashes >> np.uint64(32)
    _, first, group = np.unique(hashes, return_index=True, return_inverse=True)
    order = np.argsort(first)  # as in the data, where neighbours often read the same parameters
    return first[order], np.argsort(order)[group]


def _with_implied(columns: list[Column], count: int, keys: set[Column]) -> set[Column]:
    """It looks at a sample of the rows. A needless key costs some pooling, and no exactness."""
    rows = np.union1d(np.arange(min(count, _SAMPLED)), np.arange(0, count, -(-count // _SAMPLED)))
    first, group = _groups([column for column in columns if column in keys], rows)
    return keys | {column for column in columns if not _varies(column, rows, first[group])}


def _simplex(columns: list[Column], rows: np.ndarray, means: np.ndarray) -> np.ndarray:
    """(G, p + 1, p): offsets from the means (G, p) with the covariance of each group's rows (G, n)."""
    groups, size = rows.shape
    width = len(columns)
    factor: Any = np.zeros((groups, 0, width))
    for begin in range(0, size, _CHUNK):
        chunk = np.stack([column.read(rows[:, begin : begin + _CHUNK]) for column in columns], 2)
        factor = np.linalg.qr(np.concatenate([factor, chunk - means[:, None]], 1), "r")
    # Orthonormal columns that each sum to zero.
    contrasts = np.linalg.qr(np.ones((width + 1, 1)), "complete").Q[:, 1:]
    return contrasts @ factor * math.sqrt((width + 1) / size)


class _Rewriter:
    def __init__(self, loop: RowLoop, pooled: _Pooled, before: dict[Node, list[Statement]]) -> None:
        """New statements go into `before`, under the node whose writers they must precede."""
        self._loop = loop
        self._pooled = pooled
        self._before = before
        self._count = len(pooled.weights)
        self._weights = _constant("data", pooled.weights)
        self._made: dict[Hashable, Node] = {}

    def rewrite(self) -> None:
        loop = self._loop
        for statement, axis in loop.axes.items():
            dest, *args = (self._moved(statement, a) for a in (statement.dest, *statement.args))
            statement.dest = dest
            statement.args = tuple(args)
            extents = statement.extents
            statement.extents = (*extents[:axis], self._count, *extents[axis + 1 :])
            if statement.combine == "add" and dest.node not in loop.arrays:
                self._weigh(statement, axis)
        for node in loop.arrays:
            node.size = node.size // loop.count * self._count

    def _moved(self, statement: Statement, access: Access) -> Access:
        """The same access to the new rows."""
        loop = self._loop
        axis = loop.axes[statement]
        if stride := loop.arrays.get(access.node):
            old = loop.count * stride
            new = self._count * stride
            offset, *strides = (k % old + k // old * new for k in (access.offset, *access.strides))
            return access._replace(offset=offset, strides=tuple(strides))
        if not (columns := tuple(loop.columns(statement, access))):
            return access
        if columns not in self._made:
            table = np.stack([self._pooled.columns[column] for column in columns], 1)
            self._made[columns] = _constant(columns[0].node.kind, table)
        others = [a for a, step in enumerate(access.strides) if step and a != axis]
        steps = row_major((self._count, *(statement.extents[a] for a in others)))
        by_axis = dict(zip((axis, *others), steps, strict=True))
        moved = tuple(by_axis.get(a, 0) for a in range(len(access.strides)))
        if access.table:
            return Access(access.node, 0, moved, self._made[columns])
        return Access(self._made[columns], 0, moved)

    def _weigh(self, statement: Statement, axis: int) -> None:
        """Multiplies each term of a sum over the rows by its row's weight."""
        along = tuple(int(a == axis) for a in range(len(statement.extents)))
        weights = Access(self._weights, 0, along)
        args = statement.args
        if statement.op == "copy":
            statement.args = (args[0], weights)
        elif statement.op == "mul":
            small, large = sorted(args, key=lambda arg: sum(map(bool, arg.strides)))
            statement.args = (self._computed(statement, "mul", small, weights), large)
        else:
            statement.args = (self._computed(statement, statement.op, *args), weights)
        statement.op = "mul"

    def _computed(self, user: Statement, op: str, *args: Access) -> Access:
        """An elementwise result for that statement to read."""
        axes = [a for a in range(len(user.extents)) if any(arg.strides[a] for arg in args)]
        extents = tuple(user.extents[a] for a in axes)
        own = tuple(arg._replace(strides=tuple(arg.strides[a] for a in axes)) for arg in args)
        if (key := (op, extents, own)) not in self._made:
            node = self._made[key] = Node("computed", math.prod(extents), user.dest.node.first_id)
            node.writers.append(Statement(op, extents, Access(node, 0, row_major(extents)), own))
            self._before[user.dest.node] += node.writers
        by_axis = dict(zip(axes, row_major(extents), strict=True))
        return Access(
            self._made[key], 0, tuple(by_axis.get(a, 0) for a in range(len(user.extents)))
        )


def _constant(kind: str, values: np.ndarray) -> Node:
    contents = torch.from_numpy(np.ascontiguousarray(values).reshape(-1))
    return Node(kind, len(contents), 0, contents=contents)  # type: ignore[arg-type]
