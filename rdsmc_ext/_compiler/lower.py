"""Lowers one ATen call: picks the rule that applies, and returns the ids of its results."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch

from .._target.dispatch import map_tensors, tensors_in
from .._torch_names import Op, argument_names
from .graph import Graph
from .ir import Unsupported
from .placement import add_sparse, scatter_add
from .rules import RULES
from .rules.elementwise import trunc
from .rules.indexing import ACCUMULATES, INDEX_ARGUMENTS, MOVES
from .rules.lookups import BY_COMPUTED_INDEX, BY_COMPUTED_MASK
from .shadow import Shadows
from .value import Value

_CASTS = ("_to_copy", "copy")
_ARITHMETIC = ("add", "sub", "rsub", "mul", "div")
_LU_OUTPUT = {"_linalg_det": 1, "_linalg_slogdet": 2, "_linalg_solve_ex": 1}


@functools.cache
def functional_name(op: Op) -> str:
    """The name of an op, less the underscore that marks it as in place."""
    return op.overloadpacket.__name__.removesuffix("_")


@functools.cache
def _argument_names(op: Op) -> list[str]:
    return argument_names(op)


@functools.cache
def has_rule(op: Op) -> bool:
    name = functional_name(op)
    return op.namespace == "aten" and any(
        name in table for table in (RULES, MOVES, ACCUMULATES, _CASTS)
    )


class Call:
    """One op with its arguments, at least one of which depends on the point."""

    def __init__(
        self,
        graph: Graph,
        shadows: Shadows,
        op: Op,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> None:
        self._graph, self._shadows = graph, shadows
        self._op, self._name, self._args, self._kwargs = op, functional_name(op), args, kwargs
        self._named = {**dict(zip(_argument_names(op), args, strict=False)), **kwargs}

    def lower(self, outputs: list[torch.Tensor]) -> list[np.ndarray | None]:
        """The ids of each output, or None for one that is bookkeeping and stays constant."""
        name, named, first = self._name, self._named, outputs[0]
        unread = any(named.get(key) is not None for key in ("out", "reduce", "sorter"))
        if unread or any(out.is_complex() for out in outputs):
            raise Unsupported(f"the op {self._op} has no lowering")
        if name.startswith("bitwise") and first.dtype != torch.bool:
            raise Unsupported(f"the op {self._op} is lowered for booleans only")
        if name in _CASTS:
            source = named.get("src", named["self"])
            return [np.broadcast_to(self._cast(source, first.dtype), first.shape)]
        if name == "add" and first.numel() > 1 and (ids := self._sparse_sum()) is not None:
            return [ids]
        if name in RULES:
            results = self._apply(RULES[name])
        elif computed := self._computed_indices():
            table = BY_COMPUTED_MASK if computed[0].dtype == torch.bool else BY_COMPUTED_INDEX
            if name not in table or (results := self._apply(table[name])) is None:
                raise Unsupported(f"the op {self._op} has indices that depend on the point")
        elif name in ACCUMULATES and named.get("accumulate", "put" not in name):
            results = self._accumulate(first)
        elif name in MOVES:
            return [self._move()]
        else:
            raise Unsupported(f"the op {self._op} has no lowering")
        results = list(results) if isinstance(results, tuple) else [results]
        if name in _LU_OUTPUT and self._factors_the_transpose():
            results[_LU_OUTPUT[name]] = results[_LU_OUTPUT[name]].transpose()
        return [  # on CUDA, an op may leave the buffer for its backward pass empty
            self._fit(value, out) if out.numel() or not number else None
            for number, (value, out) in enumerate(zip(results, outputs, strict=True))
        ]

    def _apply(self, rule: Any) -> Any:
        args, kwargs = map_tensors(self._shadows.value, (self._args, self._kwargs))
        if self._name in _ARITHMETIC and isinstance(args[1], int | float):
            args = (args[0], self._graph.given(args[1]), *args[2:])
        if self._name != "polygamma" and self._name != "pow" and isinstance(args[0], int | float):
            args = (self._graph.scalar(args[0]), *args[1:])
        if self._name in ("xlogy", "special_xlog1py") and not isinstance(args[1], Value):
            args = (args[0], self._graph.scalar(args[1]))
        return rule(*args, **kwargs)

    def _factors_the_transpose(self) -> bool:
        """Torch does so for some ops and layouts, and its backward pass relies on that."""
        matrix, *rest = self._args
        upper = torch.ones(matrix.shape, dtype=matrix.dtype, device=matrix.device).triu()
        upper = upper if matrix.is_contiguous() else upper.mT.contiguous().mT
        factors = self._op(upper, *rest, **self._kwargs)[_LU_OUTPUT[self._name]]
        return bool((factors[..., 0, -1] == 0).all())

    def _fit(self, value: Value | None, out: torch.Tensor) -> np.ndarray | None:
        if value is None:
            return None
        if out.dtype == torch.bool and self._name in ("add", "sum"):
            value = value.differs(0)
        if value.size == out.numel():
            return value.ids().reshape(out.shape)
        try:
            return np.broadcast_to(value.ids(), out.shape)
        except ValueError:
            raise Unsupported(f"the op {self._op} is not lowered for these shapes") from None

    def _cast(self, source: torch.Tensor, dtype: torch.dtype) -> np.ndarray:
        if dtype.is_floating_point and dtype.itemsize < 4:
            raise Unsupported(f"it computes in {dtype}")
        if dtype == torch.bool and source.dtype != torch.bool:
            return self._shadows.value(source).differs(0).ids()
        if source.is_floating_point() and not dtype.is_floating_point:
            return trunc(self._shadows.value(source)).ids()
        return self._shadows.ids(source)

    def _sparse_sum(self) -> np.ndarray | None:
        terms = self._args[:2]
        if self._named.get("alpha", 1) != 1 or len(self._args) > 2:
            return None
        if not all(
            isinstance(t, torch.Tensor) and t.is_floating_point() and self._shadows.depends(t)
            for t in terms
        ):
            return None
        first, second = (self._shadows.ids(term) for term in terms)
        if first.shape != second.shape or (first.all() and second.all()):
            return None
        return add_sparse(self._graph, first, second)

    def _computed_indices(self) -> list[torch.Tensor]:
        indices = tensors_in([self._named.get(name) for name in INDEX_ARGUMENTS])
        return [index for index in indices if self._shadows.depends(index)]

    def _accumulate(self, out: torch.Tensor) -> Value:
        terms_name, read = ACCUMULATES[self._name]
        flat = torch.arange(out.numel(), dtype=torch.float64, device=out.device).reshape(out.shape)
        positions = read(flat, self._named).long().cpu().numpy()
        terms = self._shadows.value(self._named[terms_name]) * self._named.get("alpha", 1)
        if self._name == "scatter_add":
            for axis, length in enumerate(positions.shape):
                terms = terms.narrow(axis, 0, length)
        if terms.size == positions.size:
            positions = positions.reshape(terms.shape)
        total = scatter_add(tuple(out.shape), positions, terms)
        return (
            total
            if self._name.endswith("backward")
            else total + self._shadows.value(self._named["self"])
        )

    def _move(self) -> np.ndarray:
        """Runs the op itself on ids, held in float64 because every op takes that."""

        def as_ids(tensor: torch.Tensor) -> torch.Tensor:
            return torch.from_numpy(self._shadows.ids(tensor).astype(np.float64)).to(tensor.device)

        def convert(name: str, argument: Any) -> Any:
            if name == "value" and not isinstance(argument, torch.Tensor):
                return float(self._graph.scalar(argument).ids())
            return argument if name in INDEX_ARGUMENTS else map_tensors(as_ids, argument)

        converted = [convert(name, argument) for name, argument in self._named.items()]
        count = len(self._args)
        moved = self._op(
            *converted[:count], **dict(zip(self._kwargs, converted[count:], strict=True))
        )
        return moved.long().cpu().numpy()
