"""A reference made of another one and a transport, which is compiled along with the target."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from .._backends.problem import Problem
from .._storage.checkpoint import digest
from .._storage.trees import moved, storable
from .._target.transport import Transport
from .interface import Reference
from .mixture.model import Mixture

Tensor = torch.Tensor


@storable
@dataclass(frozen=True, eq=False)
class Composed:
    """Transports, in the order that they are applied."""

    parts: list[Transport]

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        total = y.new_zeros(len(y))
        for part in self.parts:
            y, log_det = part.forward(y)
            total = total + log_det
        return y, total

    def inverse(self, x: Tensor) -> Tensor:
        for part in reversed(self.parts):
            x = part.inverse(x)
        return x

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        total = x.new_zeros(len(x))
        for part in reversed(self.parts):
            x, log_det = pull_back(part, x)
            total = total + log_det
        return x, total


def pull_back(transport: Transport, x: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse, and the forward map's log determinant there. A transport may know a faster way."""
    if hasattr(transport, "pull_back"):
        return transport.pull_back(x)
    y = transport.inverse(x)
    return y, transport.forward(y)[1]


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Transported:
    """The law of transport(y), for y from `base`."""

    transport: Transport
    base: Reference

    def __repr__(self) -> str:
        first, *others = getattr(self.transport, "maps", [self.transport])
        parts = getattr(first, "parts", [first])
        kinds = (type(part).__name__.lower() for part in parts)
        names = " and ".join(kind for kind in kinds if kind != "linear")  # it only turns the axes
        return f"{repr(self.base)[:-1]}, through a {names} map{' for each mode' * bool(others)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transported) and digest(self) == digest(other)

    def __hash__(self) -> int:
        return hash(self.base)

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def cost(self) -> float:
        return self.base.cost

    @property
    def label_log_weights(self) -> Tensor:
        return self.base.label_log_weights

    def place(self, label: Tensor, z: Tensor) -> Tensor:
        return self.transport.forward(self.base.place(label, z))[0]

    def locate(self, label: Tensor, x: Tensor) -> Tensor:
        return self.base.locate(label, self.transport.inverse(x))

    def log_terms(self, x: Tensor) -> Tensor:
        y, log_det = pull_back(self.transport, x)
        return self.base.log_terms(y) - log_det[:, None]

    def log_prob(self, x: Tensor) -> Tensor:
        y, log_det = pull_back(self.transport, x)
        return self.base.log_prob(y) - log_det

    def pose(
        self, problem: Problem, label: Tensor, centre: Tensor | None = None, spread: float = 1.0
    ) -> Problem:
        return replace(self.base.pose(problem, label, centre, spread), transport=self.transport)

    def to(self, device: torch.device) -> Transported:
        return moved(self, device)


def base_of(reference: Reference) -> Mixture:
    base = reference.base if isinstance(reference, Transported) else reference
    assert isinstance(base, Mixture)
    return base


def through(transport: Transport | None, base: Reference) -> Reference:
    return base if transport is None else Transported(transport, base)


def centres(reference: Reference) -> Tensor:
    """Of its modes."""
    means, transport = base_of(reference).means, reference.transport
    return means if transport is None else transport.forward(means)[0]
