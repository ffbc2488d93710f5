"""What the pilot learns on its way, beside what its steps return."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch

from .._references.interface import Reference
from .._references.symmetry import Symmetry
from .._references.transported import base_of
from .._runtime.precision import NoiseCheck
from .._runtime.run import Run
from .._target.transport import Transport

Tensor = torch.Tensor

_OUT_OF_SIGHT = 1e6  # nats, which no volume makes up for


@dataclass
class Findings:
    """They outlast one attempt, so a later one starts with all that an earlier one saw."""

    highest_point: Tensor  # (1, d). The result will have to account for the mass around it
    highest_value: Tensor  # (1,)
    scale: float = 1.0  # the size of the points that the user vouches for, by init or a prior
    fallback: Reference | None = None  # the best reference so far, in case the calls run out
    # Until there is a fallback, the best Gaussians that chains have given, and their `least_log_z`.
    rough_fit: tuple[Reference, float] | None = None
    earlier_fit: Reference | None = None  # of the attempt before, if that had one mode
    refit: bool = False  # half of the chains start at the draws of an earlier, reliable result
    least_log_z: float = -math.inf  # a lower bound, from the modes that were met
    may_fold: bool = True  # whether to look for a symmetry
    symmetry: Symmetry | None = None  # if there is one, the search keeps to its first cell
    check_for_noise: NoiseCheck = field(default_factory=NoiseCheck)

    @classmethod
    def none(cls, run: Run) -> Findings:
        return cls(run.zeros(1, run.dim), run.zeros(1) - math.inf)

    def note_fit(self, fit: Reference, least_log_z: float) -> None:
        if self.rough_fit is None or least_log_z >= self.rough_fit[1]:
            self.rough_fit = (fit, least_log_z)

    def in_sight(self, values: Tensor) -> Tensor:
        """Which log densities are near enough to the highest to be worth a costly second look."""
        return values >= self.highest_value - _OUT_OF_SIGHT

    def note(self, x: Tensor, values: Tensor) -> None:
        """Keeps the highest of these points, if it is the highest so far."""
        value, row = values.max(0, keepdim=True)
        self.highest_point = x[row].where(value > self.highest_value, self.highest_point)
        self.highest_value = value.maximum(self.highest_value)


class PilotRun(Run):
    """A view of a run that notes what it finds."""

    def __init__(self, run: Run, findings: Findings | None = None) -> None:
        vars(self).update(vars(run))
        self.findings = findings or Findings.none(run)
        # For one piece among several: the log of its share of the density at each point.
        self.log_share: Callable[[Tensor], Tensor] | None = None

    def sharing(self, log_share: Callable[[Tensor], Tensor] | None) -> Self:
        other = copy.copy(self)
        other.log_share = log_share
        return other

    def values(self, x: Tensor) -> Tensor:
        values = super().values(x)
        self.findings.note(x, values)
        return values

    def in_the_first_cell(self, x: Tensor) -> Tensor:
        """The points' images there, if the run has found a symmetry."""
        if (symmetry := self.findings.symmetry) is None:
            return x
        coordinates = self.density.coordinates
        cells = symmetry.cells(coordinates, x)
        images = symmetry.images(coordinates, x, cells)
        return images.where((cells > 0)[:, None] & images.isfinite().all(1, keepdim=True), x)

    def through(self, transport: Transport | None) -> Self:
        """Points in other coordinates have other values, so that view has its own highest."""
        if transport is None:
            return self
        other = super().through(transport)
        other.findings = replace(
            Findings.none(self), scale=self.findings.scale, least_log_z=self.findings.least_log_z
        )
        if (earlier := self.findings.earlier_fit) and earlier.transport is transport:
            other.findings.earlier_fit = base_of(earlier)
        if (log_share := self.log_share) is not None:
            other.log_share = lambda y: log_share(transport.forward(y)[0])
        return other
