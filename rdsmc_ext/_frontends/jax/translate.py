"""Turns a traced JAX function into a function of torch tensors, whose gradient torch takes.

Whatever depends on the data alone is computed here and held as tensors, which the compiler makes
arguments of its kernel.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

from ..._limits import check_time
from ..._messages import optional
from .equations import CALLS, CUSTOM_CALLS, alone, inner_function, scan_groups
from .indexing import Windows
from .primitives import FUNCTIONS, RULES, dtype_of
from .scans import split_scan
from .tracing import Traced, in_float64

Tensor = torch.Tensor
Function = Callable[..., Sequence[Tensor]]

_IN_BACKWARD = ContextVar("in_backward", default=False)


def as_tensor(value: Any) -> Tensor:
    array = np.asarray(value)
    return torch.tensor(
        array.astype(np.int64) if array.dtype.kind == "u" else array, device="cpu"
    ).to(dtype_of(array.dtype))


class Translation:
    """A traced function in torch. To make one raises `NotImplementedError` if a primitive has no rule."""

    def __init__(self, traced: Traced) -> None:
        self._traced = traced
        self._run = in_float64(lambda _: _closed(traced))
        # If JAX computes a part in float32, roughly what its constants lose by that. Here they do not.
        self.rounding = self._run.rounding if _has_float32(traced.jaxpr) else None

    def __call__(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        outputs = self._run(*(inputs[name] for name in self._traced.shapes))
        return dict(zip(self._traced.results, outputs, strict=True))


def _is_float32(variable: Any) -> bool:
    return str(getattr(variable.aval, "dtype", "")) in ("float16", "float32", "complex64")


def _has_float32(jaxpr: Any) -> bool:
    inner = optional("jax.extend.core", "jax").subjaxprs(jaxpr)
    results = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    return any(map(_is_float32, results)) or any(map(_has_float32, inner))


def _closed(closed: Any) -> _Interpreter:
    """Traces to a jaxpr without dead code, such as the random keys that a model never uses."""
    prune = optional("jax.interpreters.partial_eval", "jax").dce_jaxpr
    jaxpr = prune(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)[0]
    return _Interpreter(jaxpr, closed.consts)


class _Interpreter:
    """Runs a jaxpr in torch. Calls are inlined, so that constants fold through them."""

    def __init__(self, jaxpr: Any, consts: Sequence[Any]) -> None:
        self._slots: list[Any] = [None] * len(jaxpr.invars)  # a constant, or None
        steps: list[tuple[Any, list[int], list[int]]] = []
        self._outputs = self._inline(jaxpr, consts, list(range(len(jaxpr.invars))), steps)
        wanted = {*self._outputs, *(k for step in steps for k in step[1])}
        slots = self._slots
        slots[:] = [
            as_tensor(v) if v is not None and k in wanted else None for k, v in enumerate(slots)
        ]
        self._steps = []
        self.rounding = 0.0
        for equation, reads, writes in steps:
            several = equation.primitive.multiple_results
            if any(slots[k] is None for k in reads):
                self._steps.append(
                    (_rule(equation), self._located(equation, reads), writes, several)
                )
                continue
            try:
                _apply(slots, _rule(equation), reads, writes, several)
            except NotImplementedError:
                _apply(slots, _in_jax(equation), reads, writes, True)
            for k, variable in zip(writes, equation.outvars, strict=True):
                if _is_float32(variable):
                    self.rounding += 1e-7 * float(slots[k].abs().nan_to_num(0, 0).sum())
        kept = {*self._outputs, *(k for step in self._steps for k in step[1])}
        slots[:] = [value if k in kept else None for k, value in enumerate(slots)]

    def _new(self, value: Any = None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _located(self, equation: Any, reads: list[int]) -> list[int]:
        """Replaces the constant indices of a gather or a scatter by the positions that they give."""
        indexed = equation.primitive.name.startswith(("gather", "scatter"))
        if not indexed or (indices := self._slots[reads[1]]) is None:
            return reads
        shapes = [variable.aval.shape for variable in equation.invars]
        windows = Windows.of(shapes, indices, **equation.params).for_constants()
        return [reads[0], self._new(windows), *reads[2:]]

    def _inline(
        self, jaxpr: Any, consts: Sequence[Any], inputs: list[int], steps: list[Any]
    ) -> list[int]:
        places = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*map(self._new, consts), *inputs], strict=True)
        )

        def place_of(atom: Any) -> int:
            if hasattr(atom, "val"):
                return self._new(np.asarray(atom.val, atom.aval.dtype))
            return places[atom]

        for equation in jaxpr.eqns:
            reads = [place_of(atom) for atom in equation.invars]
            if (inner := _called(equation)) is not None:
                writes = self._inline(
                    getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), reads, steps
                )
            else:
                writes = [self._new() for _ in equation.outvars]
                steps.append((equation, reads, writes))
            places.update(zip(equation.outvars, writes, strict=True))
        return [place_of(atom) for atom in jaxpr.outvars]

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        slots = [*inputs, *self._slots[len(inputs) :]]
        for step in self._steps:
            check_time()
            _apply(slots, *step)
        return [slots[k] for k in self._outputs]


def _called(equation: Any) -> Any:
    """The jaxpr to put in an equation's place, if it is a call or a scan that splits."""
    name = equation.primitive.name
    if name in CALLS and not _known_function(equation):
        return inner_function(equation)
    if name == "scan":
        return split_scan(equation)
    if name == "call_hi_primitive":  # an op that JAX itself expands before it compiles
        jax = optional("jax", "jax")
        op = equation.params["_prim"]
        like = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        return jax.make_jaxpr(lambda *x: op.expand(*op.in_tree.unflatten(x)))(*like)
    return None


