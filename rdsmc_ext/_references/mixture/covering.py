"""One broad Gaussian over many modes, for tempering to start from."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from .model import Mixture

Tensor = torch.Tensor


def covering(x: Tensor, weights: Tensor, gradient: Tensor) -> Mixture:
    """A Gaussian somewhat wider than these points, coloured along the modes' principal axes."""
    dim, weights = x.shape[1], weights / weights.sum()
    offset = (x - (mean := weights @ x)) * math.sqrt(1 + 2 / math.sqrt(dim))
    variances = (weights @ offset.square()).clamp(min=1e-300)
    if 1 / weights.square().sum() < 4 * dim:
        return Mixture.of(mean[None], variances[None], mean.new_ones(1))
    covariance = (offset.T * weights) @ offset + (1e-10 * variances).diag()
    start = Mixture.of(mean[None], covariance[None], mean.new_ones(1))
    # The particles narrow unevenly. In these axes a step size for each coordinate can follow them.
    turned = (gradient.double().nan_to_num(0, 0, 0) @ start.colour[0]).clamp(-1e12, 1e12)
    return replace(
        start, colour=start.colour @ torch.linalg.eigh((turned.T * weights) @ turned).eigenvectors
    )
