"""Traces JAX functions in float64, and runs what it traced on batches of points."""

from __future__ import annotations

import contextlib
import functools
import itertools
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ..._messages import TargetError, describe, optional

Shapes = Mapping[str, tuple[int, ...]]
Arrays = dict[str, Any]
Result = TypeVar("Result")

_BLOCK = 64  # rows in each call of a compiled function, so that one build serves any batch
_PATCHING = threading.RLock()
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# These insist that their operands' dtypes match, where jax.numpy would promote them.
_STRICT = (
    *("scan", "while_loop", "fori_loop", "cond", "switch", "associative_scan", "select"),
    *("dynamic_update_slice", "concatenate", "conv_general_dilated", "add", "sub", "mul", "div"),
)
_WIDER = {"float16": "float64", "float32": "float64", "int32": "int64", "complex64": "complex128"}


@contextlib.contextmanager
def precise() -> Iterator[Any]:
    """Yields JAX, with float64 switched on for this block and this thread alone."""
    jax = optional("jax", "jax")
    with jax.enable_x64(True), _own_conversions(optional("jax._src.dtypes", "jax")):
        yield jax


@contextlib.contextmanager
def _own_conversions(dtypes: Any) -> Iterator[None]:
    """Has JAX convert a view of each NumPy array, and not the array itself.

    JAX remembers each array's conversion, whichever precision was on. So after the user's own run in
    float32 we would get rounded data, and after ours their next run would get 64 bits and fail.
    """
    views: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # each array is kept, so its id is too

    def through_a_view(value: Any) -> Any:
        if type(value) is np.ndarray and threading.get_ident() == thread:
            value = views.setdefault(id(value), (value, value.view()))[1]
        return convert(value)

    thread = threading.get_ident()
    with _PATCHING:
        convert: Any = getattr(dtypes, "canonicalize_value", None)  # which is private
        dtypes.canonicalize_value = through_a_view
        try:
            yield
        finally:
            dtypes.canonicalize_value = convert


def widened(tree: Any) -> Any:
    """The same numbers, with every array of 32 bits in 64."""

    def widen(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        wider = _WIDER.get(str(leaf.dtype)) if is_array else None
        return leaf.astype(wider) if wider else leaf

    jax = optional("jax", "jax")
    return jax.tree.map(widen, tree)


def _promoting(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with its arguments and results widened, and those of the functions that it takes."""

    def argument(given: Any) -> Any:
        if isinstance(given, list | tuple) and given and all(map(callable, given)):
            return [_promoting(branch) for branch in given]
        is_function = callable(given) and not isinstance(given, type)
        return _promoting(given) if is_function else widened(given)

    def call(*args: Any, **kwargs: Any) -> Any:
        return widened(
            function(*map(argument, args), **{k: argument(v) for k, v in kwargs.items()})
        )

    return call


@contextlib.contextmanager
def _promoted_operands(jax: Any) -> Iterator[None]:
    """Lets a model that was written for float32 be traced in float64.

    Such a model may start a loop from a float32 state, which the first step then makes float64. JAX
    refuses that, and has no setting to promote the state. So for this block its strict functions are
    wrapped, under every name that a module outside its own core has imported them by.
    """
    wrappers = {id(f): _promoting(f) for f in (getattr(jax.lax, name) for name in _STRICT)}
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            names = {} if name.startswith("jax._src") else getattr(module, "__dict__", {})
            for key, value in list(names.items()):
                if id(value) in wrappers:
                    stack.callback(names.__setitem__, key, value)
                    names[key] = wrappers[id(value)]
        yield


def in_float64(trace: Callable[[Any], Result]) -> Result:
    """Calls `trace` with JAX in float64, and again with promoted operands if dtypes then clash."""
    with precise() as jax:
        try:
            return trace(jax)
        except TypeError:
            with _promoted_operands(jax):
                return trace(jax)


@contextlib.contextmanager
def blamed(what: str) -> Iterator[None]:
    """Turns an error in the user's model into a `TargetError`."""
    try:
        yield
    except (TargetError, ImportError):
        raise
    except Exception as error:
        raise TargetError(
            f"The {what} raised {describe(error)} when JAX traced it. It must run under jax.jit, "
            "with jax_enable_x64 on."
        ) from error


class Traced:
    """A JAX function from a dict of float arrays to a dict of arrays, with its data as they were."""

    def __init__(self, function: Callable[[Arrays], Arrays], shapes: Shapes) -> None:
        def trace(jax: Any) -> Any:
            like = {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in shapes.items()}
            return jax.make_jaxpr(lambda x: function(x), return_shape=True)(like)

        closed, results = in_float64(trace)
        self.jaxpr = closed.jaxpr
        self.consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        self.shapes = {name: shapes[name] for name in sorted(shapes)}
        self.results = {name: results[name] for name in sorted(results)}  # shapes and dtypes

    def __call__(self, inputs: Arrays, consts: Sequence[Any] | None = None) -> Arrays:
        core = optional("jax.extend.core", "jax")
        closed = core.ClosedJaxpr(self.jaxpr, list(self.consts if consts is None else consts))
        outputs = core.jaxpr_as_fun(closed)(*(inputs[name] for name in self.shapes))
        return dict(zip(self.results, outputs, strict=True))

    def inputs_of(self, names: Collection[str]) -> set[str]:
        """The inputs from which these results are computed."""
        prune = optional("jax.interpreters.partial_eval", "jax").dce_jaxpr
        used = prune(self.jaxpr, [name in names for name in self.results])[1]
        return set(itertools.compress(self.shapes, used[len(used) - len(self.shapes) :]))

    def only(self, names: Collection[str], shapes: Shapes) -> Traced:
        """The function of fewer inputs that gives these results. Other inputs are zero."""
        zeros = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        return Traced(lambda x: {k: v for k, v in self(zeros | x).items() if k in names}, shapes)

    def on_rows(self, optimised: bool = False) -> Callable[[Arrays], Arrays]:
        """The function of NumPy arrays with a leading batch axis. It compiles at its first call.

        The rows take turns in a compiled loop. Unlike vmap, that suits callbacks and loops of any length.
        """
        jax = optional("jax", "jax")

        def block(consts: Any, rows: Arrays, count: Any) -> Arrays:
            def step(row: Any, results: Arrays) -> Arrays:
                found = self({name: values[row] for name, values in rows.items()}, consts)
                return {name: results[name].at[row].set(value) for name, value in found.items()}

            empty = {
                k: jax.numpy.zeros((_BLOCK, *v.shape), v.dtype) for k, v in self.results.items()
            }
            return jax.lax.fori_loop(0, count, step, empty)

        compiled = jax.jit(block, compiler_options=None if optimised else _UNOPTIMISED)
        consts = functools.cache(lambda: jax.device_put(self.consts))

        def call(rows: Arrays) -> Arrays:
            total = len(next(iter(rows.values())))
            results = {k: np.empty((total, *v.shape), v.dtype) for k, v in self.results.items()}
            with precise():
                for first in range(0, total if results else 0, _BLOCK):
                    count = min(_BLOCK, total - first)
                    padded = {k: np.zeros((_BLOCK, *shape)) for k, shape in self.shapes.items()}
                    for name, values in padded.items():
                        values[:count] = rows[name][first : first + count]
                    for name, values in compiled(consts(), padded, count).items():
                        results[name][first : first + count] = np.asarray(values)[:count]
            return results

        return call