def _known_function(equation: Any) -> Callable[..., Any] | None:
    """The rule for a call of one of JAX's own functions, if it has one."""
    inner = inner_function(equation)
    info = getattr(getattr(inner, "jaxpr", inner), "debug_info", None)
    name, _, source = (getattr(info, "func_src_info", None) or "").partition(" at ")
    if name.lstrip("_") not in FUNCTIONS or "jax/_src/" not in source.replace("\\", "/"):
        return None
    arguments, function = FUNCTIONS[name.lstrip("_")]
    # A part of the function's derivative bears its name too, but takes other arguments.
    if (len(equation.invars), len(equation.outvars)) != (arguments, 1):
        return None
    return lambda *operands: [function(*operands)]


def _in_jax(equation: Any) -> Function:
    """Has JAX compute a constant for which there is no rule, such as the QR factors of the data."""
    dtypes = [variable.aval.dtype for variable in equation.invars]
    if not all(isinstance(v.aval.dtype, np.dtype) for v in (*equation.invars, *equation.outvars)):
        raise _no_rule(equation.primitive.name)

    def run(*operands: Tensor) -> list[Tensor]:
        arrays = (
            x.numpy(force=True).astype(dtype) for x, dtype in zip(operands, dtypes, strict=True)
        )
        return [as_tensor(result) for result in alone(equation)(*arrays)]

    return run


def _no_rule(name: str) -> NotImplementedError:
    return NotImplementedError(f"the JAX primitive {name!r} has no translation")


def _apply(
    slots: list[Any], rule: Callable[..., Any], reads: list[int], writes: list[int], several: bool
) -> None:
    found = rule(*[slots[k] for k in reads])
    for k, value in zip(writes, found if several else [found], strict=True):
        slots[k] = value


def _rule(equation: Any) -> Callable[..., Any]:
    name = equation.primitive.name
    params = equation.params
    if not equation.outvars:  # such as a debug print
        return lambda *_: ()
    if name == "scatter" and params["update_jaxpr"] is not None:
        raise _no_rule("scatter with a function")
    if name in RULES:
        return _wrapping(functools.partial(RULES[name], **params), equation.outvars)
    if known := _known_function(equation):
        return known
    if name in (*CUSTOM_CALLS, "custom_linear_solve"):
        return _with_custom_derivative(equation)
    if name in _CONTROL:
        return _CONTROL[name](**params)
    raise _no_rule(name)


def _wrapping(rule: Callable[..., Any], results: Sequence[Any]) -> Callable[..., Any]:
    """Every integer is int64 here, so a narrow or unsigned one is made to overflow as it would."""
    dtype = results[0].aval.dtype
    if len(results) > 1 or str(dtype) not in ("int8", "int16", "uint8", "uint16", "uint32"):
        return rule
    least = int(np.iinfo(dtype).min)

    def wrapped(*operands: Tensor) -> Any:
        found = rule(*operands)
        return (found - least) % 256**dtype.itemsize + least if isinstance(found, Tensor) else found

    return wrapped


