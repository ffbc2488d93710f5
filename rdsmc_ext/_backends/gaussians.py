"""A mixture of Gaussians, in the form that the kernels take."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Self

import torch

Tensor = torch.Tensor


def lifted_from_underflow(log_terms: Tensor, dim: int) -> Tensor:
    """With none too far below the largest to count. Torch's exp is many times slower on those."""
    return log_terms.clamp(min=log_terms.detach().amax(dim, keepdim=True) - 80)


@dataclass(frozen=True, eq=False, repr=False)
class Gaussians:
    """K shapes, each a mean and a covariance, in J sizes. All tensors are float64.

    Component (k, j) is the law of `means[k] + colour[k] @ (radii[j] * z)` for a standard normal z.
    The factors are (K, d, d), or (K, d) for diagonal covariances.
    """

    means: Tensor
    colour: Tensor
    whiten: Tensor  # lower triangular
    log_weights: Tensor  # (K, J), normalised
    radii: Tensor

    @classmethod
    def of(
        cls, means: Tensor, covariances: Tensor, weights: Tensor, radii: Tensor | None = None
    ) -> Self:
        """From covariances (K, d, d) or variances (K, d), and weights (K,) or (K, J)."""
        if covariances.dim() == 2:
            colour, whiten = covariances.sqrt(), covariances.rsqrt()
        else:
            colour = torch.linalg.cholesky(covariances)
            identity = torch.eye(means.shape[1], dtype=means.dtype, device=means.device)
            whiten = torch.linalg.solve_triangular(colour, identity, upper=False)
        log_weights = (weights / weights.sum()).log().reshape(len(means), -1)
        return cls(
            means, colour, whiten, log_weights, means.new_ones(1) if radii is None else radii
        )

    def __repr__(self) -> str:
        return f"<Gaussian mixture: {len(self.means)} shapes in {len(self.radii)} sizes>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Gaussians) and all(
            torch.equal(getattr(self, f.name).cpu(), getattr(other, f.name).cpu())
            for f in fields(self)
        )

    def __hash__(self) -> int:
        return hash(self.log_weights.shape)

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> Self:
        return type(self)(*(getattr(self, f.name).to(device, dtype) for f in fields(self)))

    @property
    def dense(self) -> bool:
        return self.colour.dim() == 3

    def covariances(self) -> Tensor:
        return self.colour @ self.colour.mT if self.dense else self.colour**2

    def log_constants(self) -> Tensor:
        """(K, J): each component's weighted log density at its mean."""
        dim = self.means.shape[1]
        diagonal = self.whiten.diagonal(dim1=1, dim2=2) if self.dense else self.whiten
        scale = diagonal.log().sum(1, keepdim=True) - dim * self.radii.log()
        return self.log_weights + scale - dim / 2 * math.log(2 * math.pi)

    def squared_distances(self, u: Tensor) -> Tensor:
        """(B, K): from each shape's mean, in its own metric."""
        whitened = (
            self._times(w, u - mean) for mean, w in zip(self.means, self.whiten, strict=True)
        )
        ones = u.new_ones(u.shape[1])  # a product is faster than a sum along a short axis
        return torch.stack([y.square() @ ones for y in whitened], 1)

    def log_terms(self, u: Tensor) -> Tensor:
        """(B, K J): each component's weighted log density."""
        squares = self.squared_distances(u)[:, :, None]
        return (self.log_constants() - squares / (2 * self.radii**2)).flatten(1)

    def log_prob(self, u: Tensor) -> Tensor:
        return lifted_from_underflow(self.log_terms(u), 1).logsumexp(1)

    def from_white(self, shape: Tensor, z: Tensor) -> Tensor:
        """means[shape] + colour[shape] @ z, row by row."""
        return self.means[shape] + self.apply(self.colour, shape, z)

    def to_white(self, shape: Tensor, u: Tensor) -> Tensor:
        """The inverse of `from_white`."""
        return self.apply(self.uncolour(), shape, u - self.means[shape])

    def uncolour(self) -> Tensor:
        return (self.whiten @ self.colour).mT @ self.whiten if self.dense else self.whiten

    def apply(self, factors: Tensor, shape: Tensor, x: Tensor) -> Tensor:
        if not self.dense:
            return factors[shape] * x
        out = self._times(factors[0], x)
        for k in range(1, len(factors)):
            if x.is_cpu:
                rows = (shape == k).nonzero()[:, 0]
                out = out.index_copy(0, rows, self._times(factors[k], x[rows]))
            else:  # picking rows would wait for the device
                out = torch.where((shape == k)[:, None], self._times(factors[k], x), out)
        return out

    def _times(self, factor: Tensor, x: Tensor) -> Tensor:
        return x @ factor.T if self.dense else x * factor
