"""Ops that move or accumulate elements by constant indices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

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
