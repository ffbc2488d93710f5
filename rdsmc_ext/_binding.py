"""Binds whatever was passed as a target to a back end. `Target` is the public face of that."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from ._compiler.ir import Unsupported
from ._frontends.choice import form_for
from ._frontends.interface import FrontEnd
from ._frontends.params import Param
from ._kernels import devices
from ._kernels.bound import Bound
from ._memory import check_memory
from ._messages import TargetError, check_choice, check_count, notify
from ._target.density import Density
from ._target.probe import check_if_training, in_dtype, probe

_BACKENDS = ("auto", "fused", "stepwise", "eager")


class Target:
    """A log density, ready to run. `compile_target` makes one.

    It follows its data: when tensors that the target reads have changed, or the data of a PyMC model,
    the next call uses them.

    Attributes:
        dim: The number of unconstrained coordinates.
        backend: "fused", "stepwise" or "eager".
    """

    def __init__(self, bound: Bound, source: FrontEnd | None) -> None:
        self._bound = bound
        self._source = source
        self._version = source and source.version()

    def _current(self) -> Bound:
        """The bound target, made anew if the model behind it has changed."""
        if self._source and (version := self._source.version()) != self._version:
            old = self._bound
            dtype = None if old.free_dtype else old.density.dtype
            self._bound = bind(self._source, None, None, old.asked, old.density.device, dtype)
            self._version = version
        return self._bound

    @property
    def dim(self) -> int:
        return self._current().density.dim

    @property
    def backend(self) -> str:
        return self._bound.backend.name

    def __repr__(self) -> str:
        density = self._bound.density
        return (
            f"Target(dim={self.dim}, backend={self.backend!r}, {density.dtype}, {density.device})"
        )

    def value_and_grad(self, x: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """The log density and its gradient at a batch (B, d), or at one point (d,)."""
        with torch.inference_mode(False), torch.no_grad():
            points = self._current().points(x, "x")
            if not len(points):
                return points.new_empty(0), points
            self._bound.refresh()
            value, gradient = self._bound.backend.value_and_grad(points)
            return (
                (value[0], gradient[0])
                if torch.as_tensor(x, device=points.device).dim() == 1
                else (value, gradient)
            )

    def source(self, device: str = "cpu") -> str:
        """The generated kernel for "cpu" or "cuda", as one file that needs no other."""
        check_choice("device", device, ("cpu", "cuda"))
        try:
            with torch.inference_mode(False):
                return self._current().trace().unit(device).source
        except Unsupported as reason:
            raise TargetError(f"This target has no compiled form, because {reason}.") from None


def bind(
    target: Any,
    dim: int | None = None,
    params: Mapping[str, Param] | None = None,
    backend: str = "auto",
    device: Any = None,
    dtype: torch.dtype | None = None,
    count: int = 0,
    prior: Any = None,
    max_calls: float = math.inf,
) -> Bound:
    """Checks the arguments that all entry points share, and returns a target that is up to date.

    `count` is the number of particles, if a whole run is to follow.
    """
    check_choice("backend", backend, _BACKENDS)
    dim = None if dim is None else check_count("dim", dim)
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    device = None if device is None else devices.parse_device(device)
    if isinstance(target, Target):
        if params is not None or prior is not None or dim not in (None, target.dim):
            raise ValueError(
                f"a compiled Target keeps its params, its prior and its dim={target.dim}; leave them out"
            )
        try:
            return _rebound(target, backend, device, dtype, count, max_calls)
        except BaseException:
            target._bound.density.meter.limit = math.inf  # it was for this call alone
            raise

    form = form_for(target, dim, params, prior)
    if count:
        check_memory(count, form.dim or 1, device)
    if form.density is not None:
        return _bound_as_it_is(form.density, backend, device, dtype, max_calls)
    density = probe(form, dtype, device, max_calls)
    if count:
        check_memory(count, density.dim, density.device)
    if density.gradient_free and not density.obstacle:
        cause = f" ({density.gradient_error})" if density.gradient_error else ""
        notify(
            f"The target has no gradient that torch can follow{cause}, so the inner moves are gradient-free. "
            "For a NumPy likelihood with a prior, from_numpy needs far fewer calls."
        )
    return Bound(density, backend, dtype is None)


def _bound_as_it_is(
    density: Density,
    backend: str,
    device: torch.device | None,
    dtype: torch.dtype | None,
    max_calls: float,
) -> Bound:
    if backend == "fused" or dtype == torch.float32 or device not in (None, density.device):
        raise ValueError(
            "A from_numpy target runs uncompiled in float64 on the CPU. Leave out backend, device "
            "and dtype."
        )
    density.meter.limit = max_calls
    return Bound(density, "eager" if backend == "eager" else "stepwise", False)


def _rebound(
    target: Target,
    backend: str,
    device: torch.device | None,
    dtype: torch.dtype | None,
    count: int,
    max_calls: float,
) -> Bound:
    """Keeps a compiled target's kernel, unless the arguments ask for another."""
    bound = target._current()
    density = bound.density
    density.meter.calls = 0
    density.meter.limit = max_calls
    density.uploads.clear()
    if count:
        check_if_training(density)
        check_memory(count, density.dim, device or density.device)
    if (
        backend in ("auto", target.backend)
        and device in (None, density.device)
        and dtype in (None, density.dtype)
    ):
        bound.refresh(always=count > 0)
        if dtype is None or not bound.free_dtype:
            return bound
    density = in_dtype(replace(density, device=device or density.device), dtype or density.dtype)
    return Bound(
        density,
        bound.asked if backend == "auto" else backend,
        bound.free_dtype and dtype is None,
    )


def as_target(given: Any, bound: Bound) -> Target:
    if isinstance(given, Target):
        return given if given._bound is bound else Target(bound, given._source)
    return Target(bound, given if isinstance(given, FrontEnd) else None)
