"""Builds the statements of a target, sharing and simplifying as it goes."""

from __future__ import annotations

import bisect
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._torch_names import version
from .ir import LONG, MOST_ELEMENTS, MOST_TRACED, Access, Node, Statement, Unsupported, row_major
from .value import Operand, Value

# Only these numbers are written into the source. Any other is data, so changing it needs no build.
_LITERALS = frozenset({0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5, math.inf, -math.inf})
_NEUTRAL = {"add": 0.0, "mul": 1.0, "maximum": -math.inf, "greater": -math.inf, "minimum": math.inf}


class Graph:
    def __init__(self, dim: int, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.nodes: list[Node] = []
        self._first_ids: list[int] = []
        self._statements = 0
        self._shared: dict[Hashable, Node] = {}
        self.memo: dict[Hashable, Any] = {}  # for what rules derive from constants
        self._borrowed: list[torch.Tensor] = []
        self.zero = self.scalar(0.0)  # first, so that id 0 means zero
        self.input = self.whole(self._node("input", dim), (dim,))

    def whole(self, node: Node, shape: Sequence[int]) -> Value:
        return Value(self, node, tuple(shape), row_major(tuple(shape)))

    def owner(self, element_id: int) -> Node:
        return self.nodes[bisect.bisect_right(self._first_ids, element_id) - 1]

    def scalar(self, number: float) -> Value:
        number = float(number) + 0.0
        key = ("scalar", repr(number))
        if key not in self._shared:
            inline = number in _LITERALS or math.isnan(number)
            self._shared[key] = self._number("literal" if inline else "data", number)
        return Value(self, self._shared[key], (), ())

    def given(self, number: float) -> Value:
        """A number in the user's arithmetic.

        In a long graph it may be one observation of many. Each then gets a node of its own, so that
        a 0, a 1 or a repeated value does not make one pass of a loop differ from the next.
        """
        if self._statements < LONG:
            return self.scalar(number)
        return Value(self, self._number("data", float(number)), (), ())

    def table(self, positions: np.ndarray) -> Node:
        entries = positions.astype(np.int32, order="C")
        if (key := ("table", entries.tobytes())) not in self._shared:
            self._shared[key] = self.stored("table", torch.from_numpy(entries))
        return self._shared[key]

    def data(self, tensor: torch.Tensor) -> Value:
        """A constant, stored once however it is transposed, with its longest axis outermost."""
        if tensor.numel() == 1:
            key: Hashable = ("datum", tensor.data_ptr(), version(tensor), tensor.dtype)
            if key not in self._shared:
                self._borrowed.append(tensor)
                self._shared[key] = self._number("data", float(tensor.item()))
            return Value(self, self._shared[key], tuple(tensor.shape), (0,) * tensor.dim())
        axes = [a for a in range(tensor.dim()) if tensor.shape[a] != 1 and tensor.stride(a)]
        axes.sort(key=lambda axis: (-tensor.shape[axis], -tensor.stride()[axis]))
        shape, strides = tuple(tensor.shape[a] for a in axes), tuple(tensor.stride(a) for a in axes)
        key = ("data", tensor.data_ptr(), version(tensor), tensor.dtype, shape, strides)
        if key not in self._shared:
            self._borrowed.append(tensor)  # while it lives, no other tensor has its address
            dense = tensor.detach().as_strided(shape, strides)
            self._shared[key] = self.stored("data", dense.to("cpu", copy=True))
        return self._spread(self._shared[key], tuple(tensor.shape), axes)

    def stored(self, kind: str, contents: torch.Tensor) -> Node:
        node = self._node(kind, contents.numel())
        node.contents = contents.reshape(-1).contiguous()
        return node

    def new(self, size: int, regular: bool = True) -> Node:
        if size > MOST_ELEMENTS:
            raise Unsupported(
                f"one point needs an array of {size:,}, over {MOST_ELEMENTS:,} values"
            )
        node = self._node("computed", size)
        node.regular = regular
        return node

    def write(self, statement: Statement) -> Statement:
        self._statements += 1
        if self._statements > MOST_TRACED:
            raise Unsupported(f"its value and gradient take over {MOST_TRACED:,} operations")
        statement.dest.node.writers.append(statement)
        return statement

    def fill(self, node: Node, shape: tuple[int, ...], number: float) -> Statement:
        source = Access(self.scalar(number).node, 0, (0,) * len(shape))
        return self.write(Statement("copy", shape, Access(node, 0, row_major(shape)), (source,)))

    def map(self, op: str, *operands: Operand) -> Value:
        """An elementwise operation, computed once along any axis that all operands broadcast."""
        values = [v if isinstance(v, Value) else self.scalar(v) for v in operands]
        shapes = {value.shape for value in values}
        shapes.discard(())
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        if 0 in shape:
            return self.zero.expand(shape)
        values = [value.expand(shape) for value in values]
        if (simpler := self._simplify(op, values)) is not None:
            return simpler
        if op in ("add", "mul"):
            values.sort(key=lambda value: value.node.first_id + value.offset)
        axes = [a for a in range(len(shape)) if any(value.strides[a] for value in values)]
        extents = tuple(shape[axis] for axis in axes)
        args = tuple(value.access(axes) for value in values)
        key = (op, extents, args)
        if key not in self._shared:
            node = self._shared[key] = self.new(math.prod(extents))
            self.write(Statement(op, extents, Access(node, 0, row_major(extents)), args))
        return self._spread(self._shared[key], shape, axes)

    def operands(self, value: Value, op: str) -> list[Value]:
        """The operands of `value` in its own shape, if it is the result of `op`."""
        statement = self._definition(value)
        if statement is None or statement.op != op:
            return []
        operands = []
        for arg in statement.args:
            by_stride = dict(zip(statement.dest.strides, arg.strides, strict=True))
            strides = tuple(by_stride.get(stride, 0) for stride in value.strides)
            operands.append(Value(self, arg.node, value.shape, strides, arg.offset))
        return operands

    def prefer(self, costly: Value, cheap: Value) -> None:
        """Whoever asks for the elementwise result `costly` from now on gets the equal `cheap`."""
        statement = self._definition(costly)
        if statement and cheap.node.size == costly.node.size and cheap.strides == costly.strides:
            self._shared[statement.op, statement.extents, statement.args] = cheap.node

    def reduce(self, combine: str, over: Sequence[int], *factors: Value) -> Value:
        """Combines the product of one or two factors over some axes, which stay with size 1."""
        shape = np.broadcast_shapes(*(factor.shape for factor in factors))
        result = tuple(1 if axis in over else n for axis, n in enumerate(shape))
        if 0 in shape:
            return self.scalar(_NEUTRAL[combine]).expand(result)
        values = [factor.expand(shape) for factor in factors]
        if combine == "add" and len(values) == 1:
            values = self.operands(values[0], "mul") or values
        varies = [[a for a in over if value.strides[a]] for value in values]
        if len(values) == 2 and not all(varies):  # a factor that is constant leaves the sum
            fixed, other = values if not varies[0] else values[::-1]
            return replace(fixed, shape=result) * self.reduce(combine, over, other)
        if combine == "add" and not varies[0]:
            return replace(values[0], shape=result) * math.prod(shape[axis] for axis in over)
        axes = [
            axis
            for axis, n in enumerate(shape)
            if n > 1 and (axis in over or any(value.strides[axis] for value in values))
        ]
        kept = [axis for axis in axes if axis not in over]
        if kept == axes:
            return values[0]
        op = "mul" if len(values) == 2 else "copy"
        if (combine, op) == ("add", "copy") and (inner := self.operands(values[0], "log1p_unit")):
            op, values = "log1p_unit", inner
        extents, out = tuple(shape[a] for a in axes), tuple(shape[a] for a in kept)
        args = tuple(value.access(axes) for value in values)
        key = (combine, op, extents, tuple(axis in over for axis in axes), args)
        if key not in self._shared:
            if len(values) == 2 and values[0] != values[1]:
                args = tuple(self._recomputed(arg) for arg in args)
            node = self._shared[key] = self.new(math.prod(out))
            start = self.fill(node, out, _NEUTRAL[combine])
            dest = self._spread(node, shape, kept).access(axes)
            self.write(Statement(op, extents, dest, args, combine, after=(start,)))
        return self._spread(self._shared[key], result, kept)

    def scan(self, op: str, value: Value, axis: int) -> Value:
        """The running sum or product along an axis."""
        if not value.shape or value.shape[axis] <= 1 or value.size == 0:
            return value
        out = self.whole(self.new(value.size, regular=False), value.shape)
        rest = value.shape[axis] - 1
        first = self.assign("copy", out.narrow(axis, 0, 1), value.narrow(axis, 0, 1))
        earlier, terms = out.narrow(axis, 0, rest), value.narrow(axis, 1, rest)
        self.assign(op, out.narrow(axis, 1, rest), earlier, terms).after = (first,)
        return out

    def assign(self, op: str, dest: Value, *args: Value) -> Statement:
        axes = [axis for axis, n in enumerate(dest.shape) if n > 1]
        extents = tuple(dest.shape[axis] for axis in axes)
        return self.write(
            Statement(op, extents, dest.access(axes), tuple(a.access(axes) for a in args))
        )

    def routine(
        self, name: str, sizes: tuple[int, ...], out: tuple[int, ...], *matrices: Value
    ) -> Value:
        """Calls a routine on each matrix of a batch. `out` is the shape of one result."""
        batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
        axes = [axis for axis, n in enumerate(batch) if n > 1]
        args = tuple(self._dense(m).expand((*batch, *m.shape[-2:])).access(axes) for m in matrices)
        key = (name, sizes, batch, args)
        if key not in self._shared:
            node = self._shared[key] = self.new(math.prod((*batch, *out)), regular=False)
            dest = self.whole(node, (*batch, *out)).access(axes)
            self.write(Statement(name, tuple(batch[a] for a in axes), dest, args, sizes=sizes))
        return self.whole(self._shared[key], (*batch, *out))

    def _recomputed(self, access: Access) -> Access:
        """A difference such as `x - means` costs less to form again than to keep between loops."""
        node = access.node
        if not node.regular or len(node.writers) != 1 or node.writers[0].op not in ("add", "sub"):
            return access
        statement = node.writers[0]
        if any(arg.node.kind == "computed" for arg in statement.args):
            return access
        again = self.new(node.size)
        self.write(replace(statement, dest=statement.dest._replace(node=again)))
        return access._replace(node=again)

    def _dense(self, value: Value) -> Value:
        if value.node.kind == "data" and value == self.whole(value.node, value.shape):
            return value
        key = ("dense", value)
        if key not in self._shared:
            node = self._shared[key] = self.new(value.size)
            self.assign("copy", self.whole(node, value.shape), value)
        return self.whole(self._shared[key], value.shape)

    def _number(self, kind: str, number: float) -> Node:
        node = self._node(kind, 1)
        node.literal = number
        return node

    def _node(self, kind: str, size: int) -> Node:
        first_id = self.nodes[-1].first_id + max(self.nodes[-1].size, 1) if self.nodes else 0
        self.nodes.append(Node(kind, size, first_id))  # type: ignore[arg-type]
        self._first_ids.append(first_id)
        return self.nodes[-1]

    def _spread(self, node: Node, shape: tuple[int, ...], axes: Sequence[int]) -> Value:
        """Views a node that is row-major over `axes` as broadcast along the others."""
        if not axes:
            return Value(self, node, shape, (0,) * len(shape))
        strides = dict(zip(axes, row_major(tuple(shape[axis] for axis in axes)), strict=True))
        return Value(self, node, shape, tuple(strides.get(axis, 0) for axis in range(len(shape))))

    def _definition(self, value: Value) -> Statement | None:
        """The elementwise statement whose whole result this is, if there is one."""
        node = value.node
        if not node.regular or len(node.writers) != 1 or value.offset:
            return None
        statement = node.writers[0]
        axes = [(n, s) for n, s in zip(value.shape, value.strides, strict=True) if s and n > 1]
        own = list(zip(statement.extents, statement.dest.strides, strict=True))
        return statement if sorted(axes) == sorted(own) else None

    def _simplify(self, op: str, values: list[Value]) -> Value | None:
        first, last = values[0], values[-1]
        if op == "neg" and first.node.kind == "literal":
            return self.scalar(-first.node.literal).expand(first.shape)
        if op in ("neg", "abs", "decay") and (inner := self.operands(first, "neg")):
            return inner[0] if op == "neg" else self.map(op, inner[0])
        if op in ("add", "sub") and last.is_literal(0):
            return first
        if op in ("add", "sub") and (inner := self.operands(last, "neg")):
            return first - inner[0] if op == "add" else first + inner[0]
        if op == "add" and first.is_literal(0):
            return last
        if op == "mul":
            for one, other in ((first, last), (last, first)):
                if one.is_literal(1) or one.is_literal(-1):
                    return other if one.is_literal(1) else -other
                # The derivative of a square: double the small factor instead of the large one.
                if one.distinct > other.distinct and (inner := self.operands(one, "mul")):
                    for factor, rest in (inner, inner[::-1]):
                        if factor.is_literal(2):
                            return rest * (other * 2)
        if op == "div" and last.node.kind == "literal" and last.node.literal:
            return first * (1 / last.node.literal)
        if op == "div" and last.node.kind == "data":
            return first * replace(last, node=self._reciprocals(last.node))
        if op == "div" and last.distinct < first.distinct:
            return first * (1 / last)
        if op == "where" and first.node.kind == "literal":
            return values[1] if first.node.literal else last
        if op == "where" and values[1] == last:
            return last
        return self._choice_factored(*values) if op == "where" else None

    def _choice_factored(self, mask: Value, one: Value, other: Value) -> Value | None:
        """Takes out of a choice the sign and the logarithm that both sides share, as a Bernoulli's do."""
        if (ones := self.operands(one, "neg")) and (others := self.operands(other, "neg")):
            return -self.map("where", mask, ones[0], others[0])
        ones, others = (self.operands(side, "add") for side in (one, other))
        for k, shared in enumerate(ones):
            if shared in others and self.operands(shared, "log1p_unit"):
                return (
                    self.map("where", mask, ones[1 - k], others[1 - others.index(shared)]) + shared
                )
        return None

    def _reciprocals(self, node: Node) -> Node:
        key = ("reciprocals", node)
        if key not in self._shared:
            self._shared[key] = self.stored("data", 1 / node.values().double())
        return self._shared[key]
