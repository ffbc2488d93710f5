"""What the tracer knows about the real tensors that it sees.

Each storage that depends on the point has a shadow: one element id for each of its elements. A
view of the tensor is the same view of the shadow, so aliasing and in-place writes need no rules.
"""

from __future__ import annotations

import numpy as np
import torch
from torch.multiprocessing.reductions import StorageWeakRef

from .._torch_names import storage_key
from .graph import Graph
from .placement import from_ids
from .value import Value

_SMALL = 256  # elements
_SWEEP_EVERY = 1 << 22  # elements


class Shadows:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._ids: dict[int, np.ndarray] = {}
        self._uniform: set[int] = set()
        self._alive: list[torch.Tensor] = []  # a freed storage's key could be reused
        # These hold only the key, so that a loop over a long array does not keep a copy for each step.
        self._large: dict[int, StorageWeakRef] = {}
        self._unswept = 0

    def depends(self, tensor: torch.Tensor) -> bool:
        """Whether the tensor depends on the point."""
        return tensor.layout == torch.strided and storage_key(tensor) in self._ids

    def is_uniform(self, tensor: torch.Tensor) -> bool:
        """Whether the program itself filled the tensor with one number, whatever its data."""
        return tensor.layout == torch.strided and storage_key(tensor) in self._uniform

    def set_uniform(self, tensor: torch.Tensor, uniform: bool) -> None:
        if uniform:
            self._reserve(tensor)
            self._uniform.add(storage_key(tensor))
        elif tensor.layout == torch.strided:
            self._uniform.discard(storage_key(tensor))

    def value(self, tensor: torch.Tensor) -> Value:
        if self.depends(tensor):
            return from_ids(self._graph, self._view(tensor))
        if tensor.numel() == 0:
            return self._graph.zero.expand(tensor.shape)
        if self.is_uniform(tensor):
            return self._graph.scalar(tensor[(0,) * tensor.dim()].item()).expand(tensor.shape)
        return self._graph.data(tensor.to_dense())

    def ids(self, tensor: torch.Tensor) -> np.ndarray:
        return self._view(tensor) if self.depends(tensor) else self.value(tensor).ids()

    def define(self, tensor: torch.Tensor, ids: np.ndarray) -> None:
        """Gives a new tensor its contents."""
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        self._reserve(tensor)
        self._ids[storage_key(tensor)] = np.zeros(size, dtype=np.int64)
        self._view(tensor)[...] = ids

    def adopt(self, tensor: torch.Tensor) -> None:
        """Shadows a constant's whole storage, before part of it is overwritten."""
        if not self.depends(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.detach().as_strided((size,), (1,), 0)
            self.define(whole, self.ids(whole))
            self.set_uniform(tensor, False)

    def overwrite(self, tensor: torch.Tensor, ids: np.ndarray) -> None:
        self._view(tensor)[...] = np.array(ids)

    def _reserve(self, tensor: torch.Tensor) -> None:
        if tensor.numel() <= _SMALL:
            self._alive.append(tensor)
            return
        self._large[storage_key(tensor)] = StorageWeakRef(tensor.untyped_storage())
        self._unswept += tensor.numel()
        if self._unswept > _SWEEP_EVERY:
            self._unswept = 0
            for key in [key for key, storage in self._large.items() if storage.expired()]:
                del self._large[key]
                self._ids.pop(key, None)
                self._uniform.discard(key)

    def _view(self, tensor: torch.Tensor) -> np.ndarray:
        flat = self._ids[storage_key(tensor)]
        if flat.size == 1 == tensor.numel():
            return flat.reshape(tensor.shape)
        offset = int(tensor.storage_offset()) * flat.itemsize if tensor.numel() else 0
        strides = [stride * flat.itemsize for stride in tensor.stride()]
        return np.ndarray(tuple(tensor.shape), flat.dtype, flat, offset, strides)
