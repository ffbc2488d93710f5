"""A mixture of Gaussians as a reference: each bijection is affine."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._kernels.gaussians import Gaussians
from .._kernels.inner import InnerProposal
from .._storage.trees import storable

Tensor = torch.Tensor

# Four sizes of each component, for the tails. In high dimension a small factor is a long way.
_LOG_RADII = (0.0, 0.7, 1.8, 4.0)
_RADIUS_WEIGHTS = (0.76, 0.16, 0.06, 0.02)
_FLOOR = 0.05  # of the weight, shared evenly among the components


@storable("Mixture")
@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Gaussians):
    """Component k in size j has the label k J + j."""

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def label_log_weights(self) -> Tensor:
        return self.log_weights.flatten()

    @property
    def transport(self) -> None:
        return None

    @classmethod
    def stacked(cls, parts: list[Mixture]) -> Mixture:
        """All the components of these, in one size and of equal weight."""
        means = torch.cat([part.means for part in parts])
        even = means.new_full((len(means), 1), -math.log(len(means)))
        if any(part.dense for part in parts):
            colour = torch.cat([part._dense_colour() for part in parts])
            identity = torch.eye(means.shape[1]).to(means)
            whiten = torch.linalg.solve_triangular(colour, identity, upper=False)
            return cls(means, colour, whiten, even, means.new_ones(1))
        colour = torch.cat([part.colour for part in parts])
        diagonal = cls(means, colour, 1 / colour, even, means.new_ones(1))
        rank = max(0 if part.axes is None else part.axes.shape[1] for part in parts)
        if not rank:
            return diagonal
        axes = means.new_zeros(len(means), rank, means.shape[1])
        stretches = means.new_ones(len(means), rank)
        first = 0
        for part in parts:
            if part.axes is not None and part.stretches is not None:
                count, own_rank = part.stretches.shape
                axes[first : first + count, :own_rank] = part.axes
                stretches[first : first + count, :own_rank] = part.stretches
            first += len(part.means)
        return replace(diagonal, axes=axes, stretches=stretches)

    def _dense_colour(self) -> Tensor:
        if self.dense:
            return self.colour
        identity = torch.eye(self.dim).to(self.means)
        # QR gives the Cholesky factor without squaring the condition number.
        lower = torch.linalg.qr(replace(self, means=0 * self.means).coloured(identity), "r").R.mT
        return lower * lower.diagonal(dim1=1, dim2=2).sign()[:, None]

    def weighted(self, masses: Tensor, tails: bool) -> Mixture:
        """The mixture with these masses (K,). With `tails`, each component also comes in wider
        sizes.
        """
        table = zip(_LOG_RADII, _RADIUS_WEIGHTS, strict=True) if tails else [(0, 1)]
        radii, shares = masses.new_tensor([(math.exp(r / self.dim**0.5), w) for r, w in table]).T
        masses = masses * ((1 - _FLOOR) / masses.sum()) + _FLOOR / len(masses)
        return replace(self, log_weights=masses.outer(shares).log(), radii=radii)

    def only(self, components: Tensor) -> Mixture:
        """The mixture of these components alone."""
        names = ["means", "colour", "whiten"]
        if self.axes is not None:
            names += ["axes", "stretches"]
        kept = {name: getattr(self, name)[components] for name in names}
        log_weights = (
            self.log_weights[components].flatten().log_softmax(0).view(len(components), -1)
        )
        return replace(self, log_weights=log_weights, **kept)

    def joined(self, means: Tensor, scales: Tensor, share: float) -> Mixture:
        """Adds diagonal components, which get this share of the weight in all."""
        added = {"means": means, "colour": scales, "whiten": 1 / scales}
        if self.dense:
            added |= {name: added[name].diag_embed() for name in ("colour", "whiten")}
        if self.axes is not None:
            added["axes"] = means.new_zeros(len(means), *self.axes.shape[1:])
            added["stretches"] = means.new_ones(len(means), self.axes.shape[1])
        odds = math.log(share / (1 - share) / len(means))
        added["log_weights"] = (self.log_weights.logsumexp(0) + odds).expand(len(means), -1)
        both = {name: torch.cat([getattr(self, name), new]) for name, new in added.items()}
        return replace(self, **{**both, "log_weights": both["log_weights"] + math.log(1 - share)})

    def component_of(self, label: Tensor) -> Tensor:
        return label // len(self.radii)

    def from_standard(self, label: Tensor, z: Tensor) -> Tensor:
        return self.from_white(self.component_of(label), self._radius_of(label) * z.double())

    def to_standard(self, label: Tensor, x: Tensor) -> Tensor:
        return self.to_white(self.component_of(label), x) / self._radius_of(label)

    def inner_proposal(
        self, label: Tensor, centre: Tensor | None = None, spread: float = 1.0
    ) -> InnerProposal:
        radius = self._radius_of(label)
        return InnerProposal(
            particles=len(label),
            centre=None if centre is None else radius * centre,
            spread=radius * spread,
            mixture=self,
            component=self.component_of(label)[:, None],
        )

    def _radius_of(self, label: Tensor) -> Tensor:
        return self.radii[label % len(self.radii), None]
