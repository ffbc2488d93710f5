"""A bound on a log density's rounding error, by running error analysis (Higham 2002, section 3.3).

Each intermediate result v is rounded by about eps |v|, which reaches the answer times its adjoint.
"""

from __future__ import annotations

from typing import Any

import torch

from .._torch_names import DispatchMode, writes_in_place
from .dispatch import AmbiguousRows, tensors_in

Tensor = torch.Tensor

_NOISE = 1.0  # nats of error, from which a value says nothing about mass
_MARGIN = 8.0  # times the bound, which covers functions that are off by several ULPs


class Intermediates(DispatchMode):
    """Keeps the result of each op that rounds."""

    def __init__(self) -> None:
        super().__init__()
        self._results: list[Tensor] = []

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if not (op.is_view or writes_in_place(op)):
            self._results += tensors_in(result)
        return result

    def gradient_and_error(self, value: Tensor, leaf: Tensor) -> tuple[Tensor | None, Tensor]:
        results = [result for result in self._results if result.requires_grad]
        gradient, *adjoints = torch.autograd.grad(
            value.sum(), [leaf, *results], allow_unused=True, retain_graph=True
        )
        total = torch.zeros_like(value.detach())
        rows = value.numel()
        for result, adjoint in zip(results, adjoints, strict=True):
            if adjoint is None:
                continue
            effect = (result.detach() * adjoint).abs_().nan_to_num_(0)
            if rows == 1:
                total = total + effect.sum()
            elif effect.shape.count(rows) == 1:
                total = total + effect.movedim(effect.shape.index(rows), 0).reshape(rows, -1).sum(1)
            elif rows in effect.shape or not effect.dim() or len(effect) % rows:
                raise AmbiguousRows
            else:  # a product has folded the batch into its first axis
                total = total + effect.reshape(rows, -1).sum(1)
        return gradient, total * torch.finfo(value.dtype).eps


def nudged(x: Tensor) -> Tensor:
    """The points, moved by a few units in the last place of each coordinate.

    The bound is blind to a difference that has rounded to exactly 0, as far down a hierarchy's neck.
    The value there is noise all the same, and collapses at such a neighbour.
    """
    places = torch.arange(x.shape[-1], device=x.device) % 5 - 2
    return x * (1 + places.to(x.dtype) * torch.finfo(x.dtype).eps)


def without_noise(value: Tensor, error: Tensor, at_nudged: Tensor) -> Tensor:
    """Where a value is only rounding noise, lowers it to the least that it may stand for."""
    value = torch.where(error > _NOISE, value - _MARGIN * error, value)
    return torch.where(at_nudged < value - _MARGIN * _NOISE, at_nudged, value)
