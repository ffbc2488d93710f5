"""One broad Gaussian over many modes, for tempering to start from."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._mcmc.scouts import Scouts
from .gaussians import Gaussian, fit, mixture_of
from .model import Mixture

Tensor = torch.Tensor


def widened(part: Gaussian) -> Gaussian:
    return replace(part, spread=part.spread * (1 + 2 / math.sqrt(len(part.mean))))


def covering(scouts: Scouts, masses: Tensor, x: Tensor, weights: Tensor) -> Mixture:
    """A Gaussian somewhat wider than these points, coloured along the modes' principal axes."""
    width = scouts.width.median(0).values
    part = fit(x, None, weights, len(scouts) > 4 * len(width), width)
    start = mixture_of([widened(part)], width.new_ones(1))
    if not start.dense:
        return start
    # The particles narrow unevenly. In these axes a step size for each coordinate can follow them.
    turned = (scouts.gradient @ start.colour[0]).clamp(-1e12, 1e12)
    axes = torch.linalg.eigh((turned.T * masses) @ turned).eigenvectors
    return replace(start, colour=start.colour @ axes)
