"""Ops that are written out in simpler torch ops, which the tracer then follows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F

from ...special import gammainc, gammaincc
from ..ir import Unsupported

Tensor = torch.Tensor

_SQUARINGS = 24  # so a matrix may have a norm of up to four million
_LARGEST_EIGENPROBLEM = 12


def _patches(
    x: Tensor, weight: Tensor, stride: Any, padding: Any, dilation: Any, transposed: bool
) -> tuple[Tensor, Tensor, list[int]]:
    """The padded input, each tap's place in it as (outputs, taps), and the output's shape."""
    if transposed:
        raise Unsupported("a transposed convolution has no lowering")
    axes = x.dim() - 2
    stride, padding, dilation = (
        [*sizes] * (axes // len(sizes)) for sizes in (stride, padding, dilation)
    )
    padded = F.pad(x, [side for size in reversed(padding) for side in (size, size)])
    places = torch.arange(math.prod(padded.shape[2:]), device=x.device).view(padded.shape[2:])
    for axis, (taps, step, gap) in enumerate(zip(weight.shape[2:], stride, dilation, strict=True)):
        places = places.unfold(axis, (taps - 1) * gap + 1, step)[..., ::gap]
    return padded, places.reshape(-1, math.prod(weight.shape[2:])), list(places.shape[:axes])


def _grouped(padded: Tensor, places: Tensor, weight: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """(B, groups, 1, channels, outputs, taps) and (groups, filters, channels, 1, taps)."""
    seen = padded.flatten(2).index_select(2, places.flatten())
    return (
        seen.view(len(padded), groups, 1, -1, *places.shape),
        weight.reshape(groups, len(weight) // groups, weight.shape[1], 1, -1),
    )


def _convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Any,
    padding: Any,
    dilation: Any,
    transposed: bool,
    _: Any,
    groups: int,
) -> Tensor:
    padded, places, shape = _patches(x, weight, stride, padding, dilation, transposed)
    seen, filters = _grouped(padded, places, weight, groups)
    out = (seen * filters).sum((3, 5)).flatten(1, 2)
    return (out if bias is None else out + bias[:, None]).reshape(len(x), -1, *shape)


def _convolution_backward(
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    _: Any,
    stride: Any,
    padding: Any,
    dilation: Any,
    transposed: bool,
    __: Any,
    groups: int,
    wanted: list[bool],
) -> tuple[Tensor | None, ...]:
    padded, places, _ = _patches(x, weight, stride, padding, dilation, transposed)
    seen, filters = _grouped(padded, places, weight, groups)
    spread = grad.reshape(len(x), groups, -1, 1, len(places), 1)
    by_input = by_weight = None
    if wanted[0]:
        taps = (spread * filters).sum(2).reshape(*x.shape[:2], -1)
        by_input = (
            torch.zeros_like(padded)
            .flatten(2)
            .index_add(2, places.flatten(), taps)
            .view(padded.shape)
        )
        for axis, size in enumerate(x.shape):
            by_input = by_input.narrow(axis, (padded.shape[axis] - size) // 2, size)
    if wanted[1]:
        by_weight = (spread * seen).sum((0, 4)).reshape(weight.shape)
    return by_input, by_weight, grad.flatten(2).sum((0, 2)) if wanted[2] else None


def _matrix_exp(a: Tensor) -> Tensor:
    """Scaling and squaring (Moler and Van Loan 2003) of exp(A) - I, which keeps small terms exact.

    The diagonal is also carried as it is, since one that has decayed would be lost against the 1.
    """
    size, half = a.abs(), a.shape[-1] // 2
    if half:  # the corner of a block triangle, as the gradient makes, needs no halving of its own
        first = torch.arange(a.shape[-1], device=a.device) < half
        triangular = size[..., half:, :half].sum((-2, -1), True) == 0
        size = size.where(~(triangular & first[:, None] & ~first), 0)
    halvings = (4 * size.sum(-1, True).amax(-2, True)).log2().ceil().clamp(min=0)
    small = a * (-halvings).exp2()
    rest = torch.zeros_like(a)
    for order in range(7 if a.dtype == torch.float32 else 12, 0, -1):
        rest = (small + small @ rest) / order
    own = torch.eye(a.shape[-1], dtype=torch.bool, device=a.device)
    off, less = rest.where(~own, 0), rest.diagonal(0, -2, -1).unsqueeze(-1)
    diagonal = 1 + less
    for squaring in range(_SQUARINGS):
        square, wanted = off @ off, halvings > squaring
        loops = square.diagonal(0, -2, -1).unsqueeze(-1)
        off = (square.where(~own, 0) + off * (diagonal + diagonal.mT)).where(wanted, off)
        less = (less * (1 + diagonal) + loops).where(wanted, less)
        squared = (diagonal.square() + loops).where(wanted, diagonal)
        diagonal = (1 + less).where(less.abs() < 0.5, squared)
    return torch.where(halvings > _SQUARINGS, math.nan, diagonal.where(own, off))


def _eigh(a: Tensor, triangle: str = "L", with_vectors: bool = True) -> tuple[Tensor, Tensor]:
    """Jacobi's method, for a fixed number of sweeps in the parallel order of Brent and Luk (1985)."""
    size = a.shape[-1]
    if size > _LARGEST_EIGENPROBLEM:
        raise Unsupported(f"eigenvalues compile for up to {_LARGEST_EIGENPROBLEM} rows, not {size}")
    a = a.tril() if triangle.upper() == "L" else a.triu().mT
    a, own = a + a.tril(-1).mT, torch.arange(size, device=a.device)
    vectors = torch.eye(size, dtype=a.dtype, device=a.device).expand(a.shape)
    sweeps = 1 if size < 3 else 3 + size.bit_length() + (a.dtype == torch.float64)
    for _, round_ in itertools.product(range(sweeps), range(size if size > 2 else 1)):
        partner = (round_ + 1 - own) % size
        side = (partner - own).sign().to(a.dtype)
        diagonal = a.diagonal(0, -2, -1)
        off = a.flatten(-2).index_select(-1, own.minimum(partner) * size + own.maximum(partner))
        # Both partners take the same difference, or a tie would be +0 for one and -0 for the other.
        gap = diagonal.index_select(-1, own.maximum(partner))
        gap = gap - diagonal.index_select(-1, own.minimum(partner))
        angle = (2 * off / gap).atan().nan_to_num(0) * (side / 2)
        cosine, sine = angle.cos().unsqueeze(-2), angle.sin().unsqueeze(-2)
        for _ in range(2):  # its columns, then its rows
            a = (a * cosine - a.index_select(-1, partner) * sine).mT
        vectors = vectors * cosine - vectors.index_select(-1, partner) * sine
    values, order = a.diagonal(0, -2, -1).sort(-1)
    return values, vectors.gather(
        -1, order.unsqueeze(-2).expand(a.shape)
    ) if with_vectors else a.new_empty(0)


def _equal(a: Tensor, b: Tensor) -> bool:
    """It becomes a Python branch on the point, of which the tracer follows both sides."""
    return a.shape == b.shape and torch.ops.aten._local_scalar_dense((a == b).all())


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "convolution": _convolution,
    "convolution_backward": _convolution_backward,
    "linalg_matrix_exp": _matrix_exp,
    "_linalg_eigh": _eigh,
    "igamma": gammainc,
    "igammac": gammaincc,
    "equal": _equal,
}
