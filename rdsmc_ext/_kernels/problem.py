"""The one problem that every back end solves. Nothing outside this package sees it.

csrc/kernels/job.h has the maths, and explains each member.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch

from .. import _core
from .._target.transport import Transport
from .gaussians import Gaussians
from .outcome import Outcome

Tensor = torch.Tensor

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
    short_steps: float = 0.0
    # For particles with one chain. `own_metric` needs an `acceptance`, and a step for each coordinate.
    acceptance: float = 0.0
    own_metric: bool = False
    forgetting: float = 0.0
    all_starts: tuple[Tensor, Tensor] | None = None  # their `start` and `step`, which no slice cuts
    thin: int = 0
    bare: bool = False
    steepest: bool = False
    values_only: bool = False  # it makes no moves, and a back end may take its gradients for zeros
    seed: int = 0
    stream: int = 0
    # Set on a slice of a larger problem, which then gives the bits that the whole would.
    first_particle: int = 0
    population: int = 0

    @property
    def evaluations(self) -> int:
        """How often one chain evaluates the target."""
        return 1 + self.levels * self.moves * self.leapfrogs

    @property
    def calls(self) -> int:
        return self.particles * self.chains * self.evaluations

    @property
    def kept(self) -> int:
        """How many states of each chain its record holds."""
        return self.thin and self.levels * self.moves // self.thin

    def record_size(self, dim: int) -> int:
        rows = _core.RECORD_ROWS + (_core.MOMENT_ROWS if self.own_metric else 0)
        return _core.RECORD_SCALARS + rows * dim + self.kept * (1 + 2 * dim)

    def _rows(self) -> dict[str, Tensor]:
        """The members that have a row for each particle."""
        members = {name: getattr(self, name) for name in PER_PARTICLE}
        tensors = {name: value for name, value in members.items() if isinstance(value, Tensor)}
        return {k: v for k, v in tensors.items() if v.dim() == 2 and len(v) == self.particles}

    def to(self, device: torch.device) -> Problem:
        """The transport stays as it is, since it only names the back end."""
        moved: dict[str, Any] = {
            name: value.to(device)
            for name in (*PER_PARTICLE, "reference")
            if isinstance(value := getattr(self, name), Tensor | Gaussians)
        }
        return replace(self, **moved)

    def only(self, rows: slice) -> Problem:
        """Copies of these particles' members, which describe them but are not to be run."""
        kept: dict[str, Any] = {name: value[rows].clone() for name, value in self._rows().items()}
        return replace(self, particles=len(range(self.particles)[rows]), **kept)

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


class Backend(Protocol):
    name: str
    cost: float  # in instructions, of one gradient and its leapfrog step
    unpooled_cost: float  # what that would be with every row of the data
    at_once: int  # on a GPU, up to so many chains take no longer than one

    def values(self, x: Tensor) -> Tensor: ...

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]: ...

    def outputs_to_check(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """As `value_and_grad`, but if a second kernel has given values, every other one is by that."""
        ...

    def solve(self, problem: Problem) -> Outcome: ...

    def granule(self, problem: Problem) -> int:
        """Slices that begin at multiples of this draw the random numbers that the whole would."""
        ...
