"""A reference made of another one and a transport, which is compiled along with the target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from .._kernels.inner import InnerProposal
from .._memory import in_chunks
from .._storage.trees import digest, moved, storable
from .._target.transport import Transport
from .interface import Reference
from .mixture import Mixture

Tensor = torch.Tensor


@storable("Composed")
@dataclass(frozen=True, eq=False)
class Composed(Transport):
    """Transports, in the order that they are applied."""

    parts: list[Transport]

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return _in_turn([part.forward for part in self.parts], y)

    def inverse(self, x: Tensor) -> Tensor:
        found = []
        for rows in in_chunks(x):
            for part in reversed(self.parts):
                rows = part.inverse(rows)
            found.append(rows)
        return torch.cat(found)

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _in_turn([part.pull_back for part in reversed(self.parts)], x)

    def kinds(self) -> list[str]:
        return [kind for part in self.parts for kind in part.kinds()]

    def scale_coordinates(self) -> list[int]:
        return [index for part in self.parts for index in part.scale_coordinates()]


def _in_turn(
    steps: list[Callable[[Tensor], tuple[Tensor, Tensor]]], x: Tensor
) -> tuple[Tensor, Tensor]:
    """The points after all these steps, and the sum of their log determinants."""
    images = []
    totals = []
    for rows in in_chunks(x):
        total = rows.new_zeros(len(rows))
        for step in steps:
            rows, log_det = step(rows)
            total = total + log_det
        images.append(rows)
        totals.append(total)
    return torch.cat(images), torch.cat(totals)


@storable("Transported")
@dataclass(frozen=True, eq=False, repr=False)
class Transported:
    """The law of transport(y), for y from `base`."""

    transport: Transport
    base: Reference

    def __repr__(self) -> str:
        kinds = " and ".join(self.transport.kinds())
        return f"{repr(self.base)[:-1]}, through a {kinds} map>"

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

    def from_standard(self, label: Tensor, z: Tensor) -> Tensor:
        return self.transport.forward(self.base.from_standard(label, z))[0]

    def to_standard(self, label: Tensor, x: Tensor) -> Tensor:
        return self.base.to_standard(label, self.transport.inverse(x))

    def log_terms(self, x: Tensor) -> Tensor:
        y, log_det = self.transport.pull_back(x)
        return self.base.log_terms(y) - log_det[:, None]

    def log_prob(self, x: Tensor) -> Tensor:
        y, log_det = self.transport.pull_back(x)
        return self.base.log_prob(y) - log_det

    def inner_proposal(
        self, label: Tensor, centre: Tensor | None = None, spread: float = 1.0
    ) -> InnerProposal:
        return replace(self.base.inner_proposal(label, centre, spread), transport=self.transport)

    def to(self, device: torch.device) -> Transported:
        return moved(self, device)


def base_of(reference: Reference) -> Mixture:
    base = reference.base if isinstance(reference, Transported) else reference
    assert isinstance(base, Mixture)
    return base


def through(transport: Transport | None, base: Reference) -> Reference:
    return base if transport is None else Transported(transport, base)


def centres(reference: Reference) -> Tensor:
    """The centre of each component, in the target's coordinates."""
    means = base_of(reference).means
    transport = reference.transport
    return means if transport is None else transport.forward(means)[0]
