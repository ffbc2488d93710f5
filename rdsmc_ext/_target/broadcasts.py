"""Watches how a point of width 1 is broadcast to another width."""

from __future__ import annotations

import traceback
from typing import Any

import torch
from torch.distributions import Distribution

from .._torch_names import DispatchMode, Op
from .dispatch import tensors_in


class FirstBroadcast(DispatchMode):
    """Notes the first elementwise op that stretches a last axis of length 1 to `width`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self._width = width
        self._seen = False
        self.as_a_value = (
            False  # whether the point was then the `value` of a distribution's log_prob
        )
        self.against_rows = False  # whether the other operand held several rows of that width
        self.divided = False  # whether the point was divided by the other operand

    def __torch_dispatch__(self, op: Op, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self._seen and (
            torch.Tag.pointwise in op.tags or op is torch.ops.aten.expand.default
        ):
            tensors = [t for t in tensors_in(args) if t.dim()]
            wide = [t for t in tensors if t.shape[-1] == self._width]
            expands = op is torch.ops.aten.expand.default and list(args[1][-1:]) == [self._width]
            if (wide or expands) and any(t.shape[-1] == 1 for t in tensors):
                self._seen = True
                self.as_a_value = _within_log_prob_of_a_narrow_value()
                self.divided = op.overloadpacket.__name__ == "div" and tensors[0].shape[-1] == 1
                self.against_rows = any(t.numel() > self._width for t in wide)
        return op(*args, **(kwargs or {}))


def _within_log_prob_of_a_narrow_value() -> bool:
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "log_prob" and isinstance(
            frame.f_locals.get("self"), Distribution
        ):
            return getattr(frame.f_locals.get("value"), "shape", ())[-1:] == (1,)
    return False
