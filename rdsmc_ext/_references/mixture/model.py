"""A mixture of Gaussians as a reference: each bijection is affine."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from ..._backends.gaussians import Gaussians, lifted_from_underflow
from ..._backends.problem import Problem
from ..._storage.trees import storable

Tensor = torch.Tensor

# Four sizes of each shape, for the tails. In high dimension a small factor is a long way.
_LOG_RADII, _RADIUS_WEIGHTS = (0.0, 0.7, 1.8, 4.0), (0.76, 0.16, 0.06, 0.02)
_FLOOR = 0.05  # of the weight, shared evenly among the shapes


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Gaussians):
    """Shape k in size j has the label k J + j."""

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def label_log_weights(self) -> Tensor:
        return self.log_weights.flatten()

    @property
    def transport(self) -> None:
        return None

    def weighted(self, masses: Tensor, tails: bool) -> Mixture:
        """With these masses (K,) for its shapes, each in one size or in several."""
        table = zip(_LOG_RADII, _RADIUS_WEIGHTS, strict=True) if tails else [(0, 1)]
        radii, shares = masses.new_tensor([(math.exp(r / self.dim**0.5), w) for r, w in table]).T
        masses = masses * ((1 - _FLOOR) / masses.sum()) + _FLOOR / len(masses)
        return replace(self, log_weights=masses.outer(shares).log(), radii=radii)

    def resized(self, x: Tensor, weights: Tensor) -> Mixture:
        """With the shares of its sizes fitted to these points by EM. Each size keeps some."""
        masses, sizes = self.log_weights.logsumexp(1, keepdim=True).log_softmax(0), len(self.radii)
        terms = replace(self, log_weights=masses.expand(-1, sizes)).log_terms(x)
        densities = lifted_from_underflow(terms, 1).view(len(x), -1, sizes).logsumexp(1).softmax(1)
        shares = torch.ones_like(self.radii) / sizes
        for _ in range(20):
            shares = shares * ((weights / (densities @ shares)) @ densities)
        return replace(self, log_weights=masses + (0.9 * shares + 0.1 / sizes).log())

    def only(self, shapes: Tensor) -> Mixture:
        """With these shapes alone."""
        names = ("means", "colour", "whiten", *("axes", "stretches") * (self.axes is not None))
        kept = {name: getattr(self, name)[shapes] for name in names}
        log_weights = self.log_weights[shapes].flatten().log_softmax(0).view(len(shapes), -1)
        return replace(self, log_weights=log_weights, **kept)

    def joined(self, means: Tensor, scales: Tensor, share: float) -> Mixture:
        """With more shapes, which are diagonal and have this share of the weight in all."""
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

    def shape_of(self, label: Tensor) -> Tensor:
        return label // len(self.radii)

    def place(self, label: Tensor, z: Tensor) -> Tensor:
        return self.from_white(self.shape_of(label), self._radius_of(label) * z.double())

    def locate(self, label: Tensor, x: Tensor) -> Tensor:
        return self.to_white(self.shape_of(label), x) / self._radius_of(label)

    def pose(
        self, problem: Problem, label: Tensor, centre: Tensor | None = None, spread: float = 1.0
    ) -> Problem:
        radius, shape = self._radius_of(label), self.shape_of(label)[:, None]
        centre = None if centre is None else radius * centre
        return replace(problem, reference=self, label=shape, centre=centre, spread=radius * spread)

    def _radius_of(self, label: Tensor) -> Tensor:
        return self.radii[label % len(self.radii), None]


def covering(x: Tensor, weights: Tensor) -> Mixture:
    """One Gaussian somewhat wider than these points, for tempering to start from."""
    dim, weights = x.shape[1], weights / weights.sum()
    offset = (x - (mean := weights @ x)) * math.sqrt(1 + 2 / math.sqrt(dim))
    variances = (weights @ offset.square()).clamp(min=1e-300)
    if 1 / weights.square().sum() < 4 * dim:
        return Mixture.of(mean[None], variances[None], mean.new_ones(1))
    covariance = (offset.T * weights) @ offset + (1e-10 * variances).diag()
    return Mixture.of(mean[None], covariance[None], mean.new_ones(1))
