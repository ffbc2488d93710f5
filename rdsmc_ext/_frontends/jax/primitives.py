"""JAX's primitives in torch ops. A rule takes a primitive's operands, then its parameters by name.

Every real number has the run's dtype, and every integer is int64.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from ...special import betainc, gammainc, gammaincc
from . import indexing, special

Tensor = torch.Tensor
Rule = Callable[..., Any]

_LARGEST_UNROLLED = 16  # rows of an LU factorisation that is written out, so that it compiles


def dtype_of(dtype: Any) -> torch.dtype:
    return {"b": torch.bool, "i": torch.long, "u": torch.long, "c": torch.complex128}.get(
        np.dtype(dtype).kind, torch.float64
    )


def _plain(function: Rule) -> Rule:
    """A rule that ignores the primitive's parameters, such as its accuracy."""
    return lambda *operands, **_: function(*operands)


def _reduce(function: Rule, empty: float) -> Rule:
    def rule(x: Tensor, *, axes: Sequence[int], **_: Any) -> Tensor:
        if not x.numel():
            return x.new_full([n for a, n in enumerate(x.shape) if a not in axes], empty)
        return function(x, tuple(axes)) if axes else x

    return rule


def _product(x: Tensor, axes: Sequence[int]) -> Tensor:
    for axis in sorted(axes, reverse=True):
        x = x.prod(axis)
    return x


def _running(function: Rule) -> Rule:
    def rule(x: Tensor, *, axis: int, reverse: bool) -> Tensor:
        return function(x.flip(axis), axis).flip(axis) if reverse else function(x, axis)

    return rule


def _doubling(combine: Rule) -> Rule:
    """A running reduction in log n steps (Hillis and Steele 1986)."""

    def run(x: Tensor, axis: int) -> Tensor:
        length = x.shape[axis]
        for shift in (1 << k for k in range(max(0, length - 1).bit_length())):
            later = combine(
                x.narrow(axis, shift, length - shift), x.narrow(axis, 0, length - shift)
            )
            x = torch.cat([x.narrow(axis, 0, shift), later], axis)
        return x

    return _running(run)


def _select(which: Tensor, *cases: Tensor) -> Tensor:
    if which.dtype == torch.bool:
        return torch.where(which, cases[-1], cases[0])
    return functools.reduce(
        lambda a, k: cases[k].where(which >= k, a), range(1, len(cases)), cases[0]
    )


def _broadcast(
    x: Tensor, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> Tensor:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]).expand(tuple(shape))


def _iota(*, dtype: Any, shape: Sequence[int], dimension: int, **_: Any) -> Tensor:
    values = torch.arange(shape[dimension], dtype=dtype_of(dtype), device="cpu")
    return _broadcast(values, shape=shape, broadcast_dimensions=[dimension])


def _dot(a: Tensor, b: Tensor, *, dimension_numbers: Any, **_: Any) -> Tensor:
    """Computes a general dot product as one of matrices, (batch, own, summed) by (batch, summed,
    own).
    """
    if a.dtype != b.dtype:
        a, b = (x.to(torch.promote_types(a.dtype, b.dtype)) for x in (a, b))
    sides = []
    shapes = []
    for x, summed, batch in zip((a, b), *dimension_numbers, strict=True):
        own = [axis for axis in range(x.dim()) if axis not in summed and axis not in batch]
        shapes.append([[x.shape[axis] for axis in axes] for axes in (batch, own, summed)])
        sizes = [math.prod(shape) for shape in shapes[-1]]
        sides.append(x.permute([*batch, *own, *summed]).reshape(sizes[not batch :]))
    return (sides[0] @ sides[1].mT).reshape([*shapes[0][0], *shapes[0][1], *shapes[1][1]])


def _sort(*operands: Tensor, dimension: int, num_keys: int, **_: Any) -> list[Tensor]:
    found = list(operands)
    for key in reversed(range(num_keys)):
        order = found[key].sort(dim=dimension, stable=True).indices
        found = [x.gather(dimension, order) for x in found]
    return found


