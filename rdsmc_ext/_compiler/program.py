"""A traced target, ready to be written out for either device."""

from __future__ import annotations

import copy
import functools
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import torch

from .. import _core
from .._memory import uncollected
from .emit import emit
from .ir import (
    LONG,
    MOST_STATEMENTS,
    ROUTINES,
    Access,
    Node,
    Statement,
    Unsupported,
    cost,
    is_tiled,
)
from .pooling import pool_rows
from .roll import roll
from .schedule import needed
from .storage import Mode
from .trace import Evaluate, trace
from .value import Value
from .warp import BLOCK, WARP, serial_cost

INCLUDE = Path(_core.__file__).parent / "include"
MOST_DIMENSIONS = 10_000
MOST_SCRATCH = 1 << 21  # values for one chain
MOVE_COST = 50  # instructions for each coordinate, besides the target
_DRAW_COST = 5  # the part of them that every thread of a warp repeats
# A warp must shorten a chain this many times, to make up for its idle and repeated work.
_WARP_GAIN = 8
_BLOCK_GAIN = 8  # likewise, over a warp
_STREAMED = (
    1 << 14
)  # values of data, from which they do not stay in the L1 cache, and chains share loads
_REGISTER_DIMENSIONS = 4
_LARGE_PRODUCT = 1 << 18  # entries. Each warp would read them all, where cuBLAS shares them
_LARGEST_FACTOR = 200  # rows. Beyond, a pack of matrices leaves the cache, and LAPACK is faster
_COPIED_UP_TO = 250  # statements, in a target that is also built without its value
_WORTH_A_COPY = 0.1  # of a leapfrog step. The copy doubles the time to build
_IN_REGISTERS = "#define RDSMC_STATE_IN_REGISTERS"
_REALS = {torch.float32: "float", torch.float64: "double"}


@dataclass(frozen=True)
class Unit:
    """One device's source, with the arguments that its kernels take."""

    text: str
    data: torch.Tensor
    indices: torch.Tensor
    memory: int  # values that one chain needs, beside the stack
    threads: int  # that share a chain
    chains: int  # that those threads run side by side, on CUDA
    serial_cost: float  # instructions of each of those threads, in a leapfrog step

    @property
    def source(self) -> str:
        return self_contained(self.text)

    @property
    def in_registers(self) -> bool:
        """Whether a chain's `memory` is in registers, and so lasts for one launch."""
        return _IN_REGISTERS in self.text

    def in_memory(self) -> Unit:
        return replace(self, text=self.text.replace(_IN_REGISTERS, ""))


