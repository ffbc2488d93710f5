"""A target bound to a back end."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from .._compiler.ir import Unsupported
from .._compiler.program import Program
from .._messages import TargetError, check_choice, check_count, notify
from .._target.density import Density
from .._target.forms import unwrap
from .._target.params import Param
from .._target.probe import check_rows, in_dtype, probe, trial_points
from . import devices
from .checks import check_annealing, disagreement
from .eager import Eager
from .fused import Fused
from .problem import Backend
from .stepwise import Stepwise

_BACKENDS = ("auto", "fused", "stepwise", "eager")
_SCALES = (1.0, 0.3, 3.0, 1.0, 10.0, 0.03, 1.0, 30.0)


class Target:
    """A log density, ready to run. `compile_target` makes one.

    It follows its data: when tensors that the target reads have changed, the next call uses them.

    Attributes:
        dim: The number of unconstrained coordinates.
        backend: "fused", "stepwise" or "eager".
    """

    def __init__(self, density: Density, backend: str, free_dtype: bool) -> None:
        self._density, self._asked, self._free_dtype = density, backend, free_dtype
        self._machine = None if backend == "eager" else devices.machine_for(density.device)
        self._checked_kernels: set[str] = set()
        self._bind(backend)

    @property
    def dim(self) -> int:
        return self._density.dim

    @property
    def backend(self) -> str:
        return self._backend.name

    def __repr__(self) -> str:
        density = self._density
        return (
            f"Target(dim={self.dim}, backend={self.backend!r}, {density.dtype}, {density.device})"
        )

    def value_and_grad(self, x: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """The log density and its gradient at a batch (B, d), or at one point (d,)."""
        with torch.inference_mode(False), torch.no_grad():
            points = self._points(x, "x")
            if not len(points):
                return points.new_empty(0), points
            self._refresh()
            value, gradient = self._backend.value_and_grad(points)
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
                return self._trace().unit(device).source
        except Unsupported as reason:
            raise TargetError(f"This target has no compiled form, because {reason}.") from None

    def _points(self, x: Any, name: str) -> torch.Tensor:
        density = self._density
        try:
            points = torch.as_tensor(x, dtype=density.dtype, device=density.device).detach()
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a tensor of numbers, not {type(x).__name__}") from None
        if points.dim() not in (1, 2) or points.shape[-1] != self.dim:
            raise ValueError(
                f"{name} must have shape (B, {self.dim}) or ({self.dim},), not {tuple(points.shape)}"
            )
        return points.reshape(-1, self.dim).clone()

    def _trace(self) -> Program:
        return Program(self._density.at_point, trial_points(1, self._density)[0])

    def _bind(self, wanted: str) -> None:
        density, machine = self._density, self._machine
        backend: Backend | None = None
        self._fingerprint = self._fingerprint_now()
        try:
            if wanted != "eager" and machine is None:
                raise Unsupported(f"there are no kernels for the device {density.device}")
            if wanted in ("auto", "fused") and machine:
                backend = self._fuse()
        except Unsupported as reason:
            other = "stepwise" if machine else "eager"
            if wanted != "auto":
                raise TargetError(
                    f'backend="{wanted}" cannot run this target, because {reason}. Use backend="{other}".'
                ) from reason.__cause__
            notify(f"Using the slower {other} back end instead of fused, because {reason}.")
        if backend is None:
            backend = Stepwise(density, machine) if machine else Eager(density)
        if machine and machine.kind == "cuda" and backend.name not in self._checked_kernels:
            check_annealing(backend, density)
            self._checked_kernels.add(backend.name)
        self._backend = backend

    def _fuse(self) -> Fused:
        assert self._machine is not None
        density, program = self._density, self._trace()
        try:
            fused = Fused(density, program, self._machine)
        except RuntimeError as error:
            if self._machine.kind == "cuda":
                raise
            raise Unsupported(f"its kernel does not load ({error})") from None
        rows = 16 if density.batching == "loop" else 64
        if fault := disagreement(fused, density, trial_points(rows, density, _SCALES)):
            if self._machine.kind == "cuda":
                raise RuntimeError(f'On {density.device}, {fault}. Use backend="stepwise".')
            raise Unsupported(fault)
        return fused

    def _fingerprint_now(self) -> torch.Tensor:
        return self._density.values(trial_points(len(_SCALES), self._density, _SCALES)).nan_to_num()

    def _refresh(self, always: bool = False) -> None:
        """Traces again if the data may have changed. The source, and so the kernel, stays the same."""
        if self.backend == "fused" and (
            always or not torch.equal(self._fingerprint, self._fingerprint_now())
        ):
            self._bind(self._asked)

    def _in_float64(self) -> Target:
        backend = self._asked if self.backend == "fused" else self.backend
        return Target(in_dtype(self._density, torch.float64), backend, False)

    def _verify(self, x: torch.Tensor) -> None:
        """The first checks used arbitrary points. This one uses points where the mass is."""
        x = x[:: -(-len(x) // (16 if self._density.batching == "loop" else 64))]
        if self.backend == "fused" and (fault := disagreement(self._backend, self._density, x)):
            raise TargetError(
                f"At the samples, {fault}. If the target changed during the run, keep it fixed; "
                'otherwise use backend="stepwise".'
            )
        if self.backend != "fused" and self._density.batching == "native":
            check_rows(self._density, x)


def bind(
    target: Any,
    dim: int | None,
    params: Mapping[str, Param] | None,
    backend: str,
    device: Any,
    dtype: torch.dtype | None,
    retrace: bool = False,
) -> Target:
    """Checks the arguments that all entry points share, and returns a Target that is up to date."""
    check_choice("backend", backend, _BACKENDS)
    dim = None if dim is None else check_count("dim", dim)
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    device = None if device is None else devices.parse_device(device)
    if not isinstance(target, Target):
        density = probe(unwrap(target, dim, params), dtype, device)
        if density.gradient_free:
            notify(
                "The target has no gradient that torch can follow, so the inner moves are gradient-free."
            )
        return Target(density, backend, dtype is None)
    density = target._density
    if params is not None or dim not in (None, target.dim):
        raise ValueError(
            f"a compiled Target keeps its params and its dim={target.dim}; leave them out"
        )
    if (
        backend in ("auto", target.backend)
        and device in (None, density.device)
        and dtype in (None, density.dtype)
    ):
        target._refresh(always=retrace)
        if dtype is None or not target._free_dtype:
            return target
    density = in_dtype(replace(density, device=device or density.device), dtype or density.dtype)
    return Target(
        density,
        target._asked if backend == "auto" else backend,
        target._free_dtype and dtype is None,
    )
