"""Decides where each computed array lives, and shrinks those that a loop consumes as it goes."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field
from typing import Literal

from .ir import GIVES_MASK, ROUTINES, SHARED_LOGS_FROM, Access, Node, Statement
from .roll import Rolled
from .schedule import Loop
from .warp import is_common

# What runs a chain: a SIMD lane, a CUDA thread, or the threads of a CUDA warp.
Mode = Literal["lane", "thread", "warp"]

# The longest array that is a local variable, and the values in all of them together.
_LOCAL = {"lane": (64, 2048), "thread": (8, 48), "warp": (8, 48)}
_COMPENSATE_FROM = 512  # terms in one float32 sum


@dataclass
class Place:
    """A node's storage. Inside its enclosing `loops`, only one iteration's slice exists."""

    name: str
    size: int
    loops: tuple[Loop, ...]
    part: int | None  # None if several functions use it
    first: int  # these two number the outermost loops and statements between which it is in use
    last: int = 0
    dropped: list[tuple[int, int]] = field(default_factory=list)  # (stride, extent) of each loop
    scratch: int | None = None  # its offset in scratch memory, or None for a local variable
    own: bool = False  # whether that is the memory of one thread in a warp
    indexed: bool = False
    mask: bool = False
    compensated: bool = False
    shares_logs: bool = False  # it is a SumOfLogs

    def shrink(self, position: int) -> int:
        """An offset or a stride, in the array without its dropped axes."""
        for stride, extent in self.dropped:
            position = position % stride + position // (stride * extent) * stride
        return position


class Storage:
    def __init__(
        self,
        parts: list[list[Loop | Statement]],
        copies: dict[Loop, int],
        rolled: Rolled,
        mode: Mode,
        single: bool,
    ) -> None:
        """`copies` says how many iterations of a loop run at once. The tape leads the scratch."""
        self.places: dict[Node, Place] = {}
        self.scratch = self._tape = rolled.tape
        self.own = 0
        # Blocks do not run in the order of their text, and a warp's threads do not keep step.
        self._reuses = rolled.calls is None and mode != "warp"
        self._in_use: list[tuple[int, int, Place]] = []  # where each begins and ends
        self._now = 0
        self._local = 0
        self._mode = mode
        self._single = single
        for number, part in enumerate(parts):
            self._visit(part, (), number)
        for node, place in self.places.items():
            self._settle(node, place, max((copies.get(loop, 1) for loop in place.loops), default=1))

    def _visit(self, items: list[Loop | Statement], loops: tuple[Loop, ...], part: int) -> None:
        for item in items:
            if not loops:
                self._now += 1
            if isinstance(item, Loop):
                self._visit(item.body, (*loops, item), part)
                continue
            for access in (item.dest, *item.args):
                if access.node.kind == "computed":
                    self._touch(access, item, loops if access.node.regular else (), part)

    def _touch(
        self, access: Access, statement: Statement, loops: tuple[Loop, ...], part: int
    ) -> None:
        node = access.node
        if node not in self.places:
            self.places[node] = Place(f"v{len(self.places)}", node.size, loops, part, self._now)
        place = self.places[node]
        place.last = self._now
        shared = 0
        while shared < min(len(loops), len(place.loops)) and loops[shared] is place.loops[shared]:
            shared += 1
        place.loops = loops[:shared]
        place.part = part if place.part == part else None
        place.indexed |= statement.op in ROUTINES or access.table is not None

    def _allocate(self, place: Place, size: int) -> int:
        """The first gap in the scratch that is large enough. Reusing it keeps more in the cache."""
        begin = self.scratch
        if self._reuses:
            self._in_use = [each for each in self._in_use if each[2].last >= place.first]
            begin = self._tape
            for taken, end, _ in self._in_use:
                if begin + size <= taken:
                    break
                begin = end
            bisect.insort(self._in_use, (begin, begin + size, place), key=lambda each: each[:2])
        self.scratch = max(self.scratch, begin + size)
        return begin

    def _settle(self, node: Node, place: Place, copies: int) -> None:
        last = node.writers[-1]
        for loop in place.loops:
            place.dropped.append((last.dest.strides[loop.axes[last]], loop.extent))
            place.size //= loop.extent
        place.dropped.sort(reverse=True)
        place.indexed |= place.size > 1
        needs = place.size * copies * place.indexed
        common = self._mode == "warp" and not place.loops and is_common(node)
        longest, budget = _LOCAL[self._mode]
        fits = place.part is not None and place.size <= longest and self._local + needs <= budget
        if fits and not common:
            self._local += needs
        elif self._mode == "warp" and not common:
            place.scratch, place.indexed, place.own = self.own, True, True
            self.own += place.size
        else:
            place.scratch, place.indexed = self._allocate(place, place.size * copies), True
        if not place.indexed and node.regular:
            place.mask = last.op in GIVES_MASK
            terms = [
                n for n, stride in zip(last.extents, last.dest.strides, strict=True) if not stride
            ]
            if last.combine == "add" and last.op == "log1p_unit":
                place.shares_logs = math.prod(terms) >= SHARED_LOGS_FROM
            elif last.combine == "add":
                place.compensated = self._single and max(terms) >= _COMPENSATE_FROM
