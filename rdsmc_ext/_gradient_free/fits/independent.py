"""A linear transport to independent components, along which marginal and polynomial maps can work."""

from __future__ import annotations

import math

import torch

from ..._references.linear import Linear
from ..._weights import mean_and_sd

Tensor = torch.Tensor

_STEPS = 24
# A negentropy is about these factors times the squares of two moments (Hyvärinen 1998).
_ODD = 36 / (8 * math.sqrt(3) - 9)
_EVEN = 24 / (16 * math.sqrt(3) - 27)


def fit_independent(x: Tensor, weights: Tensor) -> Linear | None:
    """Finds independent axes by FastICA (Hyvärinen 1999). It returns None if they are hardly less
    Gaussian than the given ones.
    """
    dim = x.shape[1]
    count = float(1 / weights.square().sum())
    centre, scale = mean_and_sd(x, weights)
    if dim == 1 or count < 12 * dim or not (scale > 0).all():
        return None
    standard = (x - centre) / scale
    variances, axes = torch.linalg.eigh((standard.T * weights) @ standard)
    whiten = axes * variances.clamp(min=1e-12).rsqrt() @ axes.T
    white = (standard @ whiten).clamp(-8, 8).float()
    weights = weights.clamp(min=1e-15).float()
    turn = torch.eye(dim).to(white)
    negentropies = []
    for _ in range(_STEPS):
        u = (white @ turn).clamp(-8, 8)
        square = u.square()
        bell = (square / -2).exp()
        odd = weights @ (u * bell)
        even = weights @ bell - math.sqrt(0.5)
        negentropies.append(_ODD * odd @ odd + _EVEN * even @ even)
        # The slope of the negentropy's integrand, and its mean derivative.
        slope = bell * (_ODD * odd * (1 - square) - _EVEN * even * u)
        bend = weights @ (bell * (_ODD * odd * u * (square - 3) + _EVEN * even * (square - 1)))
        left, _, right = torch.linalg.svd((white.T * weights) @ slope - turn * bend)
        turn = left @ right
    if not negentropies[-1] - negentropies[0] > 0.05 + dim**2 / 2 / count:  # noise gains as much
        return None
    turn = whiten @ turn.to(x) / scale[:, None]
    return Linear(centre, turn.inverse(), turn, -turn.slogdet().logabsdet)
