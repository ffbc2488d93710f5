"""Runs a target's value and gradient at one real point, and records them as a graph.

Torch differentiates; the tracer sees the forward and backward ops alike. Whatever does not depend
on the point is simply computed by torch, which folds the constants.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from .._limits import check_time
from .._target.dispatch import map_tensors, tensors_in
from .._target.raising import user_is_about_to_raise
from .._torch_names import DispatchMode, Op, decomposition, negation_undone, writes_in_place
from .graph import Graph
from .ir import Unsupported
from .lower import Call, functional_name, has_rule
from .rules.complex import MAKE_COMPLEX, is_complex, on_parts
from .rules.expansions import EXPANSIONS
from .rules.networks import DECOMPOSED
from .shadow import Shadows, storage_key
from .value import Value

Evaluate = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]

MOST_PATHS = 32
_FILLS = frozenset(
    {"scalar_tensor", "zero"}
    | {
        form.format(fill)
        for fill in ("zeros", "ones", "full", "empty")
        for form in ("{}", "{}_like", "new_{}")
    }
    | {"empty_strided", "new_empty_strided"}
)
_CHECKS = frozenset({"_linalg_check_errors", "_assert_tensor_metadata", "_assert_async"})
_LEAKS = frozenset({"tolist", "numpy", "__array__", "__dlpack__", "data_ptr"})
_BUILDERS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})


@functools.cache
def _decomposition(op: Op) -> Callable[..., Any] | None:
    return decomposition(op, op.overloadpacket.__name__ in DECOMPOSED)


@functools.cache
def _tags(op: Op) -> frozenset[torch.Tag]:
    return frozenset(op.tags)


class _Tracer(DispatchMode):
    """Follows one path through the target's Python branches: first `choices`, then all False."""

    def __init__(self, graph: Graph, choices: tuple[bool, ...]) -> None:
        super().__init__()
        self.graph, self.shadows = graph, Shadows(graph)
        self.choices = choices
        self.conditions: list[Value] = []
        self.refusal: Unsupported | None = None  # TorchScript would wrap it, and a target catch it
        self.busy = False

    def refuse(self, refusal: Unsupported) -> Unsupported:
        self.refusal = self.refusal or refusal
        return refusal

    def __torch_dispatch__(self, op: Op, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        check_time()
        busy, self.busy = self.busy, True
        try:
            return self._dispatch(op, args, kwargs or {})
        except Unsupported as refusal:
            raise self.refuse(refusal) from None
        finally:
            self.busy = busy

    def _dispatch(self, op: Op, args: Any, kwargs: dict[str, Any]) -> Any:
        name, inputs = functional_name(op), tensors_in((args, kwargs))
        tags = _tags(op)
        if torch.Tag.nondeterministic_seeded in tags:
            raise Unsupported(f"the op {op} draws random numbers")
        if not any(map(self.shadows.depends, inputs)) or (name in _FILLS and name != "zero"):
            return self._constant(op, args, kwargs, inputs)
        if name in _CHECKS:
            return None
        if name == "_local_scalar_dense":
            return op(*args) if user_is_about_to_raise() else self._branch(args[0])
        if op is torch.ops.aten.view.dtype:
            raise Unsupported("it reinterprets the bits of a tensor")
        if op.is_view or name in ("_unsafe_view", "unsafe_split") or torch.Tag.inplace_view in tags:
            result = op(*args, **kwargs)
            if all(map(self.shadows.depends, tensors_in(result))):
                return result  # otherwise it copied, as `to` and `reshape` may
        if name == "zero":
            return self._dispatch(torch.ops.aten.fill_.Scalar, (args[0], 0), {})
        if any(tensor.is_neg() for tensor in inputs):  # the imaginary part of a conjugate
            with self:
                return op(
                    *map_tensors(lambda t: -negation_undone(t) if t.is_neg() else t, args), **kwargs
                )
        if name in MAKE_COMPLEX or is_complex([*args, *kwargs.values()]):
            with self:
                return on_parts(op, args, kwargs)
        if name in EXPANSIONS:
            with self:
                return EXPANSIONS[name](*args, **kwargs)
        if not has_rule(op):
            with self:
                result = (_decomposition(op) or op.decompose)(*args, **kwargs)
            if result is NotImplemented:
                raise Unsupported(f"the op {op} has no lowering")
            return result
        call = Call(self.graph, self.shadows, op, args, kwargs)
        if writes_in_place(op):
            self.shadows.adopt(args[0])
            (ids,) = call.lower([args[0]])
            assert ids is not None
            self.shadows.overwrite(args[0], ids)
            return op(*args, **kwargs)
        result = op(*args, **kwargs)
        shared = {storage_key(t) for t in inputs if t.layout == torch.strided}
        result = map_tensors(lambda t: t.clone() if storage_key(t) in shared else t, result)
        outputs = tensors_in(result)
        for out, ids in zip(outputs, call.lower(outputs), strict=True):
            if ids is not None:
                self.shadows.define(out, ids)
        return result

    def _constant(self, op: Op, args: Any, kwargs: Any, inputs: list[torch.Tensor]) -> Any:
        name, result = functional_name(op), op(*args, **kwargs)
        if op.is_view or name == "_unsafe_view":
            return result
        if "empty" in name:
            result.zero_()
        spreads = torch.Tag.pointwise in op.tags or name in ("sum", "_to_copy")
        # TorchScript fills a literal through its address, which no mode sees.
        filled = name in _FILLS and op is not torch.ops.aten.empty.memory_format
        uniform = filled or (spreads and all(map(self.shadows.is_uniform, inputs)))
        for out in tensors_in(result):
            self.shadows.set_uniform(out, uniform and not writes_in_place(op))
        return result

    def _branch(self, condition: torch.Tensor) -> bool:
        if condition.dtype != torch.bool:
            raise Unsupported("it turns a value into a Python number (item, float or math.*)")
        if len(self.conditions) >= MOST_PATHS:
            raise Unsupported(f"its Python branches on the point have over {MOST_PATHS} paths")
        self.conditions.append(self.shadows.value(condition).pick_axes([]))
        return len(self.conditions) <= len(self.choices) and self.choices[len(self.conditions) - 1]


class _LeakWatch(TorchFunctionMode):
    """Refuses the ways out of torch that the dispatcher does not see, which would freeze a value."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        watched = (
            args
            if name in _LEAKS
            else [a for a in args if isinstance(a, list | tuple) and name in _BUILDERS]
        )
        if not self._tracer.busy and any(map(self._tracer.shadows.depends, tensors_in(watched))):
            raise self._tracer.refuse(Unsupported(f"values leave torch through {name}()"))
        return function(*args, **(kwargs or {}))


def trace(evaluate: Evaluate, point: torch.Tensor) -> tuple[Value, Value, bool]:
    """The value and gradient of `evaluate`, and whether Python branches became selects in them."""
    graph = Graph(len(point), point.dtype)
    paths = 0

    def explore(choices: tuple[bool, ...]) -> list[Value]:
        nonlocal paths
        if (paths := paths + 1) > MOST_PATHS:
            raise Unsupported(f"its Python branches on the point have over {MOST_PATHS} paths")
        tracer, x = _Tracer(graph, choices), point.clone()
        tracer.shadows.define(x, graph.input.ids())
        try:
            with _LeakWatch(tracer), tracer:
                outputs = evaluate(x)
        except Exception as error:
            cause = f"tracing it raised {type(error).__name__}: {str(error).strip()[:200]}"
            raise tracer.refusal or Unsupported(cause) from error
        if tracer.refusal:
            raise tracer.refusal
        results = [tracer.shadows.value(output) for output in outputs]
        for depth in reversed(range(len(choices), len(tracer.conditions))):
            taken = explore((*choices, *[False] * (depth - len(choices)), True))
            results = [
                tracer.conditions[depth].choose(*pair) for pair in zip(taken, results, strict=True)
            ]
        return results

    value, gradient = explore(())
    return value, gradient, paths > 1