def _scan(*, jaxpr: Any, length: int, reverse: bool, **params: Any) -> Function:
    """Runs a scan as a Python loop, which the compiler rolls up again."""
    num_consts, num_carry = scan_groups({"jaxpr": jaxpr, **params})
    body = _closed(jaxpr)
    outputs = jaxpr.out_avals[num_carry:]

    def run(*operands: Tensor) -> list[Tensor]:
        consts = operands[:num_consts]
        carry = operands[num_consts : num_consts + num_carry]
        rows = [x.unbind() for x in operands[num_consts + num_carry :]]
        results = []
        for step in range(length)[:: -1 if reverse else 1]:
            found = body(*consts, *carry, *(x[step] for x in rows))
            carry = found[:num_carry]  # type: ignore[assignment]
            results.append(found[num_carry:])
        if not length:
            return [*carry, *(torch.zeros(0, *y.shape, dtype=dtype_of(y.dtype)) for y in outputs)]
        return [*carry, *map(torch.stack, zip(*results[:: -1 if reverse else 1], strict=True))]

    return run


def _while(
    *, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int, **_: Any
) -> Function:
    goes_on = _closed(cond_jaxpr)
    body = _closed(body_jaxpr)

    def run(*operands: Tensor) -> Sequence[Tensor]:
        carry: Sequence[Tensor] = operands[cond_nconsts + body_nconsts :]
        while _decided(goes_on(*operands[:cond_nconsts], *carry)[0]):
            carry = body(*operands[cond_nconsts : cond_nconsts + body_nconsts], *carry)
        return carry

    return run


def _decided(condition: Tensor) -> bool:
    try:
        return bool(condition)
    except RuntimeError:  # under vmap, if the points may differ in it
        raise NotImplementedError("the length of a 'while' loop depends on the point") from None


def _cond(*, branches: Sequence[Any], **_: Any) -> Function:
    """Every branch is computed, and no gradient passes through those that are not taken."""
    functions = [_closed(branch) for branch in branches]

    def run(index: Tensor, *operands: Tensor) -> Sequence[Tensor]:
        results: Sequence[Tensor] = ()
        for number, function in enumerate(functions):
            taken = index == number
            found = function(
                *(x.where(taken, x.detach()) if x.is_floating_point() else x for x in operands)
            )
            results = [a.where(taken, b) for a, b in zip(found, results or found, strict=True)]
        return results

    return run


_CONTROL: dict[str, Callable[..., Function]] = {"scan": _scan, "while": _while, "cond": _cond}


def _with_custom_derivative(equation: Any) -> Function:
    """Computes the value by its own jaxpr, and the backward pass by the one that JAX makes of the
    rule.
    """
    params = equation.params
    real = [np.dtype(v.aval.dtype).kind in "fc" for v in equation.invars]
    if equation.primitive.name == "custom_linear_solve":
        first = sum(params["const_lengths"][:2])
        sizes = params["const_lengths"]
        solve = _closed(params["jaxprs"].solve)
        forward: Function = lambda *x: solve(*x[first : first + sizes.solve], *x[sum(sizes) :])  # noqa: E731
    else:
        forward = _closed(inner_function(equation))
        real[: params.get("num_consts", 0)] = [False] * params.get("num_consts", 0)
    if _IN_BACKWARD.get():  # which is never differentiated, and may call its own function
        return forward
    smooth = [np.dtype(v.aval.dtype).kind in "fc" for v in equation.outvars]
    token = _IN_BACKWARD.set(True)
    try:
        backward = _backward(equation, real, smooth)
    finally:
        _IN_BACKWARD.reset(token)

    class Custom(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(*operands: Tensor) -> tuple[Tensor, ...]:
            return tuple(result.clone() for result in forward(*operands))

        @staticmethod
        def setup_context(context: Any, inputs: Any, output: Any) -> None:
            context.save_for_backward(*inputs)

        @staticmethod
        def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
            given = (slope for slope, kept in zip(slopes, smooth, strict=True) if kept)
            found = iter(backward(*context.saved_tensors, *given))
            return tuple(next(found) if kept else None for kept in real)

    return Custom.apply


def _backward(equation: Any, real: list[bool], smooth: list[bool]) -> Function:
    jax = optional("jax", "jax")
    call = alone(equation)

    def pull_back(inputs: list[Any], slopes: list[Any]) -> Any:
        def of_reals(*moving: Any) -> list[Any]:
            fresh = iter(moving)
            found = call(
                *(next(fresh) if kept else x for x, kept in zip(inputs, real, strict=True))
            )
            return list(itertools.compress(found, smooth))

        return jax.vjp(of_reals, *itertools.compress(inputs, real))[1](slopes)

    inputs, outputs = (
        [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in vs]
        for vs in (equation.invars, equation.outvars)
    )
    return _closed(jax.make_jaxpr(pull_back)(inputs, list(itertools.compress(outputs, smooth))))
