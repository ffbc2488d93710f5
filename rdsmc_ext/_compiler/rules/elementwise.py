"""Rules for arithmetic, comparisons and elementary functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from ..ir import Unsupported
from ..value import Operand, Value
from .table import RULES, rule


def _primitive(op: str) -> Callable[..., Value]:
    return lambda x, *others: x.apply(op, *others)


for _name in (
    *("abs", "neg", "mul", "sqrt", "floor", "exp", "expm1", "log", "log1p", "tanh", "sin", "cos"),
    *("atan", "atan2", "erf", "erfc", "lgamma", "digamma", "maximum", "minimum"),
    *("lt", "le", "eq", "ne"),
):
    RULES[_name] = _primitive(_name)


def log(x: Value) -> Value:
    return x.apply("log")


def exp(x: Value) -> Value:
    return x.apply("exp")


def sqrt(x: Value) -> Value:
    return x.apply("sqrt")


@rule("isnan")
def isnan(x: Value) -> Value:
    return x.differs(x)


@rule("isinf")
def isinf(x: Value) -> Value:
    return abs(x).equals(math.inf)


@rule("sign", "sgn")
def sign(x: Value) -> Value:
    return (x > 0) - (x < 0)


@rule("trunc")
def trunc(x: Value) -> Value:
    return abs(x).apply("floor").apply("times_sign", x)


def _atan2(y: Value, x: Value) -> Value:
    return y.apply("atan2", x)


def _cosine_of_arcsine(x: Value) -> Value:
    return sqrt((1 - x) * (1 + x))


RULES.update(
    add=lambda a, b, alpha=1: a + b * alpha,
    sub=lambda a, b, alpha=1: a - b * alpha,
    rsub=lambda a, b, alpha=1: b - a * alpha,
    reciprocal=lambda x: 1 / x,
    rsqrt=lambda x: 1 / sqrt(x),
    gt=lambda a, b: a > b,
    ge=lambda a, b: a >= b,
    logical_and=_primitive("and"),
    logical_or=_primitive("or"),
    logical_not=_primitive("not"),
    logical_xor=lambda a, b: (~a).differs(~b),
    isposinf=lambda x: x.equals(math.inf),
    isneginf=lambda x: x.equals(-math.inf),
    where=_primitive("where"),
    masked_fill=lambda x, mask, value: mask.choose(value, x),
    clamp_min=_primitive("maximum"),
    clamp_max=_primitive("minimum"),
    fmax=lambda a, b: isnan(b).choose(a, a.apply("greater", b)),
    fmin=lambda a, b: isnan(b).choose(a, a.apply("lesser", b)),
    ceil=lambda x: -(-x).apply("floor"),
    frac=lambda x: x - trunc(x),
    copysign=lambda a, b: abs(a).apply("times_sign", b),
    exp2=lambda x: exp(x * math.log(2)),
    log2=lambda x: log(x) / math.log(2),
    log10=lambda x: log(x) / math.log(10),
    tan=lambda x: x.apply("sin") / x.apply("cos"),
    asin=lambda x: _atan2(x, _cosine_of_arcsine(x)),
    acos=lambda x: _atan2(_cosine_of_arcsine(x), x),
    sinh=lambda x: (x.apply("expm1") - (-x).apply("expm1")) * 0.5,
    cosh=lambda x: (exp(x) + exp(-x)) * 0.5,
    acosh=lambda x: 2 * log(sqrt((x + 1) * 0.5) + sqrt((x - 1) * 0.5)),
    atanh=lambda x: (x.apply("log1p") - (-x).apply("log1p")) * 0.5,
    special_erfcx=_primitive("erfcx"),
    special_log_ndtr=_primitive("log_ndtr"),
    addcmul=lambda x, a, b, value=1: x + a * b * value,
    addcdiv=lambda x, a, b, value=1: x + a / b * value,
    lerp=lambda a, b, weight: a + (b - a) * weight,
)
# The tracer lets these through for booleans only.
RULES.update({f"bitwise_{op}": RULES[f"logical_{op}"] for op in ("and", "or", "xor", "not")})


@rule("div")
def _div(a: Value, b: Operand, rounding_mode: str | None = None) -> Value:
    if rounding_mode is None:
        return a / b
    quotient = _exact_quotient(a, b)
    return trunc(quotient) if rounding_mode == "trunc" else quotient.apply("floor")


def _exact_quotient(a: Value, b: Operand) -> Value:
    """a / b by a real division. A product with 1 / b can land just under a whole number."""
    return a / (isnan(a).choose(a, b))


RULES["floor_divide"] = lambda a, b: _div(a, b, "floor")
RULES["remainder"] = lambda a, b: a - _div(a, b, "floor") * b
RULES["fmod"] = lambda a, b: a - _div(a, b, "trunc") * b


@rule("round")
def _round(x: Value, decimals: int = 0) -> Value:
    return (x * 10.0**decimals).apply("round") / 10.0**decimals


@rule("pow")
def power(base: Operand, exponent: Operand) -> Value:
    if not isinstance(base, Value):
        assert isinstance(exponent, Value)
        return exponent.graph.map("pow", base, exponent)
    if isinstance(exponent, Value) or not abs(exponent) <= 16 or exponent * 2 % 1:
        return base.apply("pow", exponent)
    if exponent < 0:
        return power(1 / base, -exponent) if exponent % 1 == 0 else 1 / power(base, -exponent)
    if exponent == 0:
        return base.graph.scalar(1).expand(base.shape)
    if exponent == 0.5:
        return sqrt(base)
    if exponent % 1:
        return power(abs(base), exponent - 0.5) * sqrt(isinf(base).choose(math.inf, base))
    half = power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1)


@rule("clamp")
def clamp(x: Value, min: Operand | None = None, max: Operand | None = None) -> Value:
    x = x if min is None else x.apply("maximum", min)
    return x if max is None else x.apply("minimum", max)


@rule("hypot")
def hypot(a: Value, b: Operand) -> Value:
    b = abs(b) if isinstance(b, Value) else math.fabs(b)
    large, small = abs(a).apply("maximum", b), abs(a).apply("minimum", b)
    ratio = large.equals(small).choose(1, small / large)
    return (isinf(a) | isinf(b + a.graph.zero)).choose(math.inf, large * sqrt(1 + ratio * ratio))


@rule("asinh")
def _asinh(x: Value) -> Value:
    size = abs(x)
    near = (size + size * size / (1 + sqrt(1 + size * size))).apply("log1p")
    return (size > 1e9).choose(log(size) + math.log(2), near).apply("times_sign", x)


@rule("polygamma")
def _polygamma(order: int, x: Value) -> Value:
    if order > 1:
        raise Unsupported(f"the op polygamma is lowered up to order 1, not {order}")
    return x.apply("trigamma" if order else "digamma")


def _times_log(op: str) -> Callable[[Value, Value], Value]:
    def lower(a: Value, b: Value) -> Value:
        return (a.equals(0) & b.equals(b)).choose(0, a * b.apply(op))

    return lower


RULES.update(xlogy=_times_log("log"), special_xlog1py=_times_log("log1p"))


@rule("logaddexp")
def logaddexp(a: Value, b: Value) -> Value:
    gap = a.equals(b).choose(0, abs(a - b))
    return a.apply("maximum", b) + exp(-gap).apply("log1p_unit")


@rule("logit")
def _logit(x: Value, eps: float | None = None) -> Value:
    x = x if eps is None else clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


@rule("nan_to_num")
def _nan_to_num(x: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    largest = torch.finfo(x.graph.dtype).max
    x = x.equals(math.inf).choose(largest if posinf is None else posinf, x)
    x = x.equals(-math.inf).choose(-largest if neginf is None else neginf, x)
    return isnan(x).choose(nan or 0, x)
