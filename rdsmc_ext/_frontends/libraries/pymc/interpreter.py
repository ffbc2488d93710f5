"""Evaluates a PyTensor graph node by node, with each op's own Python code.

For a few points this is far quicker than to build a function. That takes a minute where a Python
loop has made tens of thousands of nodes.
"""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any

import numpy as np

from ...._limits import check_time


class Interpreter:
    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        from pytensor.graph import FunctionGraph

        graph = FunctionGraph(inputs, outputs, clone=True)
        self._inputs = graph.inputs
        self._outputs = graph.outputs
        self._constants = {v: v.data for v in graph.variables if hasattr(v, "data")}
        self._nodes = []
        fixed = []
        varying = set(self._inputs)
        for node in graph.toposort():
            if varying.isdisjoint(node.inputs):
                fixed.append(node)
            else:
                varying.update(node.outputs)
                self._nodes.append(node)
        _perform(fixed, self._constants)

    def __call__(self, *point: np.ndarray) -> list[np.ndarray]:
        given = {v: np.asarray(u, v.dtype) for v, u in zip(self._inputs, point, strict=True)}
        values = self._constants | given
        _perform(self._nodes, values)
        return [values[variable] for variable in self._outputs]


def _perform(nodes: list[Any], values: dict[Any, Any]) -> None:
    """Adds the nodes' results to the `values`."""
    import pytensor
    from pymc.logprob.utils import CheckParameterValue
    from pytensor import tensor as pt

    variadic = {pt.add: np.add, pt.mul: np.multiply}
    with (
        pytensor.config.change_flags(cxx=""),  # or a graph within an op would be compiled to C
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        for node in nodes:
            check_time()
            op = node.op
            operands = [values[variable] for variable in node.inputs]
            results: list[list[Any]] = [[None] for _ in node.outputs]
            if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
                results[0][0] = np.where(all(map(np.all, operands[1:])), operands[0], -math.inf)
            elif op in variadic:
                results[0][0] = _in_turn(variadic[op], operands, node.outputs[0].dtype)
            else:
                op.prepare_node(node, None, None, "py")
                op.perform(node, operands, results)
            values.update(zip(node.outputs, (result[0] for result in results), strict=True))


def _in_turn(function: np.ufunc, operands: list[np.ndarray], dtype: str) -> np.ndarray:
    """The op's own code takes few operands, and lets small integers overflow that rewrites would widen."""
    wide = "int64" if "int" in dtype else dtype
    return np.asarray(functools.reduce(function, (np.asarray(x, wide) for x in operands)))
