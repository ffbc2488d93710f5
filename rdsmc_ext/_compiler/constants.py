"""Lays out the data and the index tables that a kernel reads."""

from __future__ import annotations

import math
from collections.abc import Hashable

import torch

from .ir import Access, Node, Unsupported, row_major

_MOST = (1 << 31) - 1  # entries, since tables and CUDA threads index them in 32 bits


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

    def packed(self, kind: str, dtype: torch.dtype) -> torch.Tensor:
        pieces = [node.values().to(dtype) for node in self._offsets if node.kind == kind]
        return torch.cat([*pieces, torch.zeros(1, dtype=dtype, device="cpu")])
