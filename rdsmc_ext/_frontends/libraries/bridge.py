"""Lets torch call a library's functions of NumPy arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from ..._target.identity import as_table
from ..._target.mapping import Named
from ..jax.translate import as_tensor
from ..layout import split
from ..transforms import Shape

Tensor = torch.Tensor

Rows = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]  # all with a leading batch axis
# From points (B, d) to their values, and to their gradients if the library has any.
ValueAndGrad = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


def _as_array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().numpy().astype(np.float64)


def on_tensors(function: Rows, shapes: Mapping[str, Shape]) -> Callable[[Named], Named]:
    """The function at one point of these shapes. Under vmap it is called once, with the whole batch."""
    names: list[str] = []

    class Call(torch.autograd.Function):
        @staticmethod
        def forward(x: Tensor) -> tuple[Tensor, ...]:
            rows = _as_array(x).reshape(-1, x.shape[-1])
            found = function(split(rows, shapes))
            names[:] = found
            results = (as_tensor(v).reshape((*x.shape[:-1], *v.shape[1:])) for v in found.values())
            return tuple(
                v.to(x.device, x.dtype if v.is_floating_point() else None) for v in results
            )

        @staticmethod
        def setup_context(context: Any, inputs: Any, output: Any) -> None:
            pass

        @staticmethod
        def vmap(_: Any, axes: Any, x: Tensor) -> Any:
            results = Call.apply(x.movedim(axes[0], 0))
            return results, (0,) * len(results)

    def call(point: Named) -> Named:
        results = Call.apply(torch.cat([point[name].detach().reshape(-1) for name in shapes]))
        return dict(zip(names, results, strict=True))

    return call


class _WithGradient(torch.autograd.Function):
    """Attaches a known gradient to values."""

    @staticmethod
    def forward(context: Any, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        context.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        return slope[:, None] * context.saved_tensors[0], None, None


def as_density(build: Callable[[], ValueAndGrad]) -> Callable[[Tensor], Tensor]:
    """A batched torch function, from a library's that is built at its first call."""
    built = functools.cache(build)

    def log_density(x: Tensor) -> Tensor:
        value, gradient = built()(_as_array(x))
        found = as_table(value).to(x.device, x.dtype)
        if gradient is None:
            return found
        return _WithGradient.apply(x, found, as_table(gradient).to(x.device, x.dtype))

    return log_density
