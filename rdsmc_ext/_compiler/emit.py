"""Writes a scheduled graph as C++ over the lane type `V`.

The text holds only numbers and names made here. Nothing that a user wrote can reach it.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace

from .ir import GIVES_MASK, OPERATIONS, ROUTINES, Access, Node, Statement
from .schedule import Loop, statements_in
from .storage import Place, Storage

_JAM = 4  # iterations of an outer loop that share each pass of its inner loops
_MOST_JAMMED = 80  # statements
_UNROLL = 4
_UNROLL_FOR_REGISTERS = 32
_PART = 250  # statements in one function, beyond which compilers slow down sharply
_SIGNATURE = (
    "(R point, R gradient, R scratch, const Real* RDSMC_RESTRICT data, "
    "const i32* RDSMC_RESTRICT indices)"
)


@dataclass(frozen=True)
class _Scope:
    """The open loops, and for the one that is jammed, how many iterations run side by side."""

    loops: tuple[Loop, ...] = ()
    jammed: Loop | None = None
    copies: int = 1


@dataclass
class Emitted:
    lines: list[str] = field(default_factory=list)
    scratch: int = 0
    local: int = 0
    # The constants and the index tables, each with its offset, in the order that they are packed.
    data: dict[Node, int] = field(default_factory=dict)
    tables: dict[Node, int] = field(default_factory=dict)


def emit(
    items: list[Loop | Statement], value: Node, gradient: Node, for_registers: bool
) -> Emitted:
    """The members of `struct Target`. With `for_registers`, short loops are unrolled, not jammed."""
    return _Writer(items, value, gradient, for_registers).write()


def _split(items: list[Loop | Statement]) -> list[list[Loop | Statement]]:
    parts: list[list[Loop | Statement]] = [[]]
    count = 0
    for item in items:
        if count >= _PART:
            parts.append([])
            count = 0
        parts[-1].append(item)
        count += len(statements_in(item))
    return parts


def _literal(number: float) -> str:
    if math.isnan(number):
        return "not_a_number<V>()"
    if math.isinf(number):
        return "infinity<V>()" if number > 0 else "(-infinity<V>())"
    return f"V({number!r})"


def _worth_jamming(loop: Loop) -> bool:
    inner = (item.extent for item in loop.body if isinstance(item, Loop))
    return len(loop.axes) <= _MOST_JAMMED and max(inner, default=0) > _UNROLL


class _Writer:
    def __init__(
        self, items: list[Loop | Statement], value: Node, gradient: Node, for_registers: bool
    ) -> None:
        self._parts = _split(items)
        self._value, self._gradient = value, gradient
        self._unroll = _UNROLL_FOR_REGISTERS if for_registers else _UNROLL
        self._copies = {
            item: min(_JAM, item.extent)
            for item in items
            if isinstance(item, Loop)
            and _worth_jamming(item)
            and not (for_registers and item.extent <= self._unroll)
        }
        storage = Storage(self._parts, self._copies, {value, gradient})
        self._places = storage.places
        self._out = Emitted(scratch=storage.scratch, local=storage.local)
        self._ends = {"data": 0, "table": 0}
        self._declared: dict[Loop | int | None, list[Place]] = defaultdict(list)
        for place in self._places.values():
            if place.scratch is None:
                self._declared[place.loops[-1] if place.loops else place.part].append(place)

    def write(self) -> Emitted:
        call = "(point, gradient, scratch, data, indices)"
        several = len(self._parts) > 1
        for number, part in enumerate(self._parts):
            kind, name = (
                ("RDSMC_OUTLINE", f"part{number}") if several else ("RDSMC_INLINE", "evaluate")
            )
            self._line(0, f"template <class R> static {kind} V {name}{_SIGNATURE} {{")
            self._line(1, "V value(0);")
            self._block(part, number, _Scope())
            self._line(1, "return value;")
            self._line(0, "}")
        if several:
            self._line(0, f"template <class R> static RDSMC_INLINE V evaluate{_SIGNATURE} {{")
            self._line(1, "V value(0);")
            for number in range(len(self._parts)):
                self._line(1, f"value += part{number}{call};")
            self._line(1, "return value;")
            self._line(0, "}")
        return self._out

    def _line(self, depth: int, text: str) -> None:
        self._out.lines.append("  " * (depth + 1) + text)

    def _block(self, items: list[Loop | Statement], owner: Loop | int, scope: _Scope) -> None:
        depth = len(scope.loops) + 1
        for place in self._declared[owner]:
            for copy in range(scope.copies):
                name = self._name(place, scope, copy)
                size = f"[{place.size}]" if place.indexed else ""
                lost = f", {name}_lost(0)" if place.compensated else ""
                kind = "MaskOf<V>" if place.mask else "SumOfLogs<V>" if place.shares_logs else "V"
                self._line(depth, f"{kind} {name}{size}{lost};")
        for item in items:
            if isinstance(item, Loop):
                self._loop(item, scope)
            else:
                for copy in range(scope.copies):
                    self._line(depth, self._statement(item, scope, copy))

    def _loop(self, loop: Loop, scope: _Scope) -> None:
        depth, index = len(scope.loops) + 1, f"i{len(scope.loops)}"
        inner = replace(scope, loops=(*scope.loops, loop))
        step = self._copies.get(loop, 1)
        whole = loop.extent - loop.extent % step
        for begin, end, copies in ((0, whole, step), (whole, loop.extent, loop.extent - whole)):
            if begin == end:
                continue
            if loop.extent <= self._unroll and step == 1:
                self._line(depth, "RDSMC_UNROLL")
            elif scope.jammed and len(loop.body) == len(loop.axes) <= 2:
                self._line(depth, "RDSMC_UNROLL_PARTLY")
            self._line(
                depth, f"for (i64 {index} = {begin}; {index} < {end}; {index} += {copies}) {{"
            )
            self._block(
                loop.body, loop, replace(inner, jammed=loop, copies=copies) if step > 1 else inner
            )
            self._line(depth, "}")

    def _statement(self, statement: Statement, scope: _Scope, copy: int) -> str:
        def element(access: Access) -> str:
            return self._element(access, statement, scope, copy)

        dest, place = element(statement.dest), self._places.get(statement.dest.node)
        if statement.op in ROUTINES:
            starts = [
                re.sub(r"\[(.*)\]$", r" + (\1)", element(a))
                for a in (*statement.args, statement.dest)
            ]
            return f"{statement.op}<V>({', '.join([*map(str, statement.sizes), *starts])});"
        numbers, masks = [], {}
        for position, arg in enumerate(statement.args):
            text, source = element(arg), self._places.get(arg.node)
            is_mask = source and source.mask
            text += ".total()" if source and source.shares_logs else ""
            numbers.append(f"indicator<V>({text})" if is_mask else text)
            masks[f"m{position}"] = text if is_mask else f"({text} != 0)"
        if statement.op == "lookup":
            table = statement.args[1].node
            numbers[1] = f"data + {self._packed(table)}, {table.size}"
        if statement.combine and place and place.shares_logs:
            last = copy + 1 == scope.copies or scope.jammed in place.loops
            return f"{dest}.add({numbers[0]});" + f" {dest}.carry();" * last
        result = OPERATIONS[statement.op].format(*numbers, **masks)
        if statement.op in GIVES_MASK and not (place and place.mask):
            result = f"indicator<V>({result})"
        if statement.combine and place and place.compensated:
            return f"add_compensated({dest}, {dest}_lost, {result});"
        if statement.combine:
            result = OPERATIONS[statement.combine].format(dest, f"({result})")
        return f"{dest} = {result};"

    def _name(self, place: Place, scope: _Scope, copy: int) -> str:
        return f"{place.name}_{copy}" if scope.jammed in place.loops else place.name

    def _element(self, access: Access, statement: Statement, scope: _Scope, copy: int) -> str:
        node, place = access.node, self._places.get(access.node)
        if node.kind == "literal":
            return _literal(node.literal)
        if node is self._value:
            return "value"
        if place and not place.indexed:
            return self._name(place, scope, copy)
        offset, terms = place.shrink(access.offset) if place else access.offset, []
        for depth, loop in enumerate(scope.loops):
            stride = access.strides[loop.axes[statement]]
            if place:
                stride = 0 if loop in place.loops else place.shrink(stride)
            offset += stride * copy * (loop is scope.jammed)
            terms += [f"{stride} * i{depth}"] * (stride != 0)
        if access.table:
            offset, terms = (
                0,
                [f"indices[{' + '.join([str(self._packed(access.table) + offset), *terms])}]"],
            )
        array = "point" if node.kind == "input" else "gradient"
        if node.kind == "data":
            array, offset = "data", offset + self._packed(node)
        elif place and place.scratch is None:
            array = self._name(place, scope, copy)
        elif place and place.scratch is not None:
            array = "scratch"
            offset += place.scratch + place.size * copy * (scope.jammed in place.loops)
        text = f"{array}[{' + '.join([str(offset), *terms])}]"
        return f"V({text})" if node.kind == "data" else text

    def _packed(self, node: Node) -> int:
        offsets = self._out.data if node.kind == "data" else self._out.tables
        if node not in offsets:
            offsets[node] = self._ends[node.kind]
            self._ends[node.kind] += node.size
        return offsets[node]
