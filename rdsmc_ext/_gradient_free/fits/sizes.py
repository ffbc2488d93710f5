"""Fits the weights of a mixture's wider copies, which make its tails."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..._references.mixture import Mixture
from ..._weights import lifted_from_underflow

Tensor = torch.Tensor


def with_fitted_shares(mixture: Mixture, x: Tensor, weights: Tensor, spare: float = 0.1) -> Mixture:
    """Fits the shares of a mixture's sizes to these points by EM. They also split a `spare` share evenly."""
    masses = mixture.log_weights.logsumexp(1, keepdim=True).log_softmax(0)
    sizes = len(mixture.radii)
    terms = replace(mixture, log_weights=masses.expand(-1, sizes)).log_terms(x)
    densities = lifted_from_underflow(terms, 1).view(len(x), -1, sizes).logsumexp(1).softmax(1)
    shares = torch.ones_like(mixture.radii) / sizes
    for _ in range(20):
        shares = shares * ((weights / (densities @ shares)) @ densities)
    return replace(mixture, log_weights=masses + ((1 - spare) * shares + spare / sizes).log())
