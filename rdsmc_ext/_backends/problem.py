"""What a sampler asks of a back end, and what it gets back. csrc/kernels/job.h has the maths."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Protocol

import torch

from .. import _core
from .._target.transport import Transport
from .gaussians import Gaussians

Tensor = torch.Tensor

# The columns of a record, as in csrc/kernels/job.h.
(
    LARGEST,
    SUM,
    SQUARES,
    ACCEPTED,
    LIVE,
    NAN_VALUES,
    BAD_GRADIENTS,
    INFINITE_VALUES,
    KEY,
    PICK_LOG_H,
    PICK_STEP,
) = range(_core.RECORD_SCALARS)
PER_PARTICLE = ("centre", "spread", "step", "start", "tilt", "label")


@dataclass(frozen=True)
class Problem:
    """For each particle, anneal `chains` points e from N(0, I) to N(0, I) h(e).

    The per-particle members broadcast to (particles, d), or to (particles, 1) for `spread` and
    `label`. `step` is the leapfrog step in units of e.
    """

    particles: int
    chains: int = 1
    levels: int = 1
    moves: int = 1
    leapfrogs: int = 1
    step: Tensor | float = 0.0
    centre: Tensor | None = None
    spread: Tensor | float = 1.0
    start: Tensor | None = None
    tilt: Tensor | None = None
    reference: Gaussians | None = None
    label: Tensor | None = None
    transport: Transport | None = None  # the back end must be that of the target seen through it
    beta_from: float = 0.0
    beta_to: float = 1.0
    eased: bool = False
    jitter: float = 0.0
    dips: float = 0.0
    # For particles with one chain. `own_metric` needs an `acceptance`, and a step for each coordinate.
    acceptance: float = 0.0
    own_metric: bool = False
    fade: float = 0.0
    thin: int = 0
    bare: bool = False
    slope_power: int = 0
    seed: int = 0
    stream: int = 0
    # Set on a slice of a larger problem, which then gives the bits that the whole would.
    first_particle: int = 0
    population: int = 0

    @property
    def evaluations(self) -> int:
        """Of the target, by one chain."""
        return 1 + self.levels * self.moves * self.leapfrogs

    @property
    def calls(self) -> int:
        return self.particles * self.chains * self.evaluations

    @property
    def kept(self) -> int:
        """States of each chain that its record holds."""
        return self.thin and self.levels * self.moves // self.thin

    def record_size(self, dim: int) -> int:
        rows = _core.RECORD_ROWS + _core.MOMENT_ROWS * self.own_metric
        return _core.RECORD_SCALARS + rows * dim + self.kept * (1 + 2 * dim)

    def _rows(self) -> dict[str, Tensor]:
        """The members that have a row for each particle."""
        members = {name: getattr(self, name) for name in PER_PARTICLE}
        tensors = {name: value for name, value in members.items() if isinstance(value, Tensor)}
        return {k: v for k, v in tensors.items() if v.dim() == 2 and len(v) == self.particles}

    def one_chain_each(self, rows: Tensor | None = None) -> Problem:
        """The same chains as particles of their own, for these rows or all."""
        tiled = {
            name: (value if rows is None else value[rows]).repeat_interleave(self.chains, 0)
            for name, value in self._rows().items()
        }
        count = (self.particles if rows is None else len(rows)) * self.chains
        return replace(self, particles=count, chains=1, levels=1, population=0, **tiled)  # type: ignore[arg-type]

    def slice(self, begin: int, end: int) -> Problem:
        if begin == 0 and end >= self.particles:
            return self
        rows = {name: value[begin:end] for name, value in self._rows().items()}
        return replace(
            self,
            particles=min(end, self.particles) - begin,
            first_particle=self.first_particle + begin,
            population=self.population or self.particles,
            **rows,  # type: ignore[arg-type]
        )


@dataclass(frozen=True)
class Outcome:
    """One record for each particle."""

    table: Tensor
    chains: int
    dim: int

    def _row(self, number: int, count: int = 1) -> Tensor:
        return self.table.narrow(1, _core.RECORD_SCALARS + number * self.dim, count * self.dim)

    @functools.cached_property
    def log_mean(self) -> Tensor:
        """The log of the chains' mean weight, in float64."""
        largest = self.table[:, LARGEST].double()
        return largest + (self.table[:, SUM].double() / self.chains).log()

    @property
    def inverse_ess(self) -> Tensor:
        """The sum of the chains' squared normalised weights."""
        return (self.table[:, SQUARES].double() / self.table[:, SUM].double() ** 2).nan_to_num(1)

    @property
    def relative_variance(self) -> Tensor:
        """Of the mean weight, estimated from its chains. It is NaN for a single chain."""
        return (self.chains * self.inverse_ess - 1) / (self.chains - 1)

    @property
    def acceptance(self) -> Tensor:
        """Over all chains that are inside the support; NaN if none is."""
        return self.table[:, ACCEPTED].double().sum() / self.table[:, LIVE].double().sum()

    @property
    def acceptances(self) -> Tensor:
        """Each particle's own mean acceptance probability, where it has one chain."""
        return self.table[:, ACCEPTED].double()

    @property
    def mean_draw(self) -> Tensor:
        return self._row(0)

    @property
    def mean_gradient(self) -> Tensor:
        """The weighted mean of the gradient of log h in e."""
        return self._row(1)

    @property
    def pick(self) -> Tensor:
        """One chain's last point, drawn in proportion to weight."""
        return self._row(2)

    @property
    def pick_log_h(self) -> Tensor:
        return self.table[:, PICK_LOG_H].double()

    @property
    def pick_step(self) -> Tensor:
        """(particles, 1): the step that it ended with, or the factor on each coordinate's own."""
        return self.table.narrow(1, PICK_STEP, 1).double()

    @property
    def moments(self) -> tuple[Tensor, ...]:
        """With `own_metric`: the mean and deviation of e, those of the force, and the widths."""
        return self._row(_core.RECORD_ROWS, _core.MOMENT_ROWS).double().split(self.dim, 1)

    def trace(self, kept: int) -> tuple[Tensor, Tensor, Tensor]:
        """Log h (particles, kept), then e and the gradient of log h (particles, kept, d)."""
        states = self.table[:, -kept * (1 + 2 * self.dim) :].unflatten(1, (kept, -1))
        log_h, e, force = states.split([1, self.dim, self.dim], 2)
        return log_h[..., 0].double(), e, force

    @property
    def witness(self) -> Tensor:
        """Where the target was NaN or +inf, for particles that count any such."""
        return self._row(3)


class Backend(Protocol):
    name: str

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]: ...

    def anneal(self, problem: Problem) -> Outcome: ...

    def granule(self, problem: Problem) -> int:
        """Slices that begin at multiples of this draw the random numbers that the whole would."""
        ...
