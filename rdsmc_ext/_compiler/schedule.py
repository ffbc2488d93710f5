"""Fuses statements into loop nests.

Each statement loops over its longest axis outermost. Statements whose loops are equally long share
one, if each iteration reads only what that same iteration wrote. The same is then done inside
each loop. So `X @ w`, a link function and `X.T @ r` become one pass over the rows of X.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

from .ir import ROUTINES, Access, Node, Statement
from .warp import outer_axis

_Kind = tuple[int, bool]  # of a loop: its length, and whether it is split
_NO_LOOP = (0, False)


@dataclass(eq=False)
class Loop:
    extent: int
    axes: dict[Statement, int]  # which axis of each statement inside it runs over
    body: list[Loop | Statement]
    split: bool = False  # whether a warp's threads share its iterations


def needed(outputs: list[Node]) -> list[Statement]:
    """The statements that the outputs depend on, producers first."""
    seen, waiting = set(outputs), list(outputs)
    while waiting:
        for statement in waiting.pop().writers:
            fresh = {arg.node for arg in statement.args} - seen
            seen |= fresh
            waiting += fresh
    return [s for node in sorted(seen, key=lambda node: node.first_id) for s in node.writers]


def statements_in(item: Loop | Statement) -> list[Statement]:
    return list(item.axes) if isinstance(item, Loop) else [item]


def schedule(statements: list[Statement], warp: bool) -> list[Loop | Statement]:
    """With `warp`, for the threads of a warp to share."""
    orders = {statement: _loop_order(statement) for statement in statements}
    split = set()
    for statement in statements if warp else ():
        if (axis := outer_axis(statement)) is not None:
            orders[statement].sort(key=lambda other: other != axis)
            split.add(statement)
    return _Level(statements, orders, 0, split).run()


def _loop_order(statement: Statement) -> list[int]:
    """Longest first. Between equals, the order in which the largest operand is stored."""
    largest = max((statement.dest, *statement.args), key=lambda access: access.node.size)
    axes = range(len(statement.extents))
    return sorted(axes, key=lambda axis: (-statement.extents[axis], -abs(largest.strides[axis])))


def _inputs(statement: Statement) -> Iterator[tuple[Statement, Access]]:
    """Each statement that must run first, with the access through which it matters."""
    for earlier in statement.after:
        yield earlier, statement.dest
    for arg in statement.args:
        if arg.node is not statement.dest.node:
            for writer in arg.node.writers:
                yield writer, arg


def same_iteration(
    writer: Statement, writer_axis: int, reader: Statement, axis: int, access: Access
) -> bool:
    """Whether iteration i of the reader touches only elements that the writer's iteration i wrote."""
    stride = writer.dest.strides[writer_axis]
    if not access.node.regular or access.table or reader.op in ROUTINES or not stride:
        return False
    if access.strides[axis] != stride or min(access.strides) < 0:
        return False
    period = stride * writer.extents[writer_axis]
    reach = access.offset % period + sum(
        step * (extent - 1)
        for other, (extent, step) in enumerate(zip(reader.extents, access.strides, strict=True))
        if other != axis and step % period
    )
    return reach < stride


class _Level:
    """Orders the statements inside `depth` shared loops.

    It runs the shortest loop that is ready, so that long loops wait until most can join them.
    """

    def __init__(
        self,
        statements: list[Statement],
        orders: dict[Statement, list[int]],
        depth: int,
        split: set[Statement],
    ) -> None:
        self._split = split
        self._statements, self._orders, self._depth = statements, orders, depth
        self._rank = {statement: rank for rank, statement in enumerate(statements)}
        self._users: dict[Statement, list[tuple[Statement, Access]]] = {s: [] for s in statements}
        self._waits = dict.fromkeys(statements, 0)
        for statement in statements:
            for writer, access in _inputs(statement):
                if writer in self._rank:
                    self._users[writer].append((statement, access))
                    self._waits[statement] += 1
        self._early = [s for s in statements if self._holds_up_a_shorter_loop(s)]
        early = set(self._early)
        self._ready = [self._entry(s) for s in statements if not self._waits[s] and s not in early]
        heapq.heapify(self._ready)

    def run(self) -> list[Loop | Statement]:
        groups = [[statement] for statement in self._early]
        for statement in self._early:
            self._release(statement, set())
        while self._ready:
            if (kind := self._ready[0][0]) != _NO_LOOP:
                groups.append(self._grow(kind))
            else:
                groups.append([statement := self._statements[heapq.heappop(self._ready)[1]]])
                self._release(statement, set())
        return [self._nest(group) for group in self._sunk(groups)]

    def _holds_up_a_shorter_loop(self, statement: Statement) -> bool:
        """Zeros that a shorter loop scatters into go first, or that loop would be cut in two."""
        return not self._waits[statement] and any(
            access is user.dest and access.table and self._entry(user) < self._entry(statement)
            for user, access in self._users[statement]
        )

    def _nest(self, group: list[Statement]) -> Loop | Statement:
        extent, split = self._entry(group[0])[0]
        if not extent:
            return group[0]
        body = _Level(group, self._orders, self._depth + 1, set()).run()
        return Loop(extent, {s: self._axis(s) for s in group}, body, split)

    def _sunk(self, groups: list[list[Statement]]) -> list[list[Statement]]:
        """What reads nothing computed moves into the one loop that uses it, and so needs no array."""
        home = {statement: number for number, group in enumerate(groups) for statement in group}
        for statement in self._statements:
            users = self._users[statement]
            if (
                self._entry(statement)[0] != _NO_LOOP
                and next(_inputs(statement), None) is None
                and not statement.combine
                and all(self._can_share(statement, *use) for use in users)
                and len({home[user] for user, _ in users}) == 1
            ):
                home[statement] = home[users[0][0]]
        moved: list[list[Statement]] = [[] for _ in groups]
        for statement in self._statements:
            moved[home[statement]].append(statement)
        return [group for group in moved if group]

    def _can_share(self, writer: Statement, reader: Statement, access: Access) -> bool:
        return self._entry(reader)[0] == self._entry(writer)[0] and same_iteration(
            writer, self._axis(writer), reader, self._axis(reader), access
        )

    def _axis(self, statement: Statement) -> int:
        return self._orders[statement][self._depth]

    def _entry(self, statement: Statement) -> tuple[_Kind, int]:
        if len(statement.extents) <= self._depth:
            return _NO_LOOP, self._rank[statement]
        kind = statement.extents[self._axis(statement)], statement in self._split
        return kind, self._rank[statement]

    def _release(self, statement: Statement, barred: set[Statement]) -> None:
        for user, _ in self._users[statement]:
            self._waits[user] -= 1
            if not self._waits[user] and user not in barred:
                heapq.heappush(self._ready, self._entry(user))

    def _grow(self, kind: _Kind) -> list[Statement]:
        """Takes every statement that can share a loop of this kind."""
        group: list[Statement] = []
        barred: set[Statement] = set()
        while self._ready and self._ready[0][0] == kind:
            group.append(statement := self._statements[heapq.heappop(self._ready)[1]])
            for user, access in self._users[statement]:
                if not self._can_share(statement, user, access):
                    barred.add(user)
            self._release(statement, barred)
        for user in barred:
            if not self._waits[user]:
                heapq.heappush(self._ready, self._entry(user))
        return group
