"""Rewrites a PyTensor graph for an exact JAX form that compiles to a quick kernel."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._messages import optional

_BEFORE_STABILIZE = 1.4  # a place in PyTensor's order of rewrites, just after the canonical ones


def for_jax(inputs: list[Any], outputs: list[Any]) -> Any:
    """JAX would ignore the checks on parameters, and has no erfcx."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor import tensor as pt
    from pytensor.compile.mode import JAX
    from pytensor.graph import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out, node_rewriter
    from pytensor.tensor.math import Sum

    @node_rewriter([pt.erfcx])
    def without_erfcx(_: Any, node: Any) -> list[Any]:
        near = pt.minimum(node.inputs[0], 25)
        far = pt.maximum(node.inputs[0], 25)
        series = functools.reduce(lambda s, k: 1 - s * k / (2 * far**2), (9, 7, 5, 3, 1), 1.0)
        found = pt.switch(near < 25, pt.exp(near**2) * pt.erfc(near), series / far / math.pi**0.5)
        return [found.astype(node.outputs[0].dtype)]

    @node_rewriter([pt.add, pt.mul])
    def in_pairs(_: Any, node: Any) -> list[Any] | None:
        """Its JAX form may stack many terms, which would hide that they are elementwise."""
        if len(node.inputs) <= 2:
            return None
        small_first = sorted(node.inputs, key=lambda term: -sum(term.type.broadcastable))
        return [functools.reduce(node.op, small_first).astype(node.outputs[0].dtype)]

    @node_rewriter([pt.softplus])
    def in_one_piece(_: Any, node: Any) -> list[Any] | None:
        """Its JAX form may compute four branches, where JAX's own function has a rule of ours."""
        (x,) = node.inputs
        return [_in_jax(_softplus, node, [x])] if x.dtype == "float64" else None

    @node_rewriter([pt.log])
    def as_logsumexp(_: Any, node: Any) -> list[Any] | None:
        """PyTensor's stable form takes more exponentials, and differentiates their maximum."""
        inner = node.inputs[0].owner
        if inner is None or node.inputs[0].dtype != "float64":
            return None
        if not (inner.op == pt.add or isinstance(inner.op, Sum)):
            return None
        if not all(term.owner and term.owner.op == pt.exp for term in inner.inputs):
            return None
        exponents = [term.owner.inputs[0] for term in inner.inputs]
        axes = inner.op.axis if isinstance(inner.op, Sum) else ()
        return [_in_jax(_logsumexp, node, exponents, axes)]

    @node_rewriter([pt.sqrt])
    def root_of_a_decay(_: Any, node: Any) -> list[Any] | None:
        """A spectral density soon underflows, and the root of 0 has no gradient."""
        (x,) = node.inputs
        factors = x.owner.inputs if x.owner and x.owner.op == pt.mul else [x]
        decays = [each for each in factors if each.owner and each.owner.op == pt.exp]
        if not decays or x.dtype != "float64":
            return None
        rest = pt.mul(1.0, *(each for each in factors if each not in decays))
        return [pt.sqrt(rest) * pt.exp(sum(each.owner.inputs[0] for each in decays) / 2)]

    graph = FunctionGraph(inputs, outputs, clone=True)
    in2out(local_check_parameter_to_ninf_switch, without_erfcx).rewrite(graph)
    mode = JAX.excluding("fusion")  # XLA and our compiler fuse by themselves
    mode = mode.register((in2out(as_logsumexp, root_of_a_decay), _BEFORE_STABILIZE))
    mode.optimizer.rewrite(graph)
    in2out(in_pairs, in_one_piece).rewrite(graph)
    return graph


def _softplus(x: Any) -> Any:
    return optional("jax.nn", "pymc").softplus(x)


def _logsumexp(axes: tuple[int, ...] | None, *exponents: Any) -> Any:
    """Over these axes of all the arrays together. No gradient goes through the shift, which cancels."""
    jax = optional("jax", "pymc")
    jnp = jax.numpy
    tops = (jnp.max(x, axes, keepdims=True, initial=-math.inf) for x in exponents)
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, tops))
    shift = jnp.where(jnp.isfinite(top), top, 0)
    total = functools.reduce(jnp.add, (jnp.exp(x - shift).sum(axes) for x in exponents))
    return jnp.log(total) + shift.reshape(total.shape)


def _in_jax(function: Callable[..., Any], replaced: Any, inputs: list[Any], *first: Any) -> Any:
    """`function(*first, *inputs)` as a variable of the type that the `replaced` node gives."""
    return _jax_op()(function, first, replaced.outputs[0].type)(*inputs)


@functools.cache
def _jax_op() -> Any:
    from pytensor.graph import Apply, Op
    from pytensor.link.jax.dispatch import jax_funcify

    class InJax(Op):
        __props__ = ("function", "first", "result")

        def __init__(
            self, function: Callable[..., Any], first: tuple[Any, ...], result: Any
        ) -> None:
            self.function = function
            self.first = first
            self.result = result

        def make_node(self, *inputs: Any) -> Any:
            return Apply(self, list(inputs), [self.result()])

        def do_constant_folding(self, *_: Any) -> bool:
            return False

        def perform(self, *_: Any) -> None:
            raise NotImplementedError("this op runs only in JAX")

    jax_funcify.register(InJax)(lambda op, **_: functools.partial(op.function, *op.first))
    return InJax


def without_checks(log_density: Any) -> tuple[Any, Any]:
    """A sum of terms without the checks of their parameters, and whether all those checks pass.

    A check of all the rows would otherwise have to end before the gradient of any row could begin,
    and a kernel would need two passes, with every intermediate stored between them.
    """
    from pymc.logprob.utils import CheckParameterValue
    from pytensor import tensor as pt
    from pytensor.tensor.basic import Alloc, MakeVector
    from pytensor.tensor.math import Sum

    conditions = [pt.as_tensor(np.array(True))]

    @functools.cache
    def stripped(term: Any) -> Any:
        node = term.owner
        if node and isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf:
            conditions.extend(node.inputs[1:])
            return stripped(node.inputs[0])
        if node and (node.op == pt.add or isinstance(node.op, Sum | MakeVector)):
            return node.op(*map(stripped, node.inputs))
        if node and isinstance(node.op, Alloc):  # which only broadcasts its first input
            return node.op(stripped(node.inputs[0]), *node.inputs[1:])
        return term

    total = stripped(log_density)
    return total, functools.reduce(pt.and_, (pt.neq(each, 0) for each in conditions))


@functools.cache
def where_valid() -> Callable[[Any, Any], Any]:
    """A JAX function that gives a value or minus infinity. Its slope is 1 either way, since no
    sampler uses a gradient where there is no mass.
    """
    jax = optional("jax", "pymc")
    guard = jax.custom_jvp(lambda value, valid: jax.numpy.where(valid, value, -math.inf))
    guard.defjvp(lambda primals, slopes: (guard(*primals), slopes[0]))
    return guard
