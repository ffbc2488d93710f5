"""A mixture of Gaussians, in the form that the kernels take."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch.nn.functional import pad

from .. import _core
from .._memory import CACHED_VALUES, by_chunks, in_chunks
from .._weights import lifted_from_underflow

Tensor = torch.Tensor
_ALL = slice(None)


@dataclass(frozen=True, eq=False, repr=False)
class Gaussians:
    """K components, each a mean and a covariance, in J sizes. All tensors are float64.

    Component k in size j is the law of `means[k] + colour[k] @ (radii[j] * z)` for a standard normal z.
    The factors are (K, d, d), or (K, d) for diagonal covariances. With a diagonal, z may first be
    stretched along R orthonormal axes, which gives a low-rank covariance.
    """

    means: Tensor
    colour: Tensor  # lower triangular
    whiten: Tensor  # its inverse
    log_weights: Tensor  # (K, J), normalised
    radii: Tensor
    axes: Tensor | None = None  # (K, R, d)
    stretches: Tensor | None = None  # (K, R)

    @classmethod
    def of(
        cls, means: Tensor, covariances: Tensor, weights: Tensor, radii: Tensor | None = None
    ) -> Self:
        """Builds one from covariances (K, d, d) or variances (K, d), and weights (K,) or (K, J)."""
        if covariances.dim() == 2:
            colour = covariances.sqrt()
            whiten = covariances.rsqrt()
        else:
            colour = torch.linalg.cholesky(covariances)
            identity = torch.eye(means.shape[1], dtype=means.dtype, device=means.device)
            whiten = torch.linalg.solve_triangular(colour, identity, upper=False)
        log_weights = (weights / weights.sum()).log().reshape(len(means), -1)
        return cls(
            means, colour, whiten, log_weights, means.new_ones(1) if radii is None else radii
        )

    def __repr__(self) -> str:
        return f"<Gaussian mixture: {len(self.means)} components in {len(self.radii)} sizes>"

    def _tensors(self) -> list[Tensor]:
        return [value for f in fields(self) if (value := getattr(self, f.name)) is not None]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Gaussians) and all(
            torch.equal(ours.cpu(), theirs.cpu())
            for ours, theirs in itertools.zip_longest(
                self._tensors(), other._tensors(), fillvalue=self.radii[:0]
            )
        )

    def __hash__(self) -> int:
        return hash(self.log_weights.shape)

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> Self:
        return type(self)(*(tensor.to(device, dtype) for tensor in self._tensors()))

    @property
    def dense(self) -> bool:
        return self.colour.dim() == 3

    @property
    def rank(self) -> int:
        """The number of axes along which a covariance is not diagonal."""
        if self.dense:
            return self.means.shape[1]
        return 0 if self.axes is None else self.axes.shape[1]

    @property
    def cost(self) -> float:
        """Instructions that it adds to each evaluation."""
        components = len(self.means)
        each = (
            self.colour.numel() + (0 if self.axes is None else 4 * self.axes.numel())
        ) / components
        return each if components == 1 else each * (1 + components / 2) + 100 * components

    def packed(self, like: Tensor, device: str) -> dict[str, Tensor]:
        """The arrays of `Reference` in csrc/kernels/job.h, for this kind of machine."""
        if (key := (like.dtype, like.device, device)) not in self._packed:
            arrays = {"means": self.means, "colour": self.colour, "whiten": self.whiten}
            arrays |= {"log_weights": self.log_constants, "precisions": self.radii**-2}
            rows = _core.CUDA_PANEL if device == "cuda" else _core.CPU_PANEL
            if self.dense:
                arrays["colour"] = _in_panels(self.colour.to(like), rows)
                arrays["whiten"] = _in_panels(self.whiten.to(like), rows)
            if self.axes is not None and self.stretches is not None:
                spare = -self.axes.shape[1] % _core.AXES_AT_ONCE
                gains = torch.stack([self.stretches, 1 / self.stretches], 1) - 1
                arrays |= {
                    "axes": pad(self.axes, (0, 0, 0, spare)),
                    "stretches": pad(gains, (0, spare)),
                }
            self._packed[key] = {
                name: array.to(like).contiguous() for name, array in arrays.items()
            }
        return self._packed[key]

    @functools.cached_property
    def _packed(self) -> dict[tuple[torch.dtype, torch.device, str], dict[str, Tensor]]:
        return {}

    @functools.cached_property
    def log_constants(self) -> Tensor:
        """(K, J): the weighted log density of each component in each size at its mean."""
        dim = self.means.shape[1]
        diagonal = self.whiten.diagonal(dim1=1, dim2=2) if self.dense else self.whiten
        scale = diagonal.log().sum(1, keepdim=True) - dim * self.radii.log()
        if self.stretches is not None:
            scale = scale - self.stretches.log().sum(1, keepdim=True)
        return self.log_weights + scale - dim / 2 * math.log(2 * math.pi)

    def squared_distances(self, u: Tensor) -> Tensor:
        """(B, K): the squared Mahalanobis distance from each component's mean."""
        ones = u.new_ones(u.shape[1])  # a product is faster than a sum along a short axis
        parts = []
        for rows in in_chunks(u):
            groups = _in_groups(len(self.means), rows.numel())
            parts.append(torch.cat([self.whitened(rows, k).square() @ ones for k in groups]).T)
        return torch.cat(parts)

    def log_terms(self, u: Tensor) -> Tensor:
        """(B, K J): the weighted log density of each component in each size."""
        squares = self.squared_distances(u)[:, :, None]
        return (self.log_constants - squares / (2 * self.radii**2)).flatten(1)

    def log_prob(self, u: Tensor) -> Tensor:
        return lifted_from_underflow(self.log_terms(u), 1).logsumexp(1)

    def largest_log_term(self, u: Tensor) -> Tensor:
        return self.log_terms(u).max(1).values

    # These take rows (K, B, d) for each component, or (B, d) for all, and give (K, B, d).

    def coloured(self, z: Tensor, k: slice = _ALL) -> Tensor:
        return by_chunks(
            lambda z: self.means[k, None] + self._times(self.colour[k], self._stretched(z, k, 1)), z
        )

    def whitened(self, u: Tensor, k: slice = _ALL) -> Tensor:
        means = self.means[k, None]
        return by_chunks(
            lambda u: self._stretched(self._times(self.whiten[k], u - means), k, -1), u
        )

    def whitened_gradient(self, gradient: Tensor, k: slice = _ALL) -> Tensor:
        transposed = self.colour[k].mT if self.dense else self.colour[k]
        return by_chunks(lambda g: self._stretched(self._times(transposed, g), k, 1), gradient)

    def gradient_from_white(self, force: Tensor) -> Tensor:
        """The inverse of `whitened_gradient`."""
        transposed = self.whiten.mT if self.dense else self.whiten
        return by_chunks(lambda f: self._times(transposed, self._stretched(f, _ALL, -1)), force)

    # These three take rows (B, d), each with the number of its component.

    def from_white(self, component: Tensor, z: Tensor) -> Tensor:
        return self._by_component(self.coloured, component, z)

    def to_white(self, component: Tensor, u: Tensor) -> Tensor:
        """The inverse of `from_white`."""
        return self._by_component(self.whitened, component, u)

    def gradient_to_white(self, component: Tensor, gradient: Tensor) -> Tensor:
        return self._by_component(self.whitened_gradient, component, gradient)

    def _by_component(
        self, apply: Callable[[Tensor, slice], Tensor], component: Tensor, x: Tensor
    ) -> Tensor:
        out = x
        for k in _in_groups(len(self.means), x.numel()):
            if len(self.means) == 1:
                return apply(x, k)[0]
            index = (component - k.start).clamp(0, k.stop - k.start - 1)
            own = apply(x, k).take_along_dim(index[None, :, None], 0)[0]
            out = own.where((component >= k.start)[:, None], out) if k.start else own
        return out

    def _times(self, factors: Tensor, x: Tensor) -> Tensor:
        return x @ factors.mT if self.dense else x * factors[:, None]

    def _stretched(self, z: Tensor, k: slice, power: int) -> Tensor:
        if self.axes is None or self.stretches is None:
            return z
        axes = self.axes[k]
        z = z.expand(len(self.means[k]), *z.shape[-2:])
        return z.baddbmm(z.bmm(axes.mT).mul_(self.stretches[k, None] ** power - 1), axes)


def _in_groups(components: int, values: int) -> list[slice]:
    """Splits the components into groups that fit in the cache, with so many values for each."""
    size = max(1, CACHED_VALUES // max(1, values))
    return [slice(first, min(components, first + size)) for first in range(0, components, size)]


def _in_panels(factors: Tensor, rows: int) -> Tensor:
    """Each factor and its transpose, in panels of so many rows, as csrc/kernels/job.h describes."""
    both = torch.stack([factors, factors.mT], 1)
    return pad(both, (0, 0, 0, -both.shape[2] % rows)).unflatten(2, (-1, rows)).mT
