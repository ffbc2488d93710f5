"""Float32 forces for a float64 target on the CPU. csrc/cpu/forces.h says why they stay exact.

They take less than half the time, but rounding could make them too rough to move by. So before
chains use them under a reference, they are compared with the float64 ones all over that reference.
For chains that adapt their own metric, that is done where each of them starts.
The choice depends on the whole problem alone, so slices, ranks and resumed runs get the same bits.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch

from .._compiler.ir import Unsupported
from .._compiler.program import MOVE_COST, Program, Unit
from .._messages import notify
from .gaussians import Gaussians
from .machine import CpuCompiled, Loaded
from .noise import generator
from .packing import evaluation
from .problem import Problem

Tensor = torch.Tensor

_WORTH_A_BUILD = 5e9  # instructions for forces in one launch, which take about half a second
_POINTS = 32
_WIDER = 2.0  # than the reference, for half of the points, so that they reach down its necks
# The squared error of a whitened force, which is about the variance that it adds to the energy.
_ROUGHEST = 1e-3
_RELATIVE = 1e-8


class Forces:
    def __init__(self, program: Program, exact: CpuCompiled, unit: Unit) -> None:
        self._program = program
        self._exact = (exact, unit)
        self._last: tuple[Gaussians, bool] | None = None

    def kernel_for(self, problem: Problem) -> CpuCompiled | None:
        """A kernel with float32 forces, if they repay their build and are precise enough."""
        reference = problem.reference
        cost = self._program.cost
        if cost < MOVE_COST * self._program.dim + (reference.cost if reference else 0):
            return None
        chains = (problem.population or problem.particles) * problem.chains
        chains = max(chains, self._exact[0].width)  # fewer take as long
        midway = chains * problem.levels * problem.moves * (problem.leapfrogs - 1)
        # A run makes far fewer long launches of explorers than under a reference.
        worth = _WORTH_A_BUILD * (1 if reference else 2)
        if midway * cost < worth:
            return None
        if reference:
            precise = self._precise_over(reference)
        else:
            precise = problem.all_starts is not None and self._precise_at(*problem.all_starts)
        return self._exact[0].with_forces(*self._rounded) if precise and self._rounded else None

    @functools.cached_property
    def _rounded(self) -> tuple[CpuCompiled, Unit] | None:
        try:
            unit = self._program.unit("cpu", forces=True)
            return CpuCompiled(unit, float64=True), unit
        except Unsupported as reason:
            notify(f"Trajectories stay in float64, which is slower, because {reason}.")
            return None

    def _precise_over(self, reference: Gaussians) -> bool:
        if self._last is None or self._last[0] is not reference:
            count, dim = reference.means.shape
            cpu = reference.means.device
            shape = (count, 2 * max(2, _POINTS // 2 // count), dim)
            z = torch.randn(shape, generator=generator(cpu, 0), dtype=torch.float64, device=cpu)
            z[:, ::2] *= _WIDER
            precise = self._are_precise(reference.coloured(z), reference.whitened_gradient)
            self._last = (reference, precise)
        return self._last[1]

    def _precise_at(self, x: Tensor, widths: Tensor) -> bool:
        return self._are_precise(x.double(), lambda gradient: gradient * widths)

    def _are_precise(self, x: Tensor, whitened: Callable[[Tensor], Tensor]) -> bool:
        """At points (..., d), in the units that `whitened` gives to gradients of that shape."""
        if self._rounded is None:
            return False
        points = x.flatten(0, -2)
        values, exact = _evaluate(*self._exact, points)
        # Where there is no mass, or no gradient in float64 either, any force will do.
        counted = (values.isfinite() & exact.isfinite().all(1)).view(x.shape[:-1])
        errors = _evaluate(*self._rounded, points)[1] - exact
        size, error = (whitened(each.view(x.shape)).square().sum(-1) for each in (exact, errors))
        return bool(counted.any() and (error <= _ROUGHEST + _RELATIVE * size)[counted].all())


def _evaluate(kernel: CpuCompiled, unit: Unit, x: Tensor) -> tuple[Tensor, Tensor]:
    values = x.new_empty(len(x))
    gradients = x.new_empty(x.shape)
    job = evaluation(x, values, gradients)
    Loaded(kernel, unit.data, unit.indices).run("evaluate", job, x, math.inf)
    return values, gradients
