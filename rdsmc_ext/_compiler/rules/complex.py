"""Complex ops, written out on real and imaginary parts. A complex tensor is a view of such pairs."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import torch

from ..._torch_names import Op
from ..ir import Unsupported

Tensor = torch.Tensor
Parts = tuple[Any, Any]

_LONGEST_TRANSFORM = 1024  # it is a matrix product here, which beyond this loses to torch's FFT
# These treat the two parts alike.
_LINEAR = frozenset(
    {"clone", "neg", "sum", "mean", "cumsum", "cat", "stack", "roll", "flip", "repeat", "where"}
    | {
        "index",
        "index_select",
        "index_put",
        "index_add",
        "gather",
        "constant_pad_nd",
        "tril",
        "triu",
    }
    | {"select_backward", "slice_backward", "diagonal_backward", "diag_embed", "trace"}
)
_BILINEAR = frozenset({"mul", "mm", "mv", "bmm", "dot"})


def _parts(z: Any) -> Parts:
    if not isinstance(z, Tensor):
        return complex(z).real, complex(z).imag
    if not z.is_complex():
        return z, torch.zeros_like(z)
    real, imaginary = torch.view_as_real(z.conj() if z.is_conj() else z).unbind(-1)
    return real, -imaginary if z.is_conj() else imaginary


def _joined(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.view_as_complex(torch.stack(torch.broadcast_tensors(real, imaginary), -1))


def _product(op: Callable[..., Any], first: Parts, second: Parts) -> Parts:
    (a, b), (c, d) = first, second
    return op(a, c) - op(b, d), op(a, d) + op(b, c)


def _quotient(first: Any, second: Any) -> Tensor:
    c, d = _parts(second)
    return _joined(
        *(part / (c * c + d * d) for part in _product(operator.mul, _parts(first), (c, -d)))
    )


def _polar(size: Tensor, angle: Tensor) -> Tensor:
    return _joined(size * angle.cos(), size * angle.sin())


def _size(z: Tensor) -> Tensor:
    return torch.hypot(*_parts(z))


def _angle(z: Tensor) -> Tensor:
    return torch.atan2(*reversed(_parts(z)))


def _power(z: Tensor, exponent: Any) -> Tensor:
    if not isinstance(z, Tensor) or isinstance(exponent, Tensor) or complex(exponent).imag:
        raise Unsupported("a complex power is lowered for a real number as its exponent only")
    return _polar(_size(z) ** exponent.real, _angle(z) * exponent.real)


def _sum(first: Any, second: Any, alpha: float = 1) -> Tensor:
    (a, b), (c, d) = _parts(first), _parts(second)
    return _joined(a + alpha * c, b + alpha * d)


def _equal(first: Any, second: Any) -> Tensor:
    (a, b), (c, d) = _parts(first), _parts(second)
    return (a == c) & (b == d)


def _converted(z: Tensor, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    dtype = dtype or z.dtype
    real, imaginary = (part.to(dtype.to_real(), copy=True) for part in _parts(z))
    return _joined(real, imaginary) if dtype.is_complex else real


def _copied(into: Tensor, z: Tensor, _: bool = False) -> Tensor:
    if into.is_complex():
        torch.view_as_real(into).copy_(torch.stack(_parts(z.conj() if into.is_conj() else z), -1))
    else:
        into.copy_(_parts(z)[0])
    return into


def _along(z: Tensor, axis: int, transform: Callable[[Tensor], Tensor]) -> Tensor:
    """By the matrices that torch's own transform makes of unit vectors, real and imaginary."""
    if (size := z.shape[axis]) > _LONGEST_TRANSFORM:
        raise Unsupported(f"an FFT compiles for up to {_LONGEST_TRANSFORM} points, not {size}")
    units = torch.eye(size, dtype=z.dtype, device=z.device)
    images = [transform(units), *([transform(1j * units)] if z.is_complex() else [])]
    inputs = [part.movedim(axis, -1) for part in _parts(z)]
    real, imaginary = (
        sum(part @ matrix for part, matrix in zip(inputs, side, strict=False)).movedim(-1, axis)  # type: ignore[union-attr]
        for side in zip(*map(_parts, images), strict=True)
    )
    return _joined(real, imaginary) if images[0].is_complex() else real.contiguous()


