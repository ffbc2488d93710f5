"""Ops that move or accumulate elements by index."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from ..value import Value
from .reductions import positions, total

aten = torch.ops.aten

# With constant indices, torch runs these on element ids.
MOVES = frozenset(
    {
        *("clone", "copy", "fill", "cat", "stack", "flip", "roll", "repeat", "tril", "triu"),
        *("constant_pad_nd", "block_diag", "diag_embed", "diagonal_copy", "index", "index_select"),
        *("gather", "take", "embedding", "masked_select", "masked_scatter", "index_put"),
        *("_index_put_impl", "index_copy", "index_fill", "scatter", "select_scatter"),
        *("slice_scatter", "diagonal_scatter", "select_backward"),
        *("slice_backward", "diagonal_backward", "masked_scatter_backward"),
        *("reflection_pad1d", "replication_pad1d"),
    }
)
INDEX_ARGUMENTS = frozenset({"index", "indices", "mask"})

# For ops that add terms into an array, from their arguments by name: the name of the terms, and
# the matching read, which applied to an array of flat positions gives each term's position.
Read = Callable[[torch.Tensor, dict[str, Any]], torch.Tensor]
ACCUMULATES: dict[str, tuple[str, Read]] = {
    "index_put": ("values", lambda at, a: aten.index(at, a["indices"])),
    "_index_put_impl": ("values", lambda at, a: aten.index(at, a["indices"])),
    "put": ("source", lambda at, a: at.take(a["index"])),
    "index_add": ("source", lambda at, a: at.index_select(a["dim"], a["index"])),
    "scatter_add": ("src", lambda at, a: at.gather(a["dim"], a["index"])),
    "embedding_dense_backward": ("grad_output", lambda at, a: at[a["indices"]]),
    "unfold_backward": ("grad_in", lambda at, a: at.unfold(a["dim"], a["size"], a["step"])),
    "reflection_pad1d_backward": (
        "grad_output",
        lambda at, a: aten.reflection_pad1d(at, a["padding"]),
    ),
    "replication_pad1d_backward": (
        "grad_output",
        lambda at, a: aten.replication_pad1d(at, a["padding"]),
    ),
}


def _one_hot(x: Value, dim: int, index: Value) -> Value:
    """Whether index[..., i, ...] names position j of `x`, with j in a new axis after i."""
    index = index.unsqueeze(dim + 1)
    return index.equals(positions(index, dim + 1, x.shape[dim]))


def _trimmed(x: Value, index: Value, keep: int = -1) -> Value:
    for axis, length in enumerate(index.shape):
        x = x if axis == keep else x.narrow(axis, 0, length)
    return x


def _gather(x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    dim %= len(x.shape)
    return total(_one_hot(x, dim, index).choose(_trimmed(x, index, dim).unsqueeze(dim), 0), dim + 1)


def _scattered(x: Value, dim: int, index: Value, source: Value | float) -> Value:
    dim %= len(x.shape)
    terms = _trimmed(source, index).unsqueeze(dim + 1) if isinstance(source, Value) else source
    summed = total(_one_hot(x, dim, index).choose(terms, 0), dim)
    return summed.pick_axes([axis for axis in range(len(summed.shape)) if axis != dim])


def _scatter(x: Value, dim: int, index: Value, source: Value | float) -> Value | None:
    if index.shape[dim] != 1:  # repeated indices would have to overwrite, not add
        return None
    return (_scattered(x, dim, index, 1) > 0).choose(_scattered(x, dim, index, source), x)


def _put_by_mask(
    x: Value, masks: list[Any], value: Value, accumulate: bool = False, *_: Any
) -> Value | None:
    if len(masks) != 1 or masks[0].shape != x.shape or value.size != 1:
        return None
    value = value.pick_axes([])
    return masks[0].choose(x + value if accumulate else value, x)


# With indices that depend on the point. None means that this use cannot be lowered.
BY_COMPUTED_INDEX: dict[str, Callable[..., Value | None]] = {
    "gather": _gather,
    "scatter": _scatter,
    "scatter_add": lambda x, dim, index, source: x + _scattered(x, dim, index, source),
}
BY_COMPUTED_MASK = {"index_put": _put_by_mask, "_index_put_impl": _put_by_mask}
