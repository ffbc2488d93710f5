"""What every method needs of a reference."""

from __future__ import annotations

from typing import Protocol, Self

import torch

from .._kernels.inner import InnerProposal
from .._runtime.run import Run
from .._target.transport import Transport
from .._weights import invert

Tensor = torch.Tensor


class Reference(Protocol):
    """A density r made of weighted bijections x = S(z) of a standard normal z, each with a label.

    Methods work in (label, z), where the target is weight(label) N(z; 0, I) h, with h = target / r.
    """

    @property
    def dim(self) -> int: ...

    @property
    def cost(self) -> float:
        """Instructions that it adds to each evaluation, its transport's aside."""
        ...

    @property
    def label_log_weights(self) -> Tensor:
        """(L,), normalised."""
        ...

    def from_standard(self, label: Tensor, z: Tensor) -> Tensor:
        """S(z), row by row."""
        ...

    def to_standard(self, label: Tensor, x: Tensor) -> Tensor:
        """The inverse of `from_standard`."""
        ...

    def log_terms(self, x: Tensor) -> Tensor:
        """(B, L): each label's weighted log density."""
        ...

    def log_prob(self, x: Tensor) -> Tensor: ...

    @property
    def transport(self) -> Transport | None:
        """A map that all labels share, and that is compiled along with the target."""
        ...

    def inner_proposal(
        self, label: Tensor, centre: Tensor | None = None, spread: float = 1.0
    ) -> InnerProposal:
        """Tells the kernels to start each label's chains at z = centre + spread e, with this h."""
        ...

    def to(self, device: torch.device) -> Self: ...


def allocate(run: Run, reference: Reference, count: int) -> Tensor:
    """Draws so many sorted labels, in proportion to their weights."""
    return run.kernels.resample(reference.label_log_weights, count)


def lift(run: Run, reference: Reference, x: Tensor) -> tuple[Tensor, Tensor]:
    """Draws a label from its posterior given x. It also returns x in that label's standard
    coordinates.
    """
    label = invert(reference.log_terms(x), run.random.uniform(len(x), 1))[:, 0]
    return label, reference.to_standard(label, x)
