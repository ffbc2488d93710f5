"""Reads the equations of a jaxpr, whose parameters differ between JAX's versions."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from ..._messages import optional

CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2", "eval_jaxpr")
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr")


def alone(equation: Any) -> Callable[..., Any]:
    """One equation as a JAX function."""
    core = optional("jax.extend.core", "jax")
    operands = [core.Var(v.aval) for v in equation.invars]
    results = [core.Var(v.aval) for v in equation.outvars]
    only = equation.replace(invars=operands, outvars=results)
    with warnings.catch_warnings(action="ignore"):
        return core.jaxpr_as_fun(core.ClosedJaxpr(core.Jaxpr([], operands, results, [only]), []))


def inner_function(equation: Any) -> Any:
    """The jaxpr that a call runs, with or without a custom derivative. None for any other equation."""
    if equation.primitive.name not in (*CALLS, *CUSTOM_CALLS):
        return None
    return next(
        equation.params[k] for k in ("jaxpr", "call_jaxpr", "fun_jaxpr") if k in equation.params
    )


def scan_groups(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried. The rest are scanned."""
    if "ft_in" not in params:  # before JAX 0.11
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].update(params["jaxpr"].in_avals).unpack()
    return len(list(consts)), len(list(carry))
