"""Turns PyTensor graphs into functions: by way of JAX, or by PyTensor's own back ends."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...._limits import check_time
from ...._memory import uncollected
from ...._messages import optional
from ...._target.oracle import Oracle
from ...jax.tracing import Arrays, Shapes, Traced, precise
from ...layout import split
from ..bridge import Rows, ValueAndGrad, as_density
from ..density import JAX_POINTS, LogDensity, in_jax_quickly
from .interpreter import Interpreter
from .rewrites import for_jax, where_valid, without_checks

Variables = Mapping[str, Any]
# Makes a function from a graph's inputs and outputs.
Build = Callable[[list[Any], list[Any]], Callable[..., Any]]

_INTERPRETED_POINTS = 9  # in one check


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silences remarks on graphs that the user did not write. It also undoes what importing the JAX
    back end does, which switches JAX to float64 and changes XLA's flags.
    """
    config = optional("jax", "pymc").config
    double = config.jax_enable_x64
    flags = os.environ.get("XLA_FLAGS")
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), uncollected():
            yield
    finally:
        if config.jax_enable_x64 != double:
            config.update("jax_enable_x64", double)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})


def as_plain(variable: Any) -> Any:
    """A variable of `pymc.dims` as a tensor. Any other is one already."""
    return variable.values if hasattr(variable.type, "dims") else variable


def data_in(outputs: Iterable[Any]) -> list[Any]:
    """The shared variables that hold data, and not a random generator."""
    from pytensor.compile import SharedVariable
    from pytensor.graph import ancestors

    shared = [v for v in ancestors(outputs) if isinstance(v, SharedVariable)]
    return [v for v in shared if hasattr(v.type, "dtype")]


