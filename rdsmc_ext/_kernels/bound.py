"""A density bound to a back end, whose kernel has been checked against torch."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import torch

from .._compiler.ir import Unsupported
from .._compiler.program import Program
from .._messages import ANNOUNCE, TargetError, notify
from .._modes import in_plain_ops
from .._target.density import Density
from .._target.identity import inputs
from .._target.probe import check_rows, in_dtype, on_its_library, trial_points
from .._target.transport import Transport, pulled_back
from . import devices
from .audit import Mistranslated, audit_at_the_samples, audit_at_the_start
from .checks import check_machine, disagreement
from .eager import Eager
from .fused import Fused
from .problem import Backend
from .stepwise import Stepwise

_SCALES = (1.0, 0.3, 3.0, 1.0, 10.0, 0.03, 1.0, 30.0)
_NEAR_SCALES = (1.0, 0.3)


def _points_to_compare(density: Density) -> int:
    return density.affordable(16 if density.batching == "loop" else 64, 2 * len(_SCALES))


class Bound:
    backend: Backend
    may_denoise = True

    def __init__(
        self, density: Density, asked: str, free_dtype: bool, scales: tuple[float, ...] = _SCALES
    ) -> None:
        """`asked` is the user's choice of back end. With `free_dtype`, they chose no dtype.

        A kernel is checked at points of these `scales`.
        """
        self._scales = scales
        self.density = density
        self.asked = asked
        self.free_dtype = free_dtype
        self.machine = None if asked == "eager" else devices.machine_for(density.device)
        self._bind(asked)

    def points(self, x: Any, name: str) -> torch.Tensor:
        density = self.density
        try:
            points = torch.as_tensor(x, dtype=density.dtype, device=density.device).detach()
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a tensor of numbers, not {type(x).__name__}") from None
        if points.dim() not in (1, 2) or points.shape[-1] != density.dim:
            raise ValueError(
                f"{name} must have shape (B, {density.dim}) or ({density.dim},), not {tuple(points.shape)}"
            )
        return points.reshape(-1, density.dim).clone()

    def trace(self) -> Program:
        if self.density.obstacle:
            raise Unsupported(self.density.obstacle)
        ANNOUNCE.get()("tracing")
        # A GPU runs a GRU or an LSTM by fused ops of its own, which have no rules.
        density = self.density.on_the_host()
        # It would warn of branches that no point may ever take.
        with in_plain_ops(), warnings.catch_warnings(action="ignore"):
            return Program(density.at_point, trial_points(1, density)[0])

    def _bind(self, wanted: str) -> None:
        try:
            self._bind_the_first(wanted)
            if self.density.oracle:
                ANNOUNCE.get()("checking against the library")
                audit_at_the_start(self.backend, self.density)
        except Mistranslated as reason:
            self.use_the_library(str(reason))

    def use_the_library(self, reason: str) -> None:
        """Gives up a translation, for the function of the library that defines the model."""
        self.density = on_its_library(self.density, reason)
        self._bind(self.asked)

    def _bind_the_first(self, wanted: str) -> None:
        """Binds the wanted back end. "auto" takes the first that builds, loads and passes its
        checks.
        """
        names = ("fused", "stepwise", "eager")
        first_reason = None
        for name in names if wanted == "auto" else (wanted,):
            try:
                if backend := self._built(name, wanted == name):
                    break
            except Unsupported as reason:
                translated = self.density.oracle and not self.density.obstacle
                if translated and wanted == "auto" and self.density.device.type == "cpu":
                    raise Mistranslated(reason) from None  # its library is quicker than torch
                first_reason = first_reason or reason
                if wanted != "auto":
                    other = names[names.index(name) + 1] if self.machine else "eager"
                    raise TargetError(
                        f'backend="{wanted}" cannot run this target, because {reason}. Use backend="{other}".'
                    ) from reason.__cause__
        assert backend is not None
        if first_reason:
            notify(f"Using the slower {name} back end instead of fused, because {first_reason}.")
        self.backend = backend

    def _built(self, name: str, insisted: bool) -> Backend | None:
        """Builds and checks one back end. It returns None for a fused kernel that torch would beat."""
        density = self.density
        if name == "eager":
            self.machine = self.machine if insisted else None
            return Eager(density)
        if (machine := self.machine) is None:
            raise Unsupported(f"there are no kernels for the device {density.device}")
        program = self.trace() if name == "fused" else None
        if program and not insisted and program.suits_torch(machine.kind):
            return None
        ANNOUNCE.get()("compiling")
        try:
            if machine.kind == "cuda":
                check_machine(machine, name, density.dtype, density.device)  # type: ignore[arg-type]
            backend = Fused(density, program, machine) if program else Stepwise(density, machine)
        except RuntimeError as error:
            raise Unsupported(f"its kernel does not load ({error})") from None
        if program and not density.oracle:  # which audits the kernel, and whose data are fixed
            # One evaluation does not read what the other side of a Python branch would.
            self._inputs = None if program.branches else inputs(density)
            rows = _points_to_compare(density)
            if fault := disagreement(backend, density, trial_points(rows, density, self._scales)):
                raise Unsupported(fault)
        return backend

    def refresh(self, always: bool = False) -> None:
        """Traces again if the data may have changed. The source, and so the kernel, stays the same."""
        self.density.uploads.clear()
        follows_data = self.backend.name == "fused" and not self.density.oracle
        if follows_data and (always or self._inputs != inputs(self.density)):
            self._bind(self.asked)

    def through(self, transport: Transport) -> Bound:
        """The same target in other coordinates, with the transport compiled into its kernel."""
        asked = self.asked if self.backend.name == "fused" else self.backend.name
        other = Bound(pulled_back(self.density, transport), asked, self.free_dtype, _NEAR_SCALES)
        other.may_denoise = self.may_denoise
        return other

    def sharpened(self, denoised: bool) -> Bound:
        """The target bound again in float64, unless the user chose the dtype. If `denoised`, values
        that are only rounding noise count as no mass.
        """
        backend = self.asked if self.backend.name == "fused" else self.backend.name
        density = in_dtype(self.density, torch.float64) if self.free_dtype else self.density
        if not denoised or self.backend.name != "fused":
            return Bound(replace(density, denoised=denoised), backend, False)
        try:
            quiet = Bound(replace(density, denoised=True), "fused", False)
        except TargetError:  # the error bound makes the kernel too long, so the verdict must do
            plain = Bound(density, backend, False)
            plain.may_denoise = False
            return plain
        quiet.asked = backend
        return quiet

    def verify(self, x: torch.Tensor, nan_at: torch.Tensor) -> None:
        """Checks the kernel again at the samples. The first checks used arbitrary points.

        `nan_at` holds points at which the run met NaN. It raises `Mistranslated` if the library
        that defines the model disagrees.
        """
        x = x[:: -(-len(x) // _points_to_compare(self.density))]
        if self.density.remote and not self.density.oracle and len(nan_at):
            self.density.values(nan_at.to(x))  # a NaN may stand for an error that is not remote
        if self.density.oracle:  # which audits the kernel too
            audit_at_the_samples(self.backend, self.density, x, nan_at)
        elif self.backend.name == "fused" and (
            fault := disagreement(self.backend, self.density, x)
        ):
            raise TargetError(
                f"At the samples, {fault}. If the target changed during the run, keep it fixed; "
                'otherwise use backend="stepwise".'
            )
        elif self.backend.name != "fused" and self.density.batching == "native":
            check_rows(self.density, x)
