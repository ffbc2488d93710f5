"""A strided view of a node, with the arithmetic that lowering rules are written in."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from .ir import Access, Node

if TYPE_CHECKING:
    from .graph import Graph


def _operator(op: str, swapped: bool = False) -> Callable[[Value, Operand], Value]:
    def apply(self: Value, other: Operand) -> Value:
        return self.graph.map(op, other, self) if swapped else self.graph.map(op, self, other)

    return apply


@dataclass(frozen=True)
class Value:
    graph: Graph
    node: Node
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    __and__, __or__ = _operator("and"), _operator("or")
    equals, differs = _operator("eq"), _operator("ne")

    def __neg__(self) -> Value:
        return self.apply("neg")

    def __invert__(self) -> Value:
        return self.apply("not")

    def __abs__(self) -> Value:
        return self.apply("abs")

    def apply(self, op: str, *others: Operand) -> Value:
        return self.graph.map(op, self, *others)

    def choose(self, yes: Operand, no: Operand) -> Value:
        return self.apply("where", yes, no)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def distinct(self) -> int:
        """How many elements are not broadcast copies."""
        return math.prod(n for n, stride in zip(self.shape, self.strides, strict=True) if stride)

    def is_literal(self, number: float) -> bool:
        return self.node.kind == "literal" and self.node.literal == number

    def access(self, axes: Sequence[int]) -> Access:
        return Access(self.node, self.offset, tuple([self.strides[axis] for axis in axes]))

    def expand(self, shape: Sequence[int]) -> Value:
        if not any(self.strides):
            return Value(self.graph, self.node, tuple(shape), (0,) * len(shape), self.offset)
        kept = (stride * (n != 1) for n, stride in zip(self.shape, self.strides, strict=True))
        strides = (0,) * (len(shape) - len(self.shape)) + tuple(kept)
        return Value(self.graph, self.node, tuple(shape), strides, self.offset)

    def pick_axes(self, axes: Sequence[int]) -> Value:
        """These axes in this order, at index 0 of any other."""
        shape = tuple(self.shape[axis] for axis in axes)
        return replace(self, shape=shape, strides=self.access(axes).strides)

    def transpose(self, first: int = -2, second: int = -1) -> Value:
        axes = list(range(len(self.shape)))
        axes[first], axes[second] = axes[second], axes[first]
        return self.pick_axes(axes)

    def unsqueeze(self, axis: int) -> Value:
        at = axis % (len(self.shape) + 1)
        shape = (*self.shape[:at], 1, *self.shape[at:])
        return replace(self, shape=shape, strides=(*self.strides[:at], 0, *self.strides[at:]))

    def narrow(self, axis: int, start: int, length: int, step: int = 1) -> Value:
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = length, strides[axis] * step
        offset = self.offset + start * self.strides[axis]
        return Value(self.graph, self.node, tuple(shape), tuple(strides), offset)

    def flip(self, axis: int) -> Value:
        return self.narrow(axis, self.shape[axis] - 1, self.shape[axis], -1)

    def diagonal(self) -> Value:
        strides = (*self.strides[:-2], self.strides[-2] + self.strides[-1])
        return replace(self, shape=self.shape[:-1], strides=strides)

    def constant(self) -> torch.Tensor:
        """The elements of a view of data, in float64."""
        return self.node.values().double()[torch.from_numpy(self.ids() - self.node.first_id)]

    def ids(self) -> np.ndarray:
        """The graph-wide id of each element. Broadcast axes take no memory."""
        ids = np.array(self.node.first_id + self.offset, dtype=np.int64)
        if self.size == 1:
            return ids.reshape(self.shape)
        for n, stride in zip(self.shape, self.strides, strict=True):
            ids = ids[..., None] + np.arange(n if stride else min(n, 1)) * stride
        return np.broadcast_to(ids, self.shape)


Operand = Value | float
