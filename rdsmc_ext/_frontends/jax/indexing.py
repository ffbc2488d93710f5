"""XLA's gathers, scatters and slices, as reads and writes at flat positions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

Tensor = torch.Tensor


def _along(values: Tensor, axis: int, rank: int) -> Tensor:
    return values.reshape([-1 if a == axis else 1 for a in range(rank)])


def _positions(
    shape: Sequence[int], indices: Tensor, sizes: Sequence[int], numbers: Sequence[Sequence[int]]
) -> tuple[Tensor, Tensor]:
    """Where each element of the windows lies in the flat operand, and whether its window fits."""
    window_axes, collapsed, indexed, operand_batch, index_batch = numbers
    rank = indices.dim() - 1 + len(window_axes)
    batch_axes = [a for a in range(rank) if a not in window_axes]
    spread = [1 if a in window_axes else indices.shape[batch_axes.index(a)] for a in range(rank)]
    kept = [a for a in range(len(shape)) if a not in collapsed and a not in operand_batch]
    flat = torch.zeros(spread, dtype=torch.long, device=indices.device)
    fits = flat == 0
    for axis, length in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        if axis in indexed:
            start = indices[..., indexed.index(axis)].reshape(spread)
            inside = start.clamp(0, length - sizes[axis])
            flat = flat + stride * inside
            fits = fits & (inside == start)
        if axis in operand_batch:
            place = batch_axes[index_batch[operand_batch.index(axis)]]
            flat = flat + stride * _along(torch.arange(length, device=flat.device), place, rank)
        elif axis in kept:
            offsets = torch.arange(sizes[axis], device=flat.device)
            flat = flat + stride * _along(offsets, window_axes[kept.index(axis)], rank)
    return flat, fits


class Windows(NamedTuple):
    """Where a gather reads or a scatter writes."""

    flat: Tensor  # positions in the flat operand
    fits: Tensor | None  # false where a window is out of bounds and is left out. None if none is

    @classmethod
    def of(cls, shapes: Sequence[Sequence[int]], indices: Tensor, **params: Any) -> Windows:
        """From the shapes of the primitive's operands, and its parameters."""
        numbers = params["dimension_numbers"]
        if "slice_sizes" in params:
            flat, fits = _positions(shapes[0], indices, params["slice_sizes"], numbers)
            return cls(flat, fits if params["mode"].name == "FILL_OR_DROP" else None)
        window_axes, inserted, _, operand_batch, _ = numbers
        lengths = iter(shapes[2][a] for a in window_axes)
        axes = range(len(shapes[0]))
        sizes = [1 if a in inserted or a in operand_batch else next(lengths) for a in axes]
        flat, fits = _positions(shapes[0], indices, sizes, numbers)
        return cls(flat, None if params["mode"].name == "CLIP" else fits)

    def for_constants(self) -> Windows:
        """Constant indices can be tested for their bounds once."""
        return self if self.fits is None or not self.fits.all() else Windows(self.flat, None)


def gather(x: Tensor, where: Tensor | Windows, *, fill_value: Any, **params: Any) -> Tensor:
    flat, fits = where if isinstance(where, Windows) else Windows.of([x.shape], where, **params)
    # The positions keep their shape, so that the gradient's sum runs over the same rows.
    found = x.reshape(-1)[flat[None]][0]
    if fits is None:
        return found
    return found.where(fits, fill_value.item() if hasattr(fill_value, "item") else fill_value)


def scatter(how: str, x: Tensor, where: Tensor | Windows, updates: Tensor, **params: Any) -> Tensor:
    if not isinstance(where, Windows):
        where = Windows.of([x.shape, where.shape, updates.shape], where, **params)
    flat, fits = where
    found = x.reshape(-1)
    if fits is not None:  # what is out of bounds goes to one more element, which is then dropped
        flat = flat.where(fits, x.numel())
        found = torch.cat([found, x.new_zeros(1)])
    flat = flat.reshape(-1)
    updates = updates.reshape(-1)
    if how == "set":
        found = found.scatter(0, flat, updates)
    elif how in ("add", "sub"):
        found = found.scatter_add(0, flat, updates if how == "add" else -updates)
    else:
        found = found.scatter_reduce(0, flat, updates, how)
    return (found if fits is None else found[:-1]).reshape(x.shape)


def _window(start: Tensor, size: int, length: int) -> Tensor:
    return start.clamp(0, length - size) + torch.arange(size, device=start.device)


def dynamic_slice(x: Tensor, *starts: Tensor, slice_sizes: Sequence[int]) -> Tensor:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        if size < x.shape[axis]:
            x = x.index_select(axis, _window(start, size, x.shape[axis]))
    return x


def dynamic_update_slice(x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    flat = torch.zeros((), dtype=torch.long, device=starts[0].device)
    for start, size, length in zip(starts, update.shape, x.shape, strict=True):
        flat = flat[..., None] * length + _window(start, size, length)
    return x.reshape(-1).scatter(0, flat.reshape(-1), update.reshape(-1)).reshape(x.shape)


def pad(x: Tensor, value: Tensor, *, padding_config: Sequence[tuple[int, int, int]]) -> Tensor:
    """Pads before, after and between the elements. A negative amount cuts."""
    for axis, (before, after, between) in enumerate(padding_config):
        if before or after or between:
            length = x.shape[axis]
            places = (
                torch.arange(
                    before + after + length + between * max(0, length - 1), device=x.device
                )
                - before
            )
            source = places // (between + 1)
            source = source.where(
                (places >= 0) & (places % (between + 1) == 0) & (source < length), length
            )
            extra = value.expand(*x.shape[:axis], 1, *x.shape[axis + 1 :])
            x = torch.cat([x, extra], axis).index_select(axis, source)
    return x
