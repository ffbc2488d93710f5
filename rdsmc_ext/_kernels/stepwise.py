"""The back end that calls the target through torch, between prebuilt kernels."""

from __future__ import annotations

import torch

from .. import _core
from .._target.density import Density
from .._threads import for_the_target
from .machine import Machine
from .outcome import Outcome
from .packing import Packer, field, round_up
from .problem import Problem


class Stepwise:
    name = "stepwise"
    at_once = 0

    def __init__(self, density: Density, machine: Machine) -> None:
        self._density = density
        self._machine = machine
        self._float64 = density.dtype == torch.float64
        self._width = machine.width(self._float64)
        self._memory = _core.chain_size(density.dim)
        # Torch needs large batches to repay its cost for each call and to use its threads.
        items = max(1, min(1 << 17, (1 << 20) // density.dim))
        items *= 8 if machine.kind == "cuda" else 1
        self._packer = Packer(density, machine, self._width, items // 2 + 1, items)
        self.cost = self.unpooled_cost = density.cost_in_torch
        self.values = density.values
        self.value_and_grad = self.outputs_to_check = density.value_and_grad

    def granule(self, problem: Problem) -> int:
        return 1

    def solve(self, problem: Problem) -> Outcome:
        def alternate(job: _core.Job) -> None:
            like = self._packer.like
            items = job.particles * job.slots
            workspace = like.new_empty(round_up(items, self._width) * self._memory)
            points = like.new_empty(items, job.dim)
            job.workspace = workspace.data_ptr()
            job.points = field(points)
            for round_ in range(job.end_round):
                job.first_round = round_
                job.tick = 0
                self._machine.advance(job, self._float64)
                for job.tick in range(1, problem.evaluations + 1):
                    if problem.values_only:
                        values, gradients = self.values(points), torch.zeros_like(points)
                    else:
                        values, gradients = self.value_and_grad(points)
                    job.values = field(values)
                    job.gradients = field(gradients)
                    self._machine.advance(job, self._float64)

        with for_the_target():
            return self._packer.run(problem, alternate)
