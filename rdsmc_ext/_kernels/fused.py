"""The back end whose kernel holds the whole inner loop and the compiled target."""

from __future__ import annotations

import torch

from .. import _core
from .._compiler.program import MOVE_COST, Program
from .._target.density import Density
from .machine import Machine
from .outcome import Outcome
from .packing import Packer, field
from .problem import Problem


class Fused:
    name = "fused"

    def __init__(self, density: Density, program: Program, machine: Machine) -> None:
        unit = program.unit(machine.kind)
        self._machine, self._memory, self._meter = machine, unit.memory, density.meter
        self._compiled = machine.load(unit)
        self._data, self._indices = unit.data.to(density.device), unit.indices.to(density.device)
        self.cost: float = program.cost + MOVE_COST * density.dim
        self.at_once = (
            machine.items_wanted // unit.threads * unit.chains if machine.kind == "cuda" else 0
        )
        values = Problem(1).record_size(density.dim) + unit.memory * (machine.kind == "cuda")
        most = max(1, machine.memory_limit // (values * density.dtype.itemsize))
        self._packer = Packer(
            density, machine, self._compiled.width, min(most, machine.items_wanted), most
        )

    def granule(self, problem: Problem) -> int:
        return 1

    def value_and_grad(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        self._meter.charge(len(x))
        values, gradients = x.new_empty(len(x)), x.new_empty(x.shape)
        size, whole = self._packer.most_items, (x, values, gradients)
        for parts in (
            [whole] if len(x) <= size else zip(*(t.split(size) for t in whole), strict=True)
        ):
            job = _core.Job(particles=len(parts[0]), slots=1)
            job.points, job.values, job.gradients = map(field, parts)
            self._run("evaluate", job)
        return values, gradients

    def solve(self, problem: Problem) -> Outcome:
        self._meter.charge(problem.calls)
        cost = self.cost + (0 if problem.reference is None else problem.reference.cost)
        chains = int(
            max(1, min(2.0**62, self._machine.launch_limit / (cost * problem.evaluations)))
        )

        def in_short_launches(job: _core.Job) -> None:
            rounds, step = job.end_round, max(1, chains // (job.particles * job.slots))
            for first in range(0, rounds, step):
                if first:
                    self._machine.pause()
                job.first_round, job.end_round = first, min(rounds, first + step)
                self._run("ais", job)

        return self._packer.run(
            problem, in_short_launches, max(chains, self._machine.items_wanted // 8)
        )

    def _run(self, kernel: str, job: _core.Job) -> None:
        job.data, job.indices = self._data.data_ptr(), self._indices.data_ptr()
        self._compiled.run(kernel, job, self._packer.like, self._memory)
