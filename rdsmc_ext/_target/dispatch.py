"""Torch modes that adapt a target's behaviour without touching the target."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.distributions import Geometric, constraints
from torch.overrides import TorchFunctionMode

from .._torch_names import (
    DispatchMode,
    Op,
    all_true,
    is_cholesky,
    storage_key,
    version,
    writes_in_place,
)
from ..special import gammainc, gammaincc


def tensors_in(tree: Any) -> list[torch.Tensor]:
    """The tensors among an op's arguments or results. Torch's own tree functions would cost more
    than the op.
    """
    if isinstance(tree, torch.Tensor):
        return [tree]
    if isinstance(tree, list | tuple | dict):
        return [
            t
            for item in (tree.values() if isinstance(tree, dict) else tree)
            for t in tensors_in(item)
        ]
    return []


def map_tensors(function: Callable[[torch.Tensor], Any], tree: Any) -> Any:
    if isinstance(tree, torch.Tensor):
        return function(tree)
    if isinstance(tree, dict):
        return {name: map_tensors(function, item) for name, item in tree.items()}
    if isinstance(tree, list | tuple):
        return (list if isinstance(tree, list) else tuple)(
            [map_tensors(function, item) for item in tree]
        )
    return tree


# To these, a huge or tiny number only means "never" or "not quite zero".
_TAKE_SENTINELS = frozenset(
    {"clamp", "clamp_min", "clamp_max", "nan_to_num", "masked_fill", "where", "scalar_tensor"}
    | {"full", "full_like", "new_full", "fill_", "lt", "le", "gt", "ge", "eq", "ne"}
)
# A GPU takes a 0-dim tensor from the host only in such ops.
_TAKE_HOST_SCALARS = frozenset(
    {"add", "sub", "rsub", "mul", "div", "lt", "le", "gt", "ge", "eq", "ne"}
)
_FLOAT32 = torch.finfo(torch.float32)


def _beyond_float32(number: float, op: Op | None = None) -> bool:
    adds = op is not None and op.overloadpacket.__name__ in ("add", "add_")
    return _FLOAT32.max < abs(number) < math.inf or (0 < abs(number) < _FLOAT32.tiny and not adds)


# By storage, version and dtype. The original is kept, so that no other takes its place.
Copies = dict[tuple[int, int, torch.dtype], tuple[torch.Tensor, torch.Tensor]]


class Cast(DispatchMode):
    """Runs every op in one dtype and on one device, and notes what it met."""

    def __init__(
        self, dtype: torch.dtype, device: torch.device, uploads: Copies | None = None
    ) -> None:
        """`uploads` carries what one call copied to the device over to the next."""
        super().__init__()
        self._uploads = {} if uploads is None else uploads
        self._earlier = dict(self._uploads)
        self._uploads.clear()
        self._dtype = dtype
        self._device = device
        self._copies: Copies = {}
        self.dtypes: set[torch.dtype] = set()
        self.devices: set[torch.device] = set()
        self.sizes: set[int] = set()
        self.elements = 0
        self.out_of_range: list[float] = []  # constants that float32 cannot compute with

    @property
    def was_needed(self) -> bool:
        return bool(self.dtypes - {self._dtype} or self.devices - {self._device})

    def __torch_dispatch__(self, op: Op, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        name = op.overloadpacket.__name__
        if name == "_assert_tensor_metadata":
            return None
        if op.is_view or torch.Tag.inplace_view in op.tags or name == "_local_scalar_dense":
            return op(*args, **kwargs)
        if name not in _TAKE_SENTINELS:
            self.out_of_range += [
                a for a in args if isinstance(a, float) and _beyond_float32(a, op)
            ]
        literal = op is torch.ops.aten.empty.memory_format
        if kwargs.get("dtype") in (torch.float32, torch.float64) and not literal:
            self.dtypes.add(kwargs["dtype"])
            kwargs["dtype"] = self._dtype
        if name == "_to_copy" and "device" in kwargs and getattr(args[0], "requires_grad", False):
            self.devices.add(kwargs["device"])
            kwargs["device"] = (
                self._device
            )  # the point stays, and the data that it follows will come
        kept = int(writes_in_place(op))
        operands = map_tensors(self._convert, args[kept:])
        if name not in _TAKE_HOST_SCALARS and self._device.type != "cpu":
            tensors = tensors_in((args[:kept], operands))
            if any(t.is_cpu for t in tensors) and not all(t.is_cpu for t in tensors):
                self.devices.add(torch.device("cpu"))
                operands = map_tensors(lambda t: t.to(self._device), operands)
        result = op(*args[:kept], *operands, **kwargs)
        self.elements += sum(t.numel() for t in tensors_in(result))
        if kept or name == "_to_copy":
            return result
        if literal and result.is_cpu:
            return (
                result  # TorchScript fills a literal through its address, in the dtype it asked for
            )
        return map_tensors(self._convert, result)

    def _convert(self, tensor: torch.Tensor) -> torch.Tensor:
        self.sizes.update(tensor.shape)
        if tensor.is_complex():
            self.dtypes.add(tensor.dtype.to_real())
            self.devices.add(tensor.device)
            return tensor.to(self._device, self._dtype.to_complex())
        dtype = self._dtype if tensor.is_floating_point() else tensor.dtype
        device = self._device if tensor.dim() or tensor.device.type != "cpu" else tensor.device
        if (tensor.dtype, tensor.device) == (dtype, device):
            return tensor
        self.dtypes.update({tensor.dtype} if tensor.is_floating_point() else ())
        self.devices.update({tensor.device} if tensor.device != device else ())
        if tensor.layout != torch.strided or tensor.is_inference():
            return tensor.to(device, dtype)
        # Whole storages are converted, once, so that X and X.T stay one matrix.
        storage = tensor.untyped_storage()
        key = (storage_key(tensor), version(tensor), dtype)
        if key not in self._copies:
            whole = tensor.as_strided((storage.nbytes() // tensor.element_size(),), (1,), 0)
            self._copies[key] = self._earlier.get(key) or (tensor, whole.to(device, dtype))
            if tensor.device != device:
                self._uploads[key] = self._copies[key]
        return self._copies[key][1].as_strided(
            tensor.shape, tensor.stride(), tensor.storage_offset()
        )


class AmbiguousRows(Exception):
    """A failed validity check cannot be traced to rows of a batch of this size."""


# Checks in torch.distributions that branch in Python on their way to a mask.
_SHORTCUTS = frozenset(
    function.__code__
    for function in (
        type(constraints.positive_definite).check,
        type(constraints.positive_semidefinite).check,
        Geometric.__init__,
    )
)


_COMPARE_DEVICES = (
    *(torch.cdist, torch.gru, torch.lstm, torch.rnn_tanh, torch.rnn_relu),
    *(torch.gru_cell, torch.lstm_cell, torch.rnn_tanh_cell, torch.rnn_relu_cell),
)


# Torch's own have no derivative in their shape.
_OURS: dict[Any, Callable[..., torch.Tensor]] = {
    **dict.fromkeys((torch.special.gammainc, torch.igamma, torch.Tensor.igamma), gammainc),
    **dict.fromkeys((torch.special.gammaincc, torch.igammac, torch.Tensor.igammac), gammaincc),
}


class Guard(TorchFunctionMode):
    """Turns torch's validity checks from errors into a mask.

    A point at which a distribution's arguments or value are out of bounds, or a matrix is not
    positive definite, has zero density. A sampler must be able to try such points.
    """

    def __init__(self, rows: int | None) -> None:
        super().__init__()
        self._rows = rows
        self._all_true = all_true()
        self._masks: list[torch.Tensor] = []
        self.used = False
        self.out_of_range: list[float] = []

    def valid(self, value: torch.Tensor) -> torch.Tensor:
        valid = torch.ones_like(value, dtype=torch.bool)
        for mask in self._masks:
            valid = valid & mask
        return valid

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is self._all_true:
            self._require(args[0])
            return True
        if (
            function is torch.tensor
            and args
            and isinstance(args[0], float)
            and _beyond_float32(args[0])
        ):
            self.used = True  # a distribution is about to round its argument to float32
            if args[0] > 1:  # the rest may be floors or sentinels
                self.out_of_range.append(args[0])
            return function(args[0], **{**(kwargs or {}), "dtype": torch.float64})
        if function is torch.empty:  # which `Cast` must leave on the host, for TorchScript's sake
            self.used = True
            kwargs = dict(kwargs or {})
            kwargs.pop("memory_format", None)
            return torch.zeros(*args, **kwargs)
        if function in _COMPARE_DEVICES:  # before any dispatch mode can move the data
            self.used = True
            if len({t.device for t in tensors_in(args)}) > 1:
                point = next((t for t in tensors_in(args) if t.grad_fn), args[0])
                args = map_tensors(lambda t: t.to(point.device), args)
        if function == torch.Tensor.data.__get__:  # type: ignore[attr-defined]
            return args[0].detach()  # the same, in a form that vmap allows
        if function is torch.isclose and len(args) > 1:  # it compares dtypes, likewise
            self.used = True
            args = (args[0] + 0, args[1] + 0, *args[2:])
        if is_cholesky(function):
            upper = args[1] if len(args) > 1 else (kwargs or {}).get("upper", False)
            factor, failed = torch.linalg.cholesky_ex(args[0], upper=upper)
            self._require(failed == 0)
            return factor
        if function in _OURS and not kwargs:
            self.used = True
            return _OURS[function](*args)
        if function is torch.Tensor.__bool__ and self._called_from_shortcut():
            return True
        return function(*args, **(kwargs or {}))

    @staticmethod
    def _called_from_shortcut() -> bool:
        return any(sys._getframe(depth).f_code in _SHORTCUTS for depth in (2, 3, 4))

    def _require(self, valid: torch.Tensor) -> None:
        self.used = True
        if self._rows in (None, 1):
            self._masks.append(valid.all())
        elif valid.shape.count(self._rows) == 1:
            rows = valid.movedim(valid.shape.index(self._rows), 0)
            self._masks.append(rows.reshape(self._rows, math.prod(rows.shape[1:])).all(1))
        elif not valid.all():
            raise AmbiguousRows


def _accepting_arrays(name: str) -> Any:
    def operate(self: torch.Tensor, other: Any) -> Any:
        if isinstance(other, np.ndarray) or hasattr(other, "to_numpy"):
            other = torch.tensor(np.asarray(other))
        return getattr(torch.Tensor, name)(self, other)

    return operate


class MixesWithNumpy(torch.Tensor):
    """A tensor whose operators take NumPy arrays as constants, and keep their gradient."""

    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves the operation to it


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(MixesWithNumpy, _method, _accepting_arrays(_method))
