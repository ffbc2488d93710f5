"""Lays out the data and the index tables that a kernel reads."""

from __future__ import annotations

import math
from collections.abc import Hashable

import torch

from .ir import Access, Node, Unsupported, row_major

_MOST = (1 << 31) - 1  # entries, since tables and CUDA threads index them in 32 bits

PANEL, _WARP_PANEL = 6, 128  # rows that are stored together, as kHeight in csrc/kernels/linalg.h


def in_panels(matrix: torch.Tensor, height: int) -> torch.Tensor:
    """For each so many rows: the span of their columns that are not zero, then every column."""
    padded = torch.nn.functional.pad(matrix, (0, 0, 0, -len(matrix) % height))
    columns = padded.unflatten(0, (-1, height)).mT
    used = (columns != 0).any(2).int()
    begin, end = used.argmax(1), (used.shape[1] - used.flip(1).argmax(1)) * used.amax(1)
    return torch.cat([begin[:, None], end[:, None], columns.flatten(1)], 1)


class Constants:
    def __init__(self) -> None:
        self._offsets: dict[Node, int] = {}
        self._ends = {"data": 0, "table": 0}
        self._turned: dict[Hashable, Node] = {}

    def offset(self, node: Node) -> int:
        if node not in self._offsets:
            self._offsets[node] = self._ends[node.kind]
            self._ends[node.kind] += node.size
            if self._ends[node.kind] > _MOST:
                raise Unsupported(f"it reads over {_MOST:,} constants")
        return self._offsets[node]

    def coalesced(self, access: Access, extents: tuple[int, ...], axis: int) -> Access:
        """The same elements, in a copy where neighbours along `axis` are neighbours in memory."""
        axes = sorted((a for a, step in enumerate(access.strides) if step), key=lambda a: a == axis)
        shape, strides = (tuple(of[a] for a in axes) for of in (extents, access.strides))
        scattered = access.strides[axis] > 1 and not access.table and min(strides) > 0
        if not scattered or math.prod(shape) > access.node.size:
            return access
        if (key := (access.node, access.offset, shape, strides)) not in self._turned:
            copy = access.node.values().as_strided(shape, strides, access.offset).flatten()
            self._turned[key] = Node("data", len(copy), 0, contents=copy)
        turned = dict(zip(axes, row_major(shape), strict=True))
        return Access(self._turned[key], 0, tuple(turned.get(a, 0) for a in range(len(extents))))

    def for_a_warp(self, access: Access, rows: int, columns: int) -> Access:
        """The matrix of a blocked product, in the taller panels that a warp reads."""
        if (key := (access.node, "warp")) not in self._turned:
            entries = access.node.values().view(-1, 2 + PANEL * columns)[:, 2:]
            matrix = entries.unflatten(1, (columns, PANEL)).mT.flatten(0, 1)[:rows]
            copy = in_panels(matrix, _WARP_PANEL).flatten()
            self._turned[key] = Node("data", len(copy), 0, contents=copy)
        return access._replace(node=self._turned[key])

    def packed(self, kind: str, dtype: torch.dtype) -> torch.Tensor:
        pieces = [node.values().to(dtype) for node in self._offsets if node.kind == kind]
        return torch.cat([*pieces, torch.zeros(1, dtype=dtype, device="cpu")])
