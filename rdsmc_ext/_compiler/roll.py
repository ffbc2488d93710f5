"""Rolls up what a Python loop spelt out, so that the source does not grow with its length.

Equal runs of statements become calls of one block. Values pass between calls on a tape, and a table
lists the calls, each with the addresses in which it differs from the others. The loop's backward
pass, nested loops and loops that skip steps are all just sequences of calls.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import torch

from .ir import LONG, Access, Node, Statement
from .phrases import repeats

_OPERANDS = 4  # a destination and up to three arguments


@dataclass(frozen=True)
class Block:
    statements: list[Statement]
    ports: int = 0  # numbers that each call gives


@dataclass(frozen=True)
class Rolled:
    blocks: list[Block]
    calls: Node | None = None  # a table: a block's number, its ports, the next number, ..., -1
    tape: int = 0  # values


def roll(statements: list[Statement]) -> Rolled:
    """`statements` has the writers of each node together, and producers first."""
    if len(statements) >= LONG:
        tokens: dict[Hashable, int] = {}
        sequence = [tokens.setdefault(_token(s), len(tokens)) for s in statements]
        starts, labels = repeats(np.array(sequence))
        if len(starts) > 1:
            return _Roller(statements, starts, labels).rolled()
    return Rolled([Block(statements)])


def _token(s: Statement) -> Hashable:
    """Statements with equal tokens differ only in where their operands begin."""
    operands = [
        (a.node if a.node.kind == "literal" else a.node.kind, a.strides, a.table)
        for a in (s.dest, *s.args)
    ]
    table = s.args[1].node if s.op == "lookup" else None
    dest = s.dest.node
    return s.op, s.extents, s.combine, s.sizes, dest.size, dest.regular, table, *operands


class _Roller:
    def __init__(self, statements: list[Statement], starts: np.ndarray, labels: np.ndarray) -> None:
        self._statements, self._starts, self._labels = statements, starts, labels
        self._lengths = np.diff(starts, append=len(statements))
        # Each statement's operands, as the number of a node and an offset. Its destination pads.
        accesses = [a for s in statements for a in (s.dest, *s.args, *[s.dest] * 3)[:_OPERANDS]]
        numbers: dict[Node, int] = {}
        self._operands = np.array([numbers.setdefault(a.node, len(numbers)) for a in accesses])
        self._operands = self._operands.reshape(-1, _OPERANDS)
        self._offsets = np.array([a.offset for a in accesses]).reshape(-1, _OPERANDS)
        self._nodes = list(numbers)
        # For each node, the statements that first write it, last write it and last touch it.
        self._first, self._last, self._used = np.full((3, len(numbers)), -1)
        order = np.arange(len(statements))
        self._first[self._operands[::-1, 0]] = order[::-1]
        self._last[self._operands[:, 0]] = order
        np.maximum.at(self._used, self._operands, order[:, None])
        self._address = np.zeros(len(numbers), dtype=np.int64)  # on the tape, or in the pool
        self._pool = Node("data", 0, 0)  # the constants that differ from call to call

    def rolled(self) -> Rolled:
        groups = self._groups()
        escapes = [self._escapes(pieces) for pieces in groups]
        taped = [
            self._operands[self._rows(p)[:, e], 0] for p, e in zip(groups, escapes, strict=True)
        ]
        tape = self._allocate(np.unique(np.concatenate([nodes.ravel() for nodes in taped])))
        self._fill_pool(groups)
        built = [self._block(*both) for both in zip(groups, escapes, strict=True)]
        widths = np.empty_like(self._starts)
        for pieces, (block, _) in zip(groups, built, strict=True):
            widths[pieces] = 1 + block.ports
        calls, places = np.full(widths.sum() + 1, -1, dtype=np.int32), np.cumsum(widths) - widths
        for number, (pieces, (_, ports)) in enumerate(zip(groups, built, strict=True)):
            for column, entries in enumerate([number, *ports]):
                calls[places[pieces] + column] = entries
        table = Node("table", len(calls), 0, contents=torch.from_numpy(calls))
        return Rolled([block for block, _ in built], table, tape)

    def _rows(self, pieces: np.ndarray) -> np.ndarray:
        """(pieces, length): their statements."""
        return self._starts[pieces, None] + np.arange(self._lengths[pieces[0]])

    def _groups(self) -> list[np.ndarray]:
        """Pieces that have equal statements, and pass values among them in the same way."""
        order = np.argsort(self._labels, kind="stable")
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for pieces in np.split(order, np.flatnonzero(np.diff(self._labels[order])) + 1):
            rows = self._rows(pieces)
            nodes, begin, end = self._operands[rows], rows[:, :1, None], rows[:, -1:, None]
            own = self._last[nodes] >= begin
            whole = own & (self._first[nodes] >= begin) & (self._last[nodes] <= end)
            regular = np.array([self._nodes[n].regular for n in nodes[0].flat])
            fixed = whole | own & regular.reshape(nodes[0].shape)
            writer = np.where(own, np.maximum(self._first[nodes] - begin, 0), -1)
            wiring = np.stack([writer, whole, self._offsets[rows] * fixed], -1)
            for piece, row in zip(pieces.tolist(), wiring, strict=True):
                groups[self._labels[piece], row.tobytes()].append(piece)
        return [np.array(pieces) for pieces in groups.values()]

    def _escapes(self, pieces: np.ndarray) -> np.ndarray:
        """Which of a group's statements write a node that some other call touches too."""
        rows = self._rows(pieces)
        nodes = self._operands[rows, 0]
        outside = (self._first[nodes] < rows[:, :1]) | (self._used[nodes] > rows[:, -1:])
        return outside.any(0) & [self._nodes[n].kind == "computed" for n in nodes[0]]

    def _allocate(self, nodes: np.ndarray) -> int:
        """Places them on the tape, where a slot is free again after the last call that reads it."""
        nodes = nodes[np.argsort(self._first[nodes])]
        born, dead = (
            np.searchsorted(self._starts, at[nodes], "right") for at in (self._first, self._used)
        )
        taken: dict[int, list[tuple[int, int]]] = defaultdict(list)
        end = 0
        for node, birth, death in zip(nodes.tolist(), born.tolist(), dead.tolist(), strict=True):
            slots = taken[size := self._nodes[node].size]
            if slots and slots[0][0] < birth:
                address = heapq.heappop(slots)[1]
            else:
                address, end = end, end + size
            heapq.heappush(slots, (death, address))
            self._address[node] = address
        return end

    def _fill_pool(self, groups: list[np.ndarray]) -> None:
        varying = [np.zeros(0, dtype=np.int64)]
        for pieces in groups:
            nodes = self._operands[self._rows(pieces)]
            varying.append(nodes[:, (nodes != nodes[0]).any(0)].ravel())
        values: list[float] = []
        for number in np.unique(np.concatenate(varying)).tolist():
            if (node := self._nodes[number]).kind == "data":
                self._address[number] = len(values)
                values += [node.literal] if node.contents is None else node.contents.tolist()
        self._pool.size = len(values)
        self._pool.contents = torch.tensor(values, dtype=torch.float64, device="cpu")

    def _block(self, pieces: np.ndarray, escapes: np.ndarray) -> tuple[Block, list[np.ndarray]]:
        """The first piece, on nodes of its own, and what each piece gives for each port."""
        rows = self._rows(pieces)
        nodes, offsets = self._operands[rows], self._offsets[rows]
        ports: dict[bytes, int] = {}
        copies: dict[Node, Node] = {}
        made: dict[Statement, Statement] = {}
        statements: list[Statement] = []

        def placed(access: Access, node: Node, row: int, column: int) -> Access:
            bases = offsets[:, row, column] - access.offset
            if node.kind == "tape" or node is self._pool:
                bases = bases + self._address[nodes[:, row, column]]
            if (bases == bases[0]).all():
                return access._replace(node=node, base=int(bases[0]))
            port = ports.setdefault((bases - bases[0]).tobytes(), len(ports))
            return access._replace(node=node, base=int(bases[0]), port=port)

        def operand(access: Access, row: int, column: int) -> Access:
            node = copies.get(access.node, access.node)
            if node.kind == "data" and (nodes[:, row, column] != nodes[0, row, column]).any():
                node = self._pool
            elif node.kind == "computed" and access.node not in copies:
                node = Node("tape", node.size, 0)
            return placed(access, node, row, column)

        def append(statement: Statement) -> Statement:
            statement.dest.node.writers.append(statement)
            statements.append(statement)
            return statement

        for row, old in enumerate(self._statements[rows[0, 0] : rows[0, -1] + 1]):
            node, number = old.dest.node, nodes[0, row, 0]
            whole = rows[0, 0] <= self._first[number] and self._last[number] <= rows[0, -1]
            exported = (
                escapes[row] and whole and node.size == 1
            )  # so the block has it in a register
            if node not in copies:
                kind = "tape" if escapes[row] and not exported else node.kind
                copies[node] = replace(node, kind=kind, writers=[])
            dest, *args = (operand(a, row, i) for i, a in enumerate((old.dest, *old.args)))
            after = tuple(made[earlier] for earlier in old.after if earlier in made)
            made[old] = append(replace(old, dest=dest, args=tuple(args), after=after))
            if exported and old is node.writers[-1]:
                own = Access(copies[node], 0, ())
                append(Statement("copy", (), placed(own, Node("tape", 1, 0), row, 0), (own,)))
        return Block(statements, len(ports)), [np.frombuffer(port, np.int64) for port in ports]
