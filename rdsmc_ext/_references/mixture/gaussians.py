"""Fits one Gaussian to weighted points, with the help of their gradients where that is better."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .model import Mixture

Tensor = torch.Tensor


@dataclass(frozen=True)
class Gaussian:
    mean: Tensor
    spread: Tensor  # the covariance (d, d), or variances (d,)

    def log_prob(self, x: Tensor) -> Tensor:
        offset = x - self.mean
        if self.spread.dim() == 1:
            squares, log_size = offset.square() @ (1 / self.spread), self.spread.log().sum()
        else:
            factor = torch.linalg.cholesky(self.spread)
            squares = torch.linalg.solve_triangular(factor, offset.T, upper=False).square().sum(0)
            log_size = 2 * factor.diagonal().log().sum()
        return -(squares + log_size + len(self.mean) * math.log(2 * math.pi)) / 2


def mixture_of(parts: list[Gaussian], weights: Tensor, radii: Tensor | None = None) -> Mixture:
    dense = any(part.spread.dim() == 2 for part in parts)
    spreads = [p.spread.diag() if dense and p.spread.dim() == 1 else p.spread for p in parts]
    return Mixture.of(
        torch.stack([part.mean for part in parts]), torch.stack(spreads), weights, radii
    )


def fit(
    x: Tensor, gradient: Tensor | None, weights: Tensor, dense: bool, width: Tensor
) -> Gaussian:
    """By moments, or with gradients by the geometric mean of Cov(x) and Cov(gradient)^-1.

    The second is exact for a Gaussian target wherever the points lie. `width` (d,) stands in for
    the spread along any direction in which the points have none.
    """
    weights = weights / weights.sum()
    mean, count = weights @ x, float(1 / weights.square().sum())
    offset = x - mean
    variances = weights @ offset.square()
    variances = torch.where(variances > (1e-3 * width) ** 2, variances, width**2)
    dense = dense and count > len(mean) + 2 and len(mean) > 1
    spread = (offset.T * weights) @ offset + (1e-10 * variances).diag() if dense else variances
    if dense:
        spread.diagonal().copy_(torch.maximum(spread.diagonal(), variances))
    moments = Gaussian(mean, spread)
    return moments if gradient is None else _guided(moments, gradient, weights)


def _guided(moments: Gaussian, gradient: Tensor, weights: Tensor) -> Gaussian:
    mean, spread = moments.mean, moments.spread
    # Where the gradient hardly changes, the variance may grow by at most a factor of ten.
    slope, least = weights @ gradient, 0.01
    if spread.dim() == 1:
        spread = (
            spread / (spread * (weights @ (gradient - slope).square())).clamp(least, 1e24).sqrt()
        )
        return Gaussian(mean + spread * slope, spread)
    factor = torch.linalg.cholesky(spread)
    turned = ((gradient - slope) @ factor).clamp(-1e12, 1e12)
    values, vectors = torch.linalg.eigh((turned.T * weights) @ turned)
    root = factor @ vectors * values.clamp(min=least) ** -0.25
    spread = root @ root.T
    spread = spread + (1e-10 * spread.diagonal()).diag()
    return Gaussian(mean + spread @ slope, spread)


def best_fit(x: Tensor, gradient: Tensor | None, weights: Tensor, width: Tensor) -> Gaussian:
    """The kind of fit that best predicts held-out points, fitted again to all."""
    seen, held = (torch.arange(len(x), device=x.device) % 4).nonzero()[:, 0], slice(0, None, 4)
    seen_x, seen_weights, held_x, held_weights = x[seen], weights[seen], x[held], weights[held]
    if len(x) < 8 or not (seen_weights.sum() > 0 and held_weights.sum() > 0):
        return fit(x, None, weights, False, width)
    seen_weights, held_weights = (
        seen_weights / seen_weights.sum(),
        held_weights / held_weights.sum(),
    )
    seen_gradient = None if gradient is None else gradient[seen]
    scores = {}
    for dense in (False, True):
        trials = {False: fit(seen_x, None, seen_weights, dense, width)}
        if seen_gradient is not None:
            trials[True] = _guided(trials[False], seen_gradient, seen_weights)
        for guided, trial in trials.items():
            mean = float((held_weights @ trial.log_prob(held_x)).nan_to_num(-math.inf))
            scores[dense, guided] = mean - 0.01 * dense  # a diagonal is cheaper in the kernel
    dense, guided = max(scores, key=scores.__getitem__)
    return fit(x, gradient if guided else None, weights, dense, width)
