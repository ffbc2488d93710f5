"""Traces a JAX function once, and turns its jaxpr into a function of torch tensors.

JAX is not called again, and torch takes the gradient. Whatever depends on the data alone is computed
here and held as tensors, which the compiler makes arguments of its kernel.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

from ..._messages import TargetError, optional
from .primitives import FUNCTIONS, RULES, dtype_of

Tensor = torch.Tensor
Function = Callable[..., Sequence[Tensor]]

_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2", "eval_jaxpr")
_IN_BACKWARD = ContextVar("in_backward", default=False)
_CUSTOM = ("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "custom_linear_solve")


@contextlib.contextmanager
def precise(wanted: bool = True) -> Iterator[Any]:
    """Yields JAX, with float64 switched on or off for this block and this thread alone."""
    jax = optional("jax", "jax")
    with jax.enable_x64(wanted):
        yield jax


def as_tensor(value: Any) -> Tensor:
    array = np.asarray(value)
    return torch.tensor(
        array.astype(np.int64) if array.dtype.kind == "u" else array, device="cpu"
    ).to(dtype_of(array.dtype))


def translated(function: Callable[..., Any], example: Any) -> Callable[[Any], Any]:
    """Translates a JAX function of one argument to torch. That argument is a float array or a dict
    of them, whose shapes are `example`.
    """
    jax = optional("jax", "jax")
    like = (
        np.zeros(example)
        if isinstance(example, tuple)
        else {k: np.zeros(v) for k, v in example.items()}
    )
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    run = _closed(closed)
    names = None if isinstance(example, tuple) else sorted(example)
    keys = sorted(shapes) if isinstance(shapes, dict) else None

    def call(point: Any) -> Any:
        outputs = run(*([point] if names is None else [point[name] for name in names]))
        return outputs[0] if keys is None else dict(zip(keys, outputs, strict=True))

    return call


def _closed(closed: Any) -> Function:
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
        for equation, reads, writes in steps:
            step = (_rule(equation), reads, writes, equation.primitive.multiple_results)
            if all(slots[k] is not None for k in reads):
                _apply(slots, *step)
            else:
                self._steps.append(step)
        kept = {*self._outputs, *(k for step in self._steps for k in step[1])}
        slots[:] = [value if k in kept else None for k, value in enumerate(slots)]

    def _new(self, value: Any = None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _inline(
        self, jaxpr: Any, consts: Sequence[Any], inputs: list[int], steps: list[Any]
    ) -> list[int]:
        places = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*map(self._new, consts), *inputs], strict=True)
        )

        def constrain(atom: Any) -> int:
            if hasattr(atom, "val"):
                return self._new(np.asarray(atom.val, atom.aval.dtype))
            return places[atom]

        for equation in jaxpr.eqns:
            reads = [constrain(atom) for atom in equation.invars]
            if equation.primitive.name in _CALLS:
                inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
                writes = self._inline(
                    getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), reads, steps
                )
            else:
                writes = [self._new() for _ in equation.outvars]
                steps.append((equation, reads, writes))
            places.update(zip(equation.outvars, writes, strict=True))
        return [constrain(atom) for atom in jaxpr.outvars]

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        slots = [*inputs, *self._slots[len(inputs) :]]
        for step in self._steps:
            _apply(slots, *step)
        return [slots[k] for k in self._outputs]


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
    if name in RULES:
        return functools.partial(RULES[name], **params)
    if name in _CUSTOM:
        return _with_custom_derivative(equation)
    if name in _CONTROL:
        return _CONTROL[name](**params)
    advice = "Write that part with other functions, or pass the likelihood to from_numpy."
    if name.startswith("random") or "threefry" in name:
        advice = "A log density must draw no random numbers."
    raise TargetError(
        f"The model uses the JAX primitive {name!r}, which has no translation. {advice}"
    )


def _scan(
    *, jaxpr: Any, length: int, reverse: bool, num_consts: int, num_carry: int, **_: Any
) -> Function:
    """Runs a scan as a Python loop, which the compiler rolls up again."""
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
        while goes_on(*operands[:cond_nconsts], *carry)[0]:
            carry = body(*operands[cond_nconsts : cond_nconsts + body_nconsts], *carry)
        return carry

    return run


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
        inner = params.get("call_jaxpr") or params["fun_jaxpr"]
        name, _, source = getattr(inner.jaxpr.debug_info, "func_src_info", "").partition(" at ")
        if name in FUNCTIONS and "jax/_src/" in source.replace("\\", "/"):
            return lambda *operands: [FUNCTIONS[name](*operands)]
        forward = _closed(inner)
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
    core = optional("jax.extend.core", "jax")
    operands = [core.Var(v.aval) for v in equation.invars]
    results = [core.Var(v.aval) for v in equation.outvars]
    alone = equation.replace(invars=operands, outvars=results)
    with warnings.catch_warnings(action="ignore"):
        call = core.jaxpr_as_fun(core.ClosedJaxpr(core.Jaxpr([], operands, results, [alone]), []))

    def pull_back(inputs: list[Any], slopes: list[Any]) -> Any:
        def of_reals(*moving: Any) -> list[Any]:
            fresh = iter(moving)
            found = call(
                *(next(fresh) if kept else x for x, kept in zip(inputs, real, strict=True))
            )
            return list(itertools.compress(found, smooth))

        return jax.vjp(of_reals, *itertools.compress(inputs, real))[1](slopes)

    inputs, outputs = (
        [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in vs] for vs in (operands, results)
    )
    return _closed(jax.make_jaxpr(pull_back)(inputs, list(itertools.compress(outputs, smooth))))
