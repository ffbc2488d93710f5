"""Writes a scheduled graph as C++ over the lane type `V`.

The text holds only numbers and names made here. Nothing that a user wrote can reach it.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

from .constants import Constants
from .ir import GIVES_MASK, OPERATIONS, PART, ROUTINES, Access, Statement, cost, is_tiled
from .roll import Rolled
from .schedule import Loop, schedule, statements_in
from .storage import Mode, Place, Storage
from .warp import needs_fold

_JAM = 4  # iterations of an outer loop that share each pass of its inner loops
_MOST_JAMMED = 80  # statements
_LEAST_JAMMED = 0.02  # of a block's instructions. Lesser loops would not repay the longer build
_UNROLL = {"lane": 4, "thread": 8, "warp": 8}
_PARAMETERS = (
    "R point, R gradient, R scratch, const Real* RDSMC_RESTRICT data, "
    "const i32* RDSMC_RESTRICT indices"
)
_ARGUMENTS = "point, gradient, scratch, data, indices"
_ARRAYS = {"input": "point", "gradient": "gradient", "tape": "scratch", "data": "data"}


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
    constants: Constants = field(default_factory=Constants)


def emit(rolled: Rolled, mode: Mode, single: bool, threads: int) -> Emitted:
    """The members of `struct Target`, in float32 if `single`. So many `threads` share a chain."""
    return _Writer(rolled, mode, single, threads).write()


def _split(items: list[Loop | Statement]) -> list[list[Loop | Statement]]:
    parts: list[list[Loop | Statement]] = [[]]
    count = 0
    for item in items:
        if count >= PART:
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


def _worth_jamming(loop: Loop, of_its_block: int) -> bool:
    inner = (item.extent for item in loop.body if isinstance(item, Loop))
    fits = len(loop.axes) <= _MOST_JAMMED and max(inner, default=0) > _UNROLL["lane"]
    return fits and cost(list(loop.axes)) >= _LEAST_JAMMED * of_its_block


class _Writer:
    def __init__(self, rolled: Rolled, mode: Mode, single: bool, threads: int) -> None:
        self._rolled, self._mode = rolled, mode
        self._blocks = [_split(schedule(b.statements, mode == "warp")) for b in rolled.blocks]
        self._parts = [part for parts in self._blocks for part in parts]
        costs = [cost(block.statements) for block in rolled.blocks]
        self._copies = {
            item: min(_JAM, item.extent)
            for parts, whole in zip(self._blocks, costs, strict=True)
            for item in itertools.chain(*parts)
            if mode == "lane" and isinstance(item, Loop) and _worth_jamming(item, whole)
        }
        self._storage = storage = Storage(self._parts, self._copies, rolled, mode, single)
        self._places = storage.places
        self._out = Emitted(scratch=storage.scratch + threads * storage.own)
        self._running: dict[Statement, str] = {}  # sums that a register holds for now
        self._declared: dict[Loop | int | None, list[Place]] = defaultdict(list)
        for place in self._places.values():
            if place.scratch is None:
                self._declared[place.loops[-1] if place.loops else place.part].append(place)

    def write(self) -> Emitted:
        if several := len(self._parts) > 1:
            for number, part in enumerate(self._parts):
                self._open(f"RDSMC_OUTLINE void part{number}", ", const i32* ports, V& value")
                self._block(part, number, _Scope())
                self._line(0, "}")
        self._open("RDSMC_INLINE V evaluate", ", bool /* needs_value */")
        self._line(1, "V value(0);")
        self._calls() if several else self._block(self._parts[0], 0, _Scope())
        self._line(1, "return value;")
        self._line(0, "}")
        return self._out

    def _open(self, function: str, more: str) -> None:
        self._line(0, f"template <class R> static {function}({_PARAMETERS}{more}) {{")
        if self._storage.own:
            start = f"&scratch[{self._storage.scratch} + Team::rank()]"
            self._line(1, f"const Row<V, Team::kSize> own{{{start}}};")

    def _calls(self) -> None:
        numbers, table = iter(range(len(self._parts))), self._rolled.calls
        calls = [
            " ".join(f"part{next(numbers)}({_ARGUMENTS}, call + 1, value);" for _ in parts)
            for parts in self._blocks
        ]
        if table is None:
            self._line(1, f"const i32* call = indices; {calls[0]}")
            return
        self._line(
            1,
            f"for (const i32* call = indices + {self._out.constants.offset(table)}; *call >= 0;) {{",
        )
        self._line(2, "switch (*call) {")
        for number, (text, block) in enumerate(zip(calls, self._rolled.blocks, strict=True)):
            self._line(3, f"case {number}: {text} call += {1 + block.ports}; break;")
        self._line(2, "}")
        self._line(1, "}")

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
            if self._mode == "warp" and not scope.loops:
                self._meet(item)

    def _meet(self, item: Loop | Statement) -> None:
        """After work that the warp has shared, each thread gets the others' results."""
        if not (isinstance(item, Loop) and item.split):
            return
        for statement in filter(needs_fold, statements_in(item)):
            assert statement.combine
            place = self._places[statement.dest.node]
            mine = f"own[{place.scratch} + k]" if place.own else place.name + "[k]" * place.indexed
            given = mine + ".total()" * place.shares_logs
            how = OPERATIONS[statement.combine].format("a", "b")
            self._line(1, "RDSMC_UNROLL" if place.scratch is None else "RDSMC_ROLLED")
            self._line(1, f"for (int k = 0; k < {place.size}; ++k) {{")
            self._line(2, f"{mine} = Team::fold({given}, [](V a, V b) {{ return {how}; }});")
            self._line(1, "}")
        self._line(1, "Team::barrier();")

    def _loop(self, loop: Loop, scope: _Scope) -> None:
        depth, index = len(scope.loops) + 1, f"i{len(scope.loops)}"
        inner = replace(scope, loops=(*scope.loops, loop))
        step = self._copies.get(loop, 1)
        whole = loop.extent - loop.extent % step
        held = self._hold(loop, inner)
        for begin, end, copies in ((0, whole, step), (whole, loop.extent, loop.extent - whole)):
            if begin == end:
                continue
            if hint := self._hint(loop, scope):
                self._line(depth, hint)
            first, stride = ("Team::rank()", "Team::kSize") if loop.split else (begin, copies)
            self._line(
                depth, f"for (Index {index} = {first}; {index} < {end}; {index} += {stride}) {{"
            )
            self._block(
                loop.body, loop, replace(inner, jammed=loop, copies=copies) if step > 1 else inner
            )
            self._line(depth, "}")
        for statement, home in held.items():
            self._line(depth, f"{home} = {self._running[statement]};")

    def _hint(self, loop: Loop, scope: _Scope) -> str | None:
        if loop.extent <= _UNROLL[self._mode] and loop not in self._copies:
            return "RDSMC_UNROLL"
        light = len(loop.body) == len(loop.axes) <= 2
        if self._mode != "lane":  # left to itself, NVRTC unrolls until the registers run out
            return "RDSMC_UNROLL_PARTLY" if light else "RDSMC_ROLLED"
        return "RDSMC_UNROLL_PARTLY" if light and scope.jammed else None

    def _hold(self, loop: Loop, inner: _Scope) -> dict[Statement, str]:
        """Keeps in registers the sums in memory that this loop runs over. Gives their homes."""
        homes = {}
        for s in loop.body if self._mode != "lane" and not loop.split else ():
            if isinstance(s, Statement) and s.combine and not s.dest.table:
                place = self._places.get(s.dest.node)
                if not s.dest.strides[loop.axes[s]] and (place is None or place.indexed):
                    homes[s] = self._element(s.dest, s, inner, 0)
                    self._running[s] = f"sum{len(self._running)}"
                    self._line(len(inner.loops), f"V {self._running[s]} = {homes[s]};")
        return homes

    def _statement(self, statement: Statement, scope: _Scope, copy: int) -> str:
        def element(access: Access) -> str:
            return self._element(access, statement, scope, copy)

        if statement.op in ROUTINES:
            first, *others = statement.args
            if statement.op == "product" and self._mode == "warp":
                first = self._out.constants.for_a_warp(first, *statement.sizes)
            starts = [
                " + (".join(self._address(access, statement, scope, copy)) + ")"
                for access in (first, *others, statement.dest)
            ]
            name = statement.op + "_in_tiles" * (self._mode == "lane" and is_tiled(statement))
            return f"{name}<V>({', '.join([*map(str, statement.sizes), *starts])});"
        dest = self._running.get(statement) or element(statement.dest)
        place = self._places.get(statement.dest.node)
        numbers, masks = [], {}
        for position, arg in enumerate(statement.args):
            text, source = element(arg), self._places.get(arg.node)
            is_mask = source and source.mask
            text += ".total()" if source and source.shares_logs else ""
            numbers.append(f"indicator<V>({text})" if is_mask else text)
            masks[f"m{position}"] = text if is_mask else f"({text} != 0)"
        if statement.op == "lookup":
            table = statement.args[1].node
            numbers[1] = f"data + {self._out.constants.offset(table)}, {table.size}"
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
        if node.kind == "value":
            return "value"
        if place and not place.indexed:
            return self._name(place, scope, copy)
        if node.kind == "data" and scope.loops and scope.loops[0].split:
            axis = scope.loops[0].axes[statement]
            access = self._out.constants.coalesced(access, statement.extents, axis)
        text = "{}[{}]".format(*self._address(access, statement, scope, copy))
        return f"V({text})" if node.kind == "data" else text

    def _address(
        self, access: Access, statement: Statement, scope: _Scope, copy: int
    ) -> tuple[str, str]:
        """An array and an index."""
        node, place, constants = access.node, self._places.get(access.node), self._out.constants
        offset, terms = place.shrink(access.offset) if place else access.offset, []
        for depth, loop in enumerate(scope.loops):
            stride = access.strides[loop.axes[statement]]
            if place:
                stride = 0 if loop in place.loops else place.shrink(stride)
            offset += stride * copy * (loop is scope.jammed)
            terms += [f"{stride} * i{depth}"] * (stride != 0)
        if access.table:
            entry = " + ".join([str(constants.offset(access.table) + offset), *terms])
            offset, terms = 0, [f"indices[{entry}]"]
        offset += access.base + (constants.offset(node) if node.kind == "data" else 0)
        terms += [f"Index(ports[{access.port}])"] * (access.port is not None)
        if place is None:
            array = _ARRAYS[node.kind]
        elif place.scratch is None:
            array = self._name(place, scope, copy)
        else:
            array = "own" if place.own else "scratch"
            offset += place.scratch + place.size * copy * (scope.jammed in place.loops)
        return array, " + ".join([str(offset), *terms])
