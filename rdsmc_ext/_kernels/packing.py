"""Packs a problem into jobs of bounded memory, and reduces their records."""

from __future__ import annotations

from collections.abc import Callable

import torch

from .. import _core
from .._target.density import Density
from .machine import Machine
from .outcome import Outcome
from .problem import PER_PARTICLE, Problem

# The members of a problem that a job takes as they are.
_PLAIN = (
    *("particles", "first_particle", "chains", "levels", "moves", "leapfrogs", "seed", "stream"),
    *("beta_from", "beta_to", "eased", "jitter", "short_steps", "bare", "steepest"),
    *("acceptance", "own_metric", "forgetting", "thin"),
)


def field(tensor: torch.Tensor) -> _core.Field:
    """Describes a (rows, columns) or (rows,) tensor to the kernels. The caller keeps it alive."""
    return _core.Field(
        tensor.data_ptr(), tensor.stride(0), tensor.stride(1) if tensor.dim() == 2 else 0
    )


def evaluation(x: torch.Tensor, values: torch.Tensor, gradients: torch.Tensor) -> _core.Job:
    """A job that fills in the target's values and gradients at x."""
    job = _core.Job(dim=x.shape[1], particles=len(x), slots=1)
    job.points, job.values, job.gradients = map(field, (x, values, gradients))
    return job


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class Packer:
    """Runs `kernel(job)` on slices of a problem, for a kernel that fills `job.records`."""

    def __init__(
        self, density: Density, machine: Machine, width: int, items_wanted: int, most_items: int
    ) -> None:
        self._density = density
        self._machine = machine
        self._width = width
        self._items_wanted = items_wanted
        self.most_items = most_items
        self.like = torch.empty(0, dtype=density.dtype, device=density.device)
        self._usual = {value: self.like.new_full((), value) for value in (0.0, 1.0)}

    def run(self, problem: Problem, kernel: Callable[[_core.Job], None]) -> Outcome:
        # The slots decide the order of a particle's sums, so they must not depend on the slicing.
        wanted = -(-self._items_wanted // (problem.population or problem.particles))
        rounds = -(-problem.chains // wanted)
        slots = -(-problem.chains // rounds)
        size = max(1, self.most_items // slots)
        table = self.like.new_empty(problem.particles, problem.record_size(self._density.dim))
        reference, _factors = self._reference(problem)
        for begin in range(0, problem.particles, size):
            if begin:
                self._machine.pause()
            job, _inputs = self._job(problem.slice(begin, begin + size))
            records = self.like.new_empty(
                round_up(job.particles * slots, self._width) * table.shape[1]
            )
            job.slots = slots
            job.end_round = rounds
            job.reference = reference
            job.records = records.data_ptr()
            kernel(job)
            reduction = _core.Reduction(
                dim=job.dim,
                particles=job.particles,
                slots=slots,
                fields=table.shape[1],
                width=self._width,
                records=job.records,
                out=table[begin].data_ptr(),
            )
            self._machine.reduce(reduction, table.dtype == torch.float64)
        return Outcome(table, problem.chains, self._density.dim)

    def _job(self, problem: Problem) -> tuple[_core.Job, list[torch.Tensor]]:
        job = _core.Job(**{name: getattr(problem, name) for name in _PLAIN})
        job.dim = self._density.dim
        job.gradient_free = self._density.gradient_free
        tensors = []
        for name in PER_PARTICLE:
            if isinstance(value := getattr(problem, name), torch.Tensor):
                columns = 1 if name in ("spread", "label") else job.dim
                tensors.append(value.to(self.like).expand(problem.particles, columns))
                setattr(job, name, field(tensors[-1]))
            elif value is not None:
                usual = self._usual.get(value)
                tensors.append(self.like.new_full((), value) if usual is None else usual)
                setattr(job, name, _core.Field(tensors[-1].data_ptr(), 0, 0))
        return job, tensors

    def _reference(self, problem: Problem) -> tuple[_core.Reference, dict[str, torch.Tensor]]:
        if (mixture := problem.reference) is None:
            return _core.Reference(), {}
        arrays = mixture.packed(self.like, self._machine.kind)
        addresses = {name: tensor.data_ptr() for name, tensor in arrays.items()}
        components, radii = mixture.log_weights.shape
        rank = arrays["axes"].shape[1] if "axes" in arrays else 0
        sizes = {"components": components, "radii": radii, "rank": rank}
        return _core.Reference(dense=mixture.dense, **sizes, **addresses), arrays
