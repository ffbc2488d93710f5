"""A library's own log density, which judges our translation of it and can take its place."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

Tensor = torch.Tensor


@dataclass(frozen=True)
class Oracle:
    """Its functions map a batch (B, d) to (B,). Each is built at its first call."""

    compiled: Callable[[Tensor], Tensor]  # with a gradient, if the library has one
    # Quicker to build, slower to call, and perhaps without one. They are asked first, in this order.
    quick: tuple[Callable[[Tensor], Tensor], ...]
    points: int  # at which those are called in one check
    # If part of the model is in float32, roughly what its constants lose by that. Otherwise None.
    rounding: float | None = None
    slow: bool = False  # whether each point takes a solver that is written in Python
    # If the functions give up on loops that run too long, one that lets them run much longer.
    more_patient: Callable[[], Oracle] | None = None

    def wrapped(self, wrap: Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]) -> Oracle:
        """The oracle of `wrap(function, x)`."""
        patient = self.more_patient
        return replace(
            self,
            compiled=functools.partial(wrap, self.compiled),
            quick=tuple(functools.partial(wrap, function) for function in self.quick),
            more_patient=patient and (lambda: patient().wrapped(wrap)),
        )
