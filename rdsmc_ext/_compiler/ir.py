"""The compiler's one representation: statements that fill flat arrays, for a single point."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch

MOST_TRACED = 2_000_000  # statements, with every pass of a Python loop counted
MOST_STATEMENTS = 20_000  # in the source
LONG = 600  # statements, from which the compiler looks for repetition
PART = 250  # statements in one function, beyond which compilers slow down sharply
MOST_ELEMENTS = 1 << 24
SHARED_LOGS_FROM = 16  # terms in one sum of log1p_unit

# Each operation's C++. An operand {m0} is read as a mask, and {0} as a number.
OPERATIONS = {
    "copy": "{0}",
    "neg": "-{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "where": "select({m0}, {1}, {2})",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "and": "{m0} & {m1}",
    "or": "{m0} | {m1}",
    "not": "!{m0}",
    "lookup": "lookup<V>({0}, {1})",  # element {0} of the constant array that begins at {1}
    **{
        name: name + "({0})"
        for name in (
            *("abs", "sqrt", "floor", "round", "exp", "expm1", "log", "log1p", "log1p_unit"),
            *("decay", "tanh", "sin", "cos", "atan", "erf", "erfc", "erfcx", "log_ndtr"),
            *("lgamma", "digamma", "trigamma", "reciprocal1p_unit"),
        )
    },
    **{
        name: name + "({0}, {1})"
        for name in ("maximum", "minimum", "greater", "lesser", "pow", "atan2", "times_sign")
    },
}
_CHEAP = frozenset({"copy", "neg", "abs", "add", "sub", "mul", "where", "lt", "le", "eq", "ne"})
GIVES_MASK = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})
# Routines of csrc/kernels/linalg.h. Their accesses point at the start of whole matrices.
ROUTINES = frozenset({"cholesky", "solve_lower", "invert", "product", "multiply"})
# Those that csrc/kernels/tiles.h has too, and the side from which a CPU's matrices repay that.
_TILED = frozenset({"cholesky", "solve_lower", "multiply"})
TILED_FROM = 32


class Unsupported(Exception):
    """The target cannot be compiled. The message says what stands in the way."""


@dataclass(eq=False, slots=True)
class Node:
    """A flat array. Its elements carry the graph-wide ids `first_id`, `first_id + 1`, ..."""

    # The compiler finds room for a "computed" node. The last three kinds have theirs already.
    kind: Literal["input", "literal", "data", "table", "computed", "value", "gradient", "tape"]
    size: int
    first_id: int
    literal: float = 0.0  # the value of a constant that has no `contents`
    contents: torch.Tensor | None = None
    writers: list[Statement] = field(default_factory=list)
    # Whether each writer covers the whole array in row-major order of its kept axes.
    regular: bool = True

    def values(self) -> torch.Tensor:
        """Of a constant."""
        if self.contents is None:
            return torch.tensor([self.literal], dtype=torch.float64, device="cpu")
        return self.contents


class Access(NamedTuple):
    """Element `offset + strides . index` of a node, or of a table that points into the node."""

    node: Node
    offset: int
    strides: tuple[int, ...]
    table: Node | None = None
    # In a block, the node begins at `base`, plus the number that each call gives for `port`.
    base: int = 0
    port: int | None = None


@dataclass(eq=False, slots=True)
class Statement:
    """For each index in `extents`: dest = op(args), or dest = combine(dest, op(args))."""

    op: str
    extents: tuple[int, ...]
    dest: Access
    args: tuple[Access, ...]
    combine: str | None = None
    sizes: tuple[int, ...] = ()  # a routine's matrix sizes
    after: tuple[Statement, ...] = ()  # earlier writers of `dest` that must come first


def row_major(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The strides of a contiguous array."""
    strides = [1] * len(shape)
    for axis in range(len(shape) - 1, 0, -1):
        strides[axis - 1] = strides[axis] * shape[axis]
    return tuple(strides)


def is_tiled(statement: Statement) -> bool:
    return statement.op in _TILED and min(statement.sizes) >= TILED_FROM


def cost(statements: list[Statement]) -> int:
    """Roughly their arithmetic instructions."""

    def each(s: Statement) -> int:
        if s.op == "multiply":
            return math.prod(s.sizes)
        if s.sizes:
            return s.sizes[0] ** (1 if s.op == "product" else 2) * s.sizes[-1]
        return 1 if s.op in _CHEAP else 12

    return sum(math.prod(s.extents) * each(s) for s in statements)