class Program:
    @uncollected()
    def __init__(self, evaluate: Evaluate, point: torch.Tensor) -> None:
        self.dim, self.dtype = len(point), point.dtype
        if self.dim > MOST_DIMENSIONS:
            raise Unsupported(
                f"it has {self.dim:,} dimensions, over the {MOST_DIMENSIONS:,} of a kernel"
            )
        value, gradient, self.branches = trace(evaluate, point)
        self._value = _output(value, "value")
        outputs = [self._value, _output(gradient, "gradient")]
        statements = needed(outputs)
        self.unpooled_cost = cost(statements)
        self._take(statements := pool_rows(statements))
        if self._length > MOST_STATEMENTS:
            raise Unsupported(
                f"its value and gradient take over {MOST_STATEMENTS:,} operations that do not repeat"
            )
        self.value_cost = cost(needed([self._value]))
        for_the_value = self.cost - cost(needed(outputs[1:]))
        self._value_is_costly = len(statements) <= _COPIED_UP_TO and (
            for_the_value > _WORTH_A_COPY * (self.cost + MOVE_COST * self.dim)
        )

    def _take(self, statements: list[Statement]) -> None:
        self._statements = statements
        self._rolled = roll(statements)
        self._length = sum(len(block.statements) for block in self._rolled.blocks)
        self.cost = cost(statements)

    def without_gradient(self) -> Program:
        """The value alone, with zeros for a gradient."""
        kept = set(needed([self._value]))
        zero = Access(Node("literal", 1, 0), 0, (0,))
        gradient = Access(Node("gradient", self.dim, 0), 0, (1,))
        gradient.node.writers.append(Statement("copy", (self.dim,), gradient, (zero,)))
        other = copy.copy(self)
        other._take([s for s in self._statements if s in kept] + gradient.node.writers)
        other._value_is_costly = False
        return other

    def suits_torch(self, device: str) -> bool:
        """Whether most of its work is linear algebra that torch's libraries do faster there."""

        def theirs(s: Statement) -> bool:
            if s.op == "product":
                return device == "cuda" and math.prod(s.sizes) >= _LARGE_PRODUCT
            return bool(s.sizes) and s.sizes[0] > _LARGEST_FACTOR

        return cost(list(filter(theirs, self._statements))) > self.cost / 2

    def _serial_cost(self, threads: int) -> float:
        """Of a leapfrog step, for each of so many threads that share it."""
        if threads == 1:
            return self.cost + MOVE_COST * self.dim
        moves = MOVE_COST * -(-self.dim // threads) + _DRAW_COST * self.dim
        return serial_cost(self._statements, threads) + moves

    def _threads_on_cuda(self) -> int:
        if self._rolled.calls or self._serial_cost(1) < _WARP_GAIN * self._serial_cost(WARP):
            return 1
        if any(statement.op in ROUTINES for statement in self._statements):  # written for a warp
            return WARP
        return BLOCK if self._serial_cost(WARP) >= _BLOCK_GAIN * self._serial_cost(BLOCK) else WARP

    def unit(self, device: str, forces: bool = False) -> Unit:
        """With `forces`, it is the gradient alone and in float32, for float64 chains on the CPU."""
        dtype = torch.float32 if forces else self.dtype
        cuda = device == "cuda"
        threads = self._threads_on_cuda() if cuda else 1
        mode: Mode = "lane" if not cuda else "warp" if threads > 1 else "thread"
        code = emit(self._rolled, mode, self.dtype == torch.float32, threads)
        if code.scratch > MOST_SCRATCH:
            raise Unsupported(
                f"one point needs {code.scratch:,} values of memory, over {MOST_SCRATCH:,}"
            )
        registers = mode == "thread" and self.dim <= _REGISTER_DIMENSIONS and not code.scratch
        compact = self._length >= LONG
        data = code.constants.packed("data", dtype)
        paired = mode == "warp" and len(data) >= _STREAMED and not compact
        tiled = not cuda and any(map(is_tiled, self._statements))
        twice = self._value_is_costly and not cuda
        entry = "cuda/fused.cuh" if cuda else "cpu/forces.h" if forces else "cpu/target.h"
        lines = []
        if registers:
            lines.append(_IN_REGISTERS)
        if mode == "warp":
            lines.append("#define RDSMC_WARP_A_CHAIN")
        if threads == BLOCK:
            lines.append(f"#define RDSMC_BLOCK_A_CHAIN {BLOCK}")
        if compact:
            lines.append("#define RDSMC_COMPACT")
        if compact or forces or tiled:  # with tiles, twice as much of a matrix then fits the cache
            lines.append("#define RDSMC_INTERLEAVE 1")
        if paired:
            lines.append("#define RDSMC_INTERLEAVE 2")
        lines += [
            '#include "kernels/lanes.h"',
            "namespace rdsmc {",
            f"using Real = {_REALS[dtype]};",
            "using V = Lanes<Real>;",
            "}  // namespace rdsmc",
            "// Generated by rdsmc_ext: one target's value and gradient.",
            '#include "kernels/linalg.h"',
            '#include "kernels/lookup.h"',
            '#include "kernels/special.h"',
            '#include "kernels/sums.h"',
            *['#include "kernels/tiles.h"'] * tiled,
            "namespace rdsmc {",
            "namespace {",
            "struct Target {",
            f"  static constexpr int kDim = {self.dim};",
            f"  static constexpr i64 kScratch = {code.scratch};",
            f"  static constexpr bool kValueIsCostly = {str(twice).lower()};",
            *code.lines,
            "};",
            "}  // namespace",
            "}  // namespace rdsmc",
            f'#include "{entry}"',
        ]
        memory = _core.chain_size(self.dim) + code.scratch
        return Unit(
            "\n".join([*lines, ""]),
            data,
            code.constants.packed("table", torch.int32),
            memory,
            threads,
            1 + paired,
            self._serial_cost(threads),
        )


def chains_source(dim: int, dtype: torch.dtype) -> str:
    """The CPU's chains for one dimension. The prebuilt ones serve any."""
    return self_contained(
        '#include "cpu/chains.h"\n'
        'extern "C" __attribute__((visibility("default"))) const rdsmc::Chains rdsmc_chains =\n'
        f"    rdsmc::kChains<{_REALS[dtype]}, {dim}>;\n"
    )


def _output(result: Value, kind: Literal["value", "gradient"]) -> Node:
    """The node that the kernel reads. A gradient that is put together piecewise is built in place."""
    graph, node = result.graph, result.node
    pieced = node.kind == "computed" and not node.regular and not node.writers[-1].after
    if not (pieced and result.shape and result == graph.whole(node, (node.size,))):
        node = graph.new(result.size, regular=False)
        graph.assign("copy", graph.whole(node, result.shape), result)
    node.kind = kind
    return node


@functools.cache
def _header(path: Path) -> str:
    return path.read_text().replace("#pragma once\n", "")


@functools.lru_cache(maxsize=8)
def self_contained(source: str) -> str:
    """Pastes in each of our headers, once."""
    seen: set[Path] = set()

    def expand(text: str, folder: Path) -> str:
        def paste(match: re.Match[str]) -> str:
            path = (folder / match[1]).resolve()
            if path in seen:
                return ""
            seen.add(path)
            return expand(_header(path), path.parent)

        return re.sub(r'^#include "(.+)"\n', paste, text, flags=re.MULTILINE)

    return expand(source, INCLUDE)