class Graph:
    """Named outputs of named inputs, with the data as they are now."""

    def __init__(self, inputs: Variables, outputs: Variables, shapes: Shapes) -> None:
        from pytensor import tensor as pt
        from pytensor.graph import clone_replace

        self.shapes = {name: shapes[name] for name in inputs}
        self.names = list(outputs)
        self.inputs = [pt.tensor(dtype=v.type.dtype, shape=v.type.shape) for v in inputs.values()]
        replacements = {
            old: old.type.filter_variable(new)
            for old, new in zip(inputs.values(), self.inputs, strict=True)
        }
        for data in data_in(outputs.values()):
            replacements[data] = data.type.constant_type(data.type, data.get_value())
        plain = [as_plain(output) for output in outputs.values()]
        self.outputs = clone_replace(plain, replacements) if plain else []

    def in_jax(self) -> Traced:
        """It raises `NotImplementedError` for an op that PyTensor cannot write in JAX."""
        return self._traced(self.outputs, lambda *results: results)

    def _density_in_jax(self) -> Traced:
        with quietly():
            parts = list(without_checks(self.outputs[0]))
        return self._traced(parts, lambda total, valid: [where_valid()(total, valid)])

    def _traced(self, outputs: list[Any], finish: Callable[..., Any]) -> Traced:
        """`finish` turns the values of these outputs into the graph's own."""
        with quietly():
            optional("pymc.sampling.jax", "pymc")  # which writes PyMC's own ops in JAX
            from pytensor.link.jax.dispatch import jax_funcify

            try:
                with precise():  # or the data would be rounded to float32
                    function = jax_funcify(for_jax(self.inputs, outputs))
            except NotImplementedError as error:
                op = re.sub(r"\{.*", "", str(error).rpartition("`: ")[2], flags=re.DOTALL)
                raise NotImplementedError(f"PyTensor cannot write this in JAX: {op}") from None

            def named(x: Arrays) -> Arrays:
                results = finish(*function(*(x[k] for k in self.shapes)))
                return dict(zip(self.names, results, strict=True))

            return Traced(named, self.shapes)

    def in_pytensor(self, outputs: list[Any], build: Build) -> Callable[[Arrays], list[Any]]:
        """A function of rows, which gives a stack for each output."""
        with quietly():
            function = build(self.inputs, outputs)

        def call(rows: Arrays) -> list[Any]:
            given = (rows[k].astype(v.dtype) for k, v in zip(self.shapes, self.inputs, strict=True))
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                found = []
                for point in zip(*given, strict=True):
                    check_time()
                    found.append(function(*map(np.asarray, point)))
            return [np.stack(column) for column in zip(*found, strict=True)]

        return call

    def on_rows(self) -> Rows:
        """The function of a batch, built at its first call: in JAX if that can run it."""

        @functools.cache
        def built() -> Rows:
            with contextlib.suppress(Exception):
                return self.in_jax().on_rows()
            function = self.in_pytensor(self.outputs, compiled)
            return lambda rows: dict(zip(self.names, function(rows), strict=True))

        return lambda rows: built()(rows) if self.names else {}

    def log_density(self) -> LogDensity:
        """For a graph whose one output is a log density.

        Its oracle is PyMC's default back end. The quick ones interpret the graph: first without its
        gradient, which takes longer to build than all the rest. A scan would run step by step, so there
        it is the JAX form that PyMC's own JAX samplers use.
        """
        from pytensor.graph import ancestors

        traced = functools.cache(self._density_in_jax)
        nodes = [variable.owner for variable in ancestors(self.outputs) if variable.owner]
        narrow = any(variable.dtype != "float64" for variable in self.inputs)
        oracle = Oracle(
            compiled=as_density(lambda: self._value_and_grad(compiled)),
            quick=(
                as_density(lambda: self._value_and_grad(Interpreter, with_gradient=False)),
                as_density(lambda: self._value_and_grad(Interpreter)),
            ),
            points=_INTERPRETED_POINTS,
            rounding=0.0 if narrow else None,
            slow=any(type(node.op).__name__ == "DifferentialEquation" for node in nodes),
        )
        if any(map(has_scan, nodes)):
            oracle = replace(
                oracle, quick=(in_jax_quickly(traced, self.shapes),), points=JAX_POINTS
            )
        return LogDensity.of(traced, oracle)

    def _value_and_grad(self, build: Build, with_gradient: bool = True) -> ValueAndGrad:
        import pytensor
        from pymc.pytensorf import rewrite_pregrad
        from pytensor.gradient import NullTypeGradError
        from pytensor.graph import rewrite_graph

        with quietly():
            value = self.outputs[0]
            if "pytensor.xtensor" in sys.modules:  # which registers this rewrite
                value = rewrite_graph(value, include=("lower_xtensor",), clone=False)
            # Only a first comparison may skip the rewrites, since the default back end can overrule it.
            value = rewrite_pregrad(value) if build is compiled else value
            slopes = []
            if with_gradient:
                with contextlib.suppress(NotImplementedError, NullTypeGradError):
                    slopes = pytensor.grad(value, self.inputs, disconnected_inputs="ignore")
        function = self.in_pytensor([value, *slopes], build)

        def value_and_grad(x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            value, *slopes = function(split(x, self.shapes))
            return value, np.hstack([s.reshape(len(x), -1) for s in slopes]) if slopes else None

        return value_and_grad


def compiled(inputs: list[Any], outputs: list[Any], mode: str | None = None) -> Callable[..., Any]:
    """PyMC's function of a graph, by default with its usual back end."""
    from pymc.pytensorf import compile

    return compile(inputs, outputs, random_seed=0, mode=mode, on_unused_input="ignore")


def in_python(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """PyMC's function of a graph, with no compiler. Unlike an `Interpreter`, it can draw."""
    import pytensor

    # Whatever the mode, a graph within an op would be compiled to C, some at their first call.
    settings = pytensor.config.change_flags(cxx="")
    with settings:
        function = compiled(inputs, outputs, "FAST_COMPILE")

    def call(*arrays: np.ndarray) -> Any:
        with settings:
            return function(*arrays)

    return call


def has_scan(node: Any) -> bool:
    inner = getattr(node.op, "fgraph", None)
    return type(node.op).__name__ == "Scan" or bool(inner and any(map(has_scan, inner.apply_nodes)))
