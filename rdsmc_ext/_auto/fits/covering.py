"""Fits one broad Gaussian, for targets whose modes are too many to list."""

from __future__ import annotations

import math

import torch

from ..._references.mixture import Mixture

Tensor = torch.Tensor


def covering(x: Tensor, weights: Tensor) -> Mixture:
    """One Gaussian somewhat wider than these points, for tempering to start from."""
    dim = x.shape[1]
    weights = weights / weights.sum()
    offset = (x - (mean := weights @ x)) * math.sqrt(1 + 2 / math.sqrt(dim))
    variances = (weights @ offset.square()).clamp(min=1e-300)
    if 1 / weights.square().sum() < 4 * dim:
        return Mixture.of(mean[None], variances[None], mean.new_ones(1))
    covariance = (offset.T * weights) @ offset + (1e-10 * variances).diag()
    return Mixture.of(mean[None], covariance[None], mean.new_ones(1))
