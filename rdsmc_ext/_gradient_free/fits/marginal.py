"""Fits marginal transports to weighted points."""

from __future__ import annotations

import math

import torch

from ..._references.marginal import Marginal, from_grid, through_knots
from ..._weights import lifted_from_underflow, mean_and_sd

Tensor = torch.Tensor

_SPAN = 3.0
_BINS = 256  # of a histogram, which is even in the asinh of standard deviations
_HUMPS = (1, 2, 3, 5)
_EM_STEPS = 25


def fit_marginal_to_points(x: Tensor, weights: Tensor) -> Marginal | None:
    """Fits a small Gaussian mixture to each coordinate. It returns None if one Gaussian does as
    well for all.
    """
    count = float(1 / weights.square().sum())
    centre, width = mean_and_sd(x, weights)
    if not (width > 0).all():
        return None
    even = torch.linspace(-_SPAN, _SPAN, _BINS, dtype=x.dtype, device=x.device)
    bins = ((((x - centre) / width).asinh() + _SPAN) * ((_BINS - 1) / (2 * _SPAN))).round()
    bins = bins.T.clamp(0, _BINS - 1).long()
    masses = x.new_zeros(x.shape[1], _BINS)
    masses = masses.scatter_add(1, bins, weights.expand_as(bins))
    fits = torch.stack([_humps(even, masses, size) for size in _HUMPS])
    # Schwarz's criterion, with three parameters for each Gaussian.
    penalties = x.new_tensor(_HUMPS)[:, None] * (1.5 * math.log(count) / count)
    best = ((fits * masses).sum(2) - penalties).argmax(0)
    if not best.any():
        return None
    log_masses = fits.take_along_dim(best[None, :, None], 0)[0]
    return from_grid(centre[:, None], width[:, None], even.expand_as(masses), log_masses)


def _humps(u: Tensor, masses: Tensor, size: int) -> Tensor:
    """The log masses (n, bins) of so many Gaussians, fitted by EM to histograms at sinh(u)."""
    grid = u.sinh()
    spacing = u.cosh() * (u[1] - u[0])
    powers = torch.stack([torch.ones_like(grid), grid, grid**2 + spacing**2 / 4])
    part = ((masses.cumsum(1) - masses / 2) * size).long().clamp(0, size - 1)
    own = (part[:, None] == torch.arange(size, device=u.device)[:, None]).to(masses) + 1e-3
    for _ in range(_EM_STEPS if size > 1 else 1):
        share, first, second = ((own * masses[:, None] + 1e-12) @ powers.T).split(1, 2)
        mean = first / share
        variance = second / share - (first / share) ** 2
        terms = (share * variance.rsqrt()).log() - (grid - mean).square() / (2 * variance)
        own = lifted_from_underflow(terms, 1).softmax(1)
    log_masses = lifted_from_underflow(terms, 1).logsumexp(1) + spacing.log()
    return log_masses.log_softmax(1).clamp(min=-50)


def from_the_cube(z: Tensor, weights: Tensor) -> Marginal | None:
    """The map from probabilities to their probits z. A likelihood under a uniform prior is simplest
    in the former.

    It returns None if the points lie so close together that the probit is linear among them.
    """
    if (weights @ (z - weights @ z).square()).max() < 0.1**2:
        return None
    even = torch.linspace(1e-3, 1 - 1e-3, 257, dtype=z.dtype, device=z.device)
    return through_knots(torch.special.ndtri(even).expand(z.shape[1], -1), z.new_ones(()))
