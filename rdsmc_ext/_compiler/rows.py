"""Finds the loops over rows of data in a graph, and how each depends on its columns.

In such a loop, an iteration reads its own row of the data and whatever all rows share, and its results
leave only through sums and extremes. So the rows may be replaced by any others that give the same sums.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .ir import ROUTINES, Access, Node, Statement
from .schedule import same_iteration

_FEWEST_ROWS = 16
_LINEAR = frozenset({"copy", "neg", "add", "sub"})


class Column(NamedTuple):
    """One number for each row, from an array of data or a table of indices."""

    node: Node
    offset: int
    stride: int

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.node.values().numpy()[self.offset + self.stride * rows]


@dataclass(eq=False)
class RowLoop:
    count: int
    axes: dict[Statement, int] = field(default_factory=dict)  # in order, each with its row axis
    arrays: dict[Node, int] = field(default_factory=dict)  # that it fills, with a row's stride

    def columns(self, statement: Statement, access: Access) -> list[Column]:
        """Those that an access reads, in row-major order of its other axes."""
        axis = self.axes[statement]
        source = access.table or access.node
        if source.kind not in ("data", "table") or not access.strides[axis]:
            return []
        steps = [
            [stride * index for index in range(extent)]
            for other, (extent, stride) in enumerate(
                zip(statement.extents, access.strides, strict=True)
            )
            if other != axis and stride
        ]
        return [
            Column(source, access.offset + sum(shift), access.strides[axis])
            for shift in itertools.product(*steps)
        ]


def row_loops(statements: list[Statement]) -> list[RowLoop]:
    """A statement's longest axis is taken to be its rows."""
    loop_of: dict[Node, RowLoop] = {}
    merged: dict[RowLoop, RowLoop] = {}
    spoilt: list[RowLoop] = []
    members: list[tuple[Statement, int, RowLoop]] = []

    def root(loop: RowLoop) -> RowLoop:
        while loop in merged:
            loop = merged[loop]
        return loop

    for statement in statements:
        count = max(statement.extents, default=0)
        touched = [a for a in (statement.dest, *statement.args) if a.node in loop_of]
        if count < _FEWEST_ROWS:
            spoilt += [loop_of[access.node] for access in touched]
            continue
        axis = statement.extents.index(count)
        loop = RowLoop(count)
        members.append((statement, axis, loop))
        for access in touched:
            other = root(loop_of[access.node])
            if other.count != count or not _reads_its_own_row(statement, axis, access):
                spoilt.append(other)
                if access is statement.dest or (access.strides[axis] and not access.table):
                    spoilt.append(loop)
            elif other is not loop:
                merged[other] = loop
        if not _treats_rows_alike(statement, axis, loop_of):
            spoilt.append(loop)
        if _fills_rows(statement, axis):
            loop_of.setdefault(statement.dest.node, loop)

    unusable = set(map(root, spoilt))
    loops: dict[RowLoop, None] = {}
    for statement, axis, loop in members:
        if (loop := root(loop)) not in unusable:
            loops[loop] = None
            loop.axes[statement] = axis
            if _fills_rows(statement, axis):
                loop.arrays[statement.dest.node] = statement.dest.strides[axis]
    return list(loops)


def _fills_rows(statement: Statement, axis: int) -> bool:
    dest = statement.dest
    return dest.node.kind == "computed" and dest.node.regular and dest.strides[axis] != 0


def _reads_its_own_row(statement: Statement, axis: int, access: Access) -> bool:
    writer = access.node.writers[0]
    writer_axis = writer.extents.index(max(writer.extents))
    return same_iteration(writer, writer_axis, statement, axis, access)


def _treats_rows_alike(statement: Statement, axis: int, arrays: dict[Node, RowLoop]) -> bool:
    """Whether a row's number matters only for finding its data."""
    if statement.op in ROUTINES or statement.extents.count(statement.extents[axis]) > 1:
        return False
    dest = statement.dest
    reduces = statement.combine not in (None, "mul") and (dest.table or not dest.strides[axis])
    return bool(reduces or _fills_rows(statement, axis)) and all(
        arg.table or not arg.strides[axis] or arg.node.kind == "data" or arg.node in arrays
        for arg in statement.args
    )


class _Polynomial(NamedTuple):
    degree: int = 0
    columns: frozenset[Column] = frozenset()


@dataclass
class Roles:
    """Among rows with equal `keys`, each sum's term is a polynomial in the other columns.

    Its degree is at most 2, and only those in `quadratic` meet in a product.
    """

    keys: set[Column]
    quadratic: set[Column]


def roles(
    loop: RowLoop, keys: set[Column], with_implied: Callable[[set[Column]], set[Column]]
) -> Roles:
    """Adds to the `keys` until what is left enters as a polynomial of degree 2 at most.

    `with_implied` adds the columns that some keys determine, such as the log of a known scale. As
    keys they split no group, and they lower the degree of what they multiply.
    """
    while True:
        keys = with_implied(keys)
        found = Roles(set(keys), set())
        known: dict[Node, _Polynomial] = defaultdict(_Polynomial)
        for statement in loop.axes:
            terms = []
            for arg in statement.args:
                free = frozenset(loop.columns(statement, arg)) - keys
                terms.append(_Polynomial(1, free) if free else known[arg.node])
            term = _degree(statement, terms, found)
            if statement.combine not in (None, "add"):
                found.keys |= term.columns
            elif statement.dest.node in loop.arrays:
                known[statement.dest.node] = term
            if found.keys != keys:
                break
        else:
            return found
        keys = found.keys


def _degree(statement: Statement, terms: list[_Polynomial], found: Roles) -> _Polynomial:
    """Of the statement's result. Columns that would make it no polynomial become keys."""
    op = statement.op
    if op in ("eq", "ne") and statement.args[0] == statement.args[1]:
        return _Polynomial()  # a test for NaN, which finite data do not decide
    if op == "mul":
        lower, higher = sorted(terms, key=lambda term: term.degree)
        if lower.degree == higher.degree == 1:
            found.quadratic |= lower.columns | higher.columns
            return _Polynomial(2, lower.columns | higher.columns)
        linear, others = [higher], [lower]
    elif op == "div":
        linear, others = terms[:1], terms[1:]
    elif op == "where":
        linear, others = terms[1:], terms[:1]
    elif op in _LINEAR:
        linear, others = terms, []
    else:
        linear, others = [_Polynomial()], terms
    found.keys.update(*(term.columns for term in others))
    columns = frozenset[Column]().union(*(term.columns for term in linear))
    return _Polynomial(max(term.degree for term in linear), columns)