def _fft_c2c(z: Tensor, axes: list[int], norm: int, forward: bool) -> Tensor:
    for axis in axes:
        z = _along(z, axis, lambda units: torch.ops.aten._fft_c2c(units, [1], norm, forward))
    return z


def _fft_r2c(x: Tensor, axes: list[int], norm: int, half: bool) -> Tensor:
    z = _along(x, axes[-1], lambda units: torch.ops.aten._fft_r2c(units, [1], norm, half))
    return _fft_c2c(z, axes[:-1], norm, True)


def _fft_c2r(z: Tensor, axes: list[int], norm: int, size: int) -> Tensor:
    z = _fft_c2c(z, axes[:-1], norm, False)
    return _along(z, axes[-1], lambda units: torch.ops.aten._fft_c2r(units, [1], norm, size))


MAKE_COMPLEX: dict[str, Callable[..., Any]] = {
    "complex": _joined,
    "polar": _polar,
    "_fft_r2c": _fft_r2c,
}
_OTHERS: dict[str, Callable[..., Any]] = {
    **MAKE_COMPLEX,
    "_fft_c2c": _fft_c2c,
    "_fft_c2r": _fft_c2r,
    "_to_copy": _converted,
    "copy_": _copied,
    "add": _sum,
    "sub": lambda first, second, alpha=1: _sum(first, second, -alpha),
    "rsub": lambda first, second, alpha=1: _sum(second, first, -alpha),
    "div": _quotient,
    "reciprocal": lambda z: _quotient(1, z),
    "abs": _size,
    "angle": _angle,
    "sgn": lambda z: _joined(*((part / _size(z)).nan_to_num(0) for part in _parts(z))),
    "exp": lambda z: _polar(_parts(z)[0].exp(), _parts(z)[1]),
    "log": lambda z: _joined(_size(z).log(), _angle(z)),
    "pow": _power,
    "sqrt": lambda z: _power(z, 0.5),
    "_conj_physical": lambda z: _joined(*_parts(z.conj())),
    "eq": _equal,
    "ne": lambda first, second: ~_equal(first, second),
}


def is_complex(arguments: Any) -> bool:
    if isinstance(arguments, list | tuple):
        return any(map(is_complex, arguments))
    kind = arguments.dtype if isinstance(arguments, Tensor) else arguments
    return isinstance(kind, complex) or (isinstance(kind, torch.dtype) and kind.is_complex)


def on_parts(op: Op, args: Any, kwargs: dict[str, Any]) -> Any:
    name = op.overloadpacket.__name__
    if name in _OTHERS:
        return _OTHERS[name](*args, **kwargs)
    if name in _BILINEAR:
        multiply = operator.mul if name == "mul" else op
        return _joined(*_product(multiply, _parts(args[0]), _parts(args[1])))
    if name in _LINEAR and not is_complex(list(kwargs.values())):
        return _joined(*(op(*_part_of(args, k), **kwargs) for k in (0, 1)))
    if name.endswith("_") and name[:-1] in ("add", "sub", "mul", "div"):
        return _copied(args[0], on_parts(getattr(torch.ops.aten, name[:-1]).Tensor, args, kwargs))
    raise Unsupported(f"the op {op} has no lowering for complex numbers")


def _part_of(argument: Any, k: int) -> Any:
    """Indices and masks pass as they are."""
    if isinstance(argument, list | tuple):
        return [_part_of(item, k) for item in argument]
    numeric = isinstance(argument, Tensor) and (
        argument.is_complex() or argument.is_floating_point()
    )
    return _parts(argument)[k] if numeric or isinstance(argument, float | complex) else argument
