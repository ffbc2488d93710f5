"""How the threads of a warp share one chain's statements.

A statement with a long axis is split along it, and what it writes is common to the warp. Any other
statement is run by every thread, on copies of its own. A sum across the split axis goes into such
copies too, and shuffles then add them up.
"""

from __future__ import annotations

import math

from .ir import ROUTINES, Node, Statement, cost

WARP = 32
_SHORTEST_SPLIT = 12
_FOLD = 12  # instructions, to combine one value across a warp


def outer_axis(statement: Statement) -> int | None:
    """The axis to split. One that the result keeps comes first, as it needs no shuffles."""
    node = statement.dest.node
    if statement.op in ROUTINES or (not statement.combine and _built_up(node)):
        return None
    long = [axis for axis, n in enumerate(statement.extents) if n >= _SHORTEST_SPLIT]
    return max(
        long, key=lambda a: (statement.dest.strides[a] != 0, statement.extents[a]), default=None
    )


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
        s.op == "product" or (outer_axis(s) is not None and not needs_fold(s)) for s in node.writers
    )


def serial_cost(statements: list[Statement]) -> float:
    """Roughly the instructions of one thread."""
    total = 0.0
    for statement in statements:
        share = 1 / WARP if statement.op == "product" else 1.0
        if (axis := outer_axis(statement)) is not None:
            share = math.ceil(statement.extents[axis] / WARP) / statement.extents[axis]
        total += cost([statement]) * share + _FOLD * statement.dest.node.size * needs_fold(
            statement
        )
    return total
