"""How the threads of a warp, or of a block, share one chain's statements.

A statement with a long axis is split along it, and what it writes is common to the warp. So is what
a matrix routine writes. Any other statement is run by every thread, on copies of its own. A sum
across the split axis goes into such copies too, and shuffles then add them up.
"""

from __future__ import annotations

import math

from .ir import ROUTINES, Node, Statement, cost

WARP = 32
BLOCK = 512  # threads that share a chain on tall data
_TALL = (
    64  # times the result's size, and at least `_FEWEST_TALL`: a sum that is split over its rows
)
_FEWEST_TALL = 2048
_SHORTEST_SPLIT = 12
_FOLD = 12  # instructions, to combine one value across a warp


def outer_axis(statement: Statement) -> int | None:
    """The axis to split. One that the result keeps comes first, as it needs no shuffles.

    A sum over far more rows than it has results is split over those, or few threads would do it all.
    Between equally long ones, it is that along which the threads' writes coalesce.
    """
    node = statement.dest.node
    if statement.op in ROUTINES or (not statement.combine and _built_up(node)):
        return None
    long = [axis for axis, n in enumerate(statement.extents) if n >= _SHORTEST_SPLIT]
    strides = statement.dest.strides
    if (
        node.regular and node.writers and _is_tall(node.writers[-1])
    ):  # each thread starts a copy of its own
        return max(long, key=statement.extents.__getitem__) if statement.combine and long else None
    return max(
        long, key=lambda a: (strides[a] != 0, statement.extents[a], -strides[a]), default=None
    )


def _is_tall(statement: Statement) -> bool:
    rows = max(statement.extents, default=0)
    return bool(statement.combine) and rows >= max(_FEWEST_TALL, _TALL * statement.dest.node.size)


def _built_up(node: Node) -> bool:
    """Whether it is a scan, or a sum at scattered places."""
    return not node.regular and bool(node.writers[-1].after)


def needs_fold(statement: Statement) -> bool:
    """Whether each thread is left with only its own share of the result."""
    axis = outer_axis(statement)
    if axis is None or not statement.combine:
        return False
    return statement.dest.table is not None or not statement.dest.strides[axis]


def is_common(node: Node) -> bool:
    return any(
        s.op in ROUTINES or (outer_axis(s) is not None and not needs_fold(s)) for s in node.writers
    )


def serial_cost(statements: list[Statement], threads: int) -> float:
    """Roughly the instructions of one thread."""
    fold = _FOLD if threads == WARP else _FOLD + threads // WARP
    total = 0.0
    for statement in statements:
        share = 1 / min(WARP, statement.sizes[0]) if statement.op in ROUTINES else 1.0
        if (axis := outer_axis(statement)) is not None:
            share = math.ceil(statement.extents[axis] / threads) / statement.extents[axis]
        total += cost([statement]) * share + fold * statement.dest.node.size * needs_fold(statement)
    return total
