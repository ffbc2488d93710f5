"""Runs a traced function with a limit on the steps of its while loops.

An adaptive solver can take days at a point far out in the tails, and among thousands of chains one
will try such a point. A compiled loop cannot be interrupted, so it must count its own steps.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._messages import optional
from .equations import alone, inner_function, scan_groups


def has_while(jaxpr: Any) -> bool:
    return any(map(_holds_while, jaxpr.eqns))


def _holds_while(equation: Any) -> bool:
    inner = optional("jax.extend.core", "jax").jaxprs_in_params(equation.params)
    return equation.primitive.name == "while" or any(map(has_while, inner))


def run_limited(closed: Any, inputs: Sequence[Any], steps: Any) -> tuple[list[Any], Any]:
    """Returns the results, and how many of the `steps` are left. If none is, the results are void."""
    jaxpr = getattr(closed, "jaxpr", closed)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*getattr(closed, "consts", ()), *inputs], strict=True))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if _holds_while(equation):
            results, steps = _limited(equation, operands, steps)
        else:
            results = alone(equation)(*operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars], steps


def _limited(equation: Any, operands: list[Any], steps: Any) -> tuple[list[Any], Any]:
    lax = optional("jax.lax", "jax")
    name = equation.primitive.name
    params = equation.params
    if name == "while":
        first = params["cond_nconsts"]
        second = first + params["body_nconsts"]

        def goes_on(state: Any) -> Any:
            (wanted,), _ = run_limited(
                params["cond_jaxpr"], [*operands[:first], *state[0]], state[1]
            )
            return wanted & (state[1] > 0)

        def body(state: Any) -> Any:
            inputs = [*operands[first:second], *state[0]]
            return run_limited(params["body_jaxpr"], inputs, state[1] - 1)

        # Under vmap, each element has a condition of its own.
        if not params["cond_jaxpr"].out_avals[0].shape:
            return lax.while_loop(goes_on, body, (operands[second:], steps))
    elif name == "scan":
        consts, carried = scan_groups(params)

        def step(state: Any, rows: list[Any]) -> Any:
            found, left = run_limited(
                params["jaxpr"], [*operands[:consts], *state[0], *rows], state[1]
            )
            return (found[:carried], left), found[carried:]

        start = (operands[consts : consts + carried], steps)
        rows = operands[consts + carried :]
        (carry, steps), stacked = lax.scan(step, start, rows, params["length"], params["reverse"])
        return [*carry, *stacked], steps
    elif name == "cond":
        branches = [functools.partial(run_limited, branch) for branch in params["branches"]]
        return lax.switch(operands[0], branches, operands[1:], steps)
    elif (inner := inner_function(equation)) is not None:
        return run_limited(inner, operands, steps)
    return alone(equation)(*operands), steps