def _cholesky(a: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(a)
    return factor.where(failed[..., None, None] == 0, math.nan)


def _triangular_solve(
    a: Tensor,
    b: Tensor,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Tensor:
    a = a.mT if transpose_a else a
    upper = lower == transpose_a
    return torch.linalg.solve_triangular(
        a, b, upper=upper, left=left_side, unitriangular=unit_diagonal
    )


def _lu(a: Tensor) -> Sequence[Tensor]:
    if a.shape[-2] <= _LARGEST_UNROLLED:
        return special.lu(a)
    factors, pivots, _ = torch.linalg.lu_factor_ex(a)
    return factors, pivots.long() - 1, torch.lu_unpack(factors.detach(), pivots)[0].argmax(-2)


def _eigh(a: Tensor, *, lower: bool, **_: Any) -> Sequence[Tensor]:
    """Torch raises for a matrix that is not finite, where JAX gives NaN."""
    finite = (a.abs() < math.inf).all(-1).all(-1, keepdim=True)
    values, vectors = torch.linalg.eigh(a.nan_to_num(0, 0, 0), "L" if lower else "U")
    return vectors.where(finite[..., None], math.nan), values.where(finite, math.nan)


def _polygamma(order: Tensor, x: Tensor) -> Tensor:
    first, *others = map(int, order.unique().tolist())
    found = torch.polygamma(first, x)
    for each in others:
        found = torch.polygamma(each, x).where(order == each, found)
    return found


def _polynomial(x: Tensor, *coefficients: Tensor) -> Tensor:
    """Horner's rule. The constant term comes first."""
    return functools.reduce(lambda value, c: value * x + c, reversed(coefficients))


def _sin_pi(x: Tensor) -> Tensor:
    whole = x.detach().round()
    return (math.pi * (x - whole)).sin() * (1 - 2 * (whole % 2))


def _convolve(
    x: Tensor, kernel: Tensor, *, dimension_numbers: Any, padding: Any, lhs_dilation: Any, **p: Any
) -> Tensor:
    x = x.permute(dimension_numbers.lhs_spec)
    kernel = kernel.permute(dimension_numbers.rhs_spec)
    gaps = [(0, 0, 0)] * 2 + [(*ends, k - 1) for ends, k in zip(padding, lhs_dilation, strict=True)]
    x = indexing.pad(x, x.new_zeros(()), padding_config=gaps)
    convolve = (F.conv1d, F.conv2d, F.conv3d)[x.dim() - 3]
    found = convolve(
        x, kernel, None, p["window_strides"], 0, p["rhs_dilation"], p["feature_group_count"]
    )
    return found.permute(np.argsort(dimension_numbers.out_spec).tolist())


def _fft(x: Tensor, *, fft_type: Any, fft_lengths: Sequence[int]) -> Tensor:
    return getattr(torch.fft, f"{fft_type.name.lower()}n")(x, s=tuple(fft_lengths))


def _convert(x: Tensor, *, new_dtype: Any, **_: Any) -> Tensor:
    dtype = dtype_of(new_dtype)
    return x if x.is_floating_point() and dtype.is_floating_point else x.to(dtype)


_SAME_NAME = (
    *("abs", "neg", "sign", "floor", "ceil", "exp", "exp2", "expm1", "log", "log2", "log1p"),
    *("sqrt", "rsqrt", "square", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh"),
    *("cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "digamma"),
    *("add", "sub", "mul", "pow", "nextafter", "eq", "ne", "lt", "le", "gt", "ge"),
    *("real", "imag", "conj", "complex"),
)
_PLAIN: dict[str, Rule] = {name: getattr(torch, name) for name in _SAME_NAME} | {
    "add_any": torch.add,
    "div": lambda a, b: a / b if a.dtype != torch.long else a.div(b, rounding_mode="trunc"),
    "rem": torch.fmod,
    "max": torch.maximum,
    "min": torch.minimum,
    "and": torch.bitwise_and,
    "or": torch.bitwise_or,
    "xor": torch.bitwise_xor,
    "not": torch.bitwise_not,
    "shift_left": torch.bitwise_left_shift,
    "shift_right_arithmetic": torch.bitwise_right_shift,
    # A total order, in which NaN comes last.
    "le_to": lambda a, b: (a <= b) | b.isnan(),
    "lt_to": lambda a, b: (a < b) | (b.isnan() & ~a.isnan()),
    "cbrt": lambda x: x.sign() * x.abs() ** (1 / 3),
    "logistic": torch.sigmoid,
    "is_finite": lambda x: x.abs() < math.inf,
    "clamp": lambda low, x, high: x.maximum(low).minimum(high),
    "select_n": _select,
    "stop_gradient": torch.detach,
    "erf_inv": special.inverse_erf,
    "igamma": gammainc,
    "igammac": gammaincc,
    "regularized_incomplete_beta": betainc,
    "bessel_i0e": functools.partial(special.scaled_bessel, order=0),
    "bessel_i1e": functools.partial(special.scaled_bessel, order=1),
    "polygamma": _polygamma,
    "polynomial": _polynomial,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "sinpi": _sin_pi,
    "cospi": lambda x: _sin_pi(x + 0.5),
    "zeta": torch.special.zeta,
    "cholesky": _cholesky,
    "lu": _lu,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    **dict.fromkeys(("copy", "name"), lambda x: x),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda *operands: operands),
}
RULES: dict[str, Rule] = {name: _plain(function) for name, function in _PLAIN.items()} | {
    "integer_pow": lambda x, *, y: x**y,
    "round": lambda x, *, rounding_method: (
        x.round() if rounding_method else x.sign() * (x.abs() + 0.5).floor()
    ),
    "convert_element_type": _convert,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "empty": lambda *, shape, dtype, **_: torch.zeros(shape, dtype=dtype_of(dtype), device="cpu"),
    "platform_index": lambda *, platforms: torch.tensor(
        next(k for k, names in enumerate(platforms) if names is None or "cpu" in names),
        device="cpu",
    ),
    "reshape": lambda x, *, new_sizes, dimensions, **_: (
        x.permute(dimensions) if dimensions else x
    ).reshape(new_sizes),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.permute(permutation),
    "rev": lambda x, *, dimensions: x.flip(dimensions),
    "tile": lambda x, *, reps: x.repeat(reps),
    "concatenate": lambda *parts, dimension: torch.cat(parts, dimension),
    "stack": lambda *parts, axis: torch.stack(parts, axis),
    "unstack": lambda x, *, axis: x.unbind(axis),
    "split": lambda x, *, sizes, axis: x.split([int(size) for size in sizes], axis),
    "slice": lambda x, *, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.dim()))
    ],
    "dynamic_slice": indexing.dynamic_slice,
    "pad": indexing.pad,
    "gather": indexing.gather,
    "scatter": functools.partial(indexing.scatter, "set"),
    **{
        f"scatter{mark}{name}": functools.partial(indexing.scatter, how)
        for name, how in {
            "add": "add",
            "sub": "sub",
            "mul": "prod",
            "min": "amin",
            "max": "amax",
        }.items()
        for mark in "-_"
    },
    "reduce_sum": _reduce(torch.sum, 0),
    "reduce_prod": _reduce(_product, 1),
    "reduce_max": _reduce(torch.amax, -math.inf),
    "reduce_min": _reduce(torch.amin, math.inf),
    "reduce_and": _reduce(lambda x, axes: (~x).sum(axes) == 0, True),
    "reduce_or": _reduce(lambda x, axes: x.sum(axes) > 0, False),
    "argmax": lambda x, *, axes, **_: (x * 1).max(axes[0]).indices,
    "argmin": lambda x, *, axes, **_: (x * 1).min(axes[0]).indices,
    "cumsum": _running(torch.cumsum),
    "cumprod": _doubling(torch.mul),
    "cummax": _doubling(torch.maximum),
    "cummin": _doubling(torch.minimum),
    "cumlogsumexp": _doubling(torch.logaddexp),
    "sort": _sort,
    "top_k": lambda x, *, k, axis=-1, **_: [
        part.narrow(axis, 0, k) for part in x.sort(dim=axis, descending=True, stable=True)
    ],
    "dot_general": _dot,
    "triangular_solve": _triangular_solve,
    "eigh": _eigh,
    "conv_general_dilated": _convolve,
    "fft": _fft,
}
# JAX's own functions that have custom derivatives or read a float's bits, with how many arguments
# each takes. Torch has them in fewer ops.
FUNCTIONS: dict[str, tuple[int, Rule]] = {
    "logaddexp": (2, torch.logaddexp),
    "softplus": (1, lambda x: torch.nn.functional.softplus(x, threshold=40)),
    "xlogy": (2, torch.xlogy),
    "xlog1py": (2, torch.special.xlog1py),
    "relu": (1, torch.relu),
    "erfcx": (1, torch.special.erfcx),
    "ndtr": (1, lambda x: (-x / math.sqrt(2)).erfc() / 2),
    "log_ndtr": (1, torch.special.log_ndtr),
    "ndtri": (1, special.inverse_ndtr),
    "betaln": (2, special.log_beta),
    "signbit": (1, lambda x: (x < 0) | (1 / x < 0)),
}
