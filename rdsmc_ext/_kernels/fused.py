"""The back end whose kernel holds the whole inner loop and the compiled target."""

from __future__ import annotations

import torch

from .. import _core
from .._compiler.program import MOVE_COST, Program
from .._limits import OutOfTime, seconds_left
from .._target.density import Density
from .forces import Forces
from .machine import CpuCompiled, Loaded, Machine
from .outcome import Outcome
from .packing import Packer, evaluation
from .problem import Problem
from .values_alone import ValuesAlone

Tensor = torch.Tensor

_LONG_LAUNCH = 1e7  # leapfrog steps. Only a run of many seconds has launches of this size


class Fused:
    name = "fused"

    def __init__(self, density: Density, program: Program, machine: Machine) -> None:
        unit = program.unit(machine.kind)
        self._meter = density.meter
        compiled = machine.load(unit)
        self._whole = Loaded(
            compiled, *(part.to(density.device) for part in (unit.data, unit.indices))
        )
        self._values_alone = ValuesAlone(program, machine) if machine.kind == "cpu" else None
        self._forces = None
        if isinstance(compiled, CpuCompiled) and density.dtype == torch.float64:
            self._forces = Forces(program, compiled, unit)
        self.cost: float = program.cost + MOVE_COST * density.dim
        self.unpooled_cost: float = program.unpooled_cost + MOVE_COST * density.dim
        self.at_once = (
            machine.items_wanted // unit.threads * unit.chains if machine.kind == "cuda" else 0
        )
        values = Problem(1).record_size(density.dim)
        if machine.kind == "cuda":  # every chain is in flight at once, with its working memory
            values += unit.memory * (not unit.in_registers)
        most = max(1, machine.memory_limit // (values * density.dtype.itemsize))
        self._packer = Packer(
            density, machine, compiled.width, min(most, machine.items_wanted), most
        )

    def granule(self, problem: Problem) -> int:
        return 1

    def values(self, x: Tensor) -> Tensor:
        self._meter.charge(len(x))
        return self._evaluate(self._for_values(len(x)), x)[0]

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._meter.charge(len(x))
        return self._evaluate(self._whole, x)

    def outputs_to_check(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = self.value_and_grad(x)
        if self._values_alone and (other := self._values_alone.built):
            values[::2] = self._evaluate(other, x[::2])[0]
        return values, gradients

    def solve(self, problem: Problem) -> Outcome:
        self._meter.charge(problem.calls)
        # It depends on the whole problem alone, so slices, ranks and resumed runs get the same bits.
        whole = (problem.population or problem.particles) * problem.chains
        long = whole * (problem.evaluations - 1) >= _LONG_LAUNCH
        loaded = self._for_values(whole) if problem.values_only else self._whole
        if self._forces and (with_forces := self._forces.kernel_for(problem)):
            loaded = loaded._replace(compiled=with_forces)
        return self._packer.run(problem, lambda job: self._run(loaded, "ais", job, long))

    def _for_values(self, calls: int) -> Loaded:
        return (self._values_alone and self._values_alone.kernel_for(calls)) or self._whole

    def _evaluate(self, loaded: Loaded, x: Tensor) -> tuple[Tensor, Tensor]:
        values = x.new_empty(len(x))
        gradients = x.new_empty(x.shape)
        size = self._packer.most_items
        whole = (x, values, gradients)
        for parts in (
            [whole] if len(x) <= size else zip(*(t.split(size) for t in whole), strict=True)
        ):
            self._run(loaded, "evaluate", evaluation(*parts))
        return values, gradients

    def _run(self, loaded: Loaded, kernel: str, job: _core.Job, long: bool = False) -> None:
        if not loaded.run(kernel, job, self._packer.like, seconds_left(), long):
            raise OutOfTime
