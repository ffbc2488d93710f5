"""Fits a polynomial transport to weighted points, by least squares."""

from __future__ import annotations

import torch

from ..._references.polynomial import POWER_RANGE, Polynomial, powers_of
from ..._weights import mean_and_sd

Tensor = torch.Tensor

_UNEVEN = 0.3  # the sd of a log scale, from which the mean is fitted again
_REWEIGHTINGS = 3
_SIGNIFICANT = 4.0  # standard errors, for a term to be kept


def fit_polynomial(x: Tensor, weights: Tensor) -> Polynomial | None:
    """Fits by weighted least squares, and keeps only significant terms. It returns None if no
    curved one is.
    """
    dim = x.shape[1]
    count = float(1 / weights.square().sum())
    centre, scale = mean_and_sd(x, weights)
    if count < 12 * dim or not (scale > 0).all():
        return None
    order = _causes_first((x - centre) / scale, weights)
    s = ((x - centre) / scale)[:, order]
    near = s.clamp(-POWER_RANGE, POWER_RANGE)
    powers = powers_of(s)
    hinges = torch.stack([near, near.abs()], 2)
    for_mean = _Regression(powers, weights, linear=True)
    for_scale = _Regression(hinges, weights, linear=False)
    means = x.new_zeros(1 + 3 * dim, dim)
    log_scales, offsets = x.new_zeros(2, 1 + 2 * dim, dim)

    def fit_scale(j: int, residual: Tensor) -> Tensor:
        size = (residual.abs() + 1e-3 * residual.abs().median() + 1e-12).log()
        log_scales[: 1 + 2 * j, j], fitted = for_scale.on_the_first(j, size)
        return fitted

    for j, column in enumerate(s.T.contiguous()):
        means[: 1 + 3 * j, j], mean = for_mean.on_the_first(j, column)
        log_scale = fit_scale(j, column - mean)
        if weights @ (log_scale - weights @ log_scale).square() > _UNEVEN**2:
            hyperparameter = log_scales[1:, j].view(dim, 2).abs().sum(1).argmax()
            for round_ in range(_REWEIGHTINGS):
                log_scale = fit_scale(j, column - mean) if round_ else log_scale
                # The mean must be most exact where the noise is least, so it gets weights by precision.
                # The hyperparameter moves it only by way of the offset. Its own slot among the
                # features holds the offset's constant.
                precisions = weights * (2 * (weights @ log_scale - log_scale)).clamp(max=8).exp()
                noise = log_scale.exp()
                features = torch.cat([powers[:, :j], noise[:, None, None] * hinges[:, :j]], 2)
                features[:, hyperparameter, 0] = noise
                features[:, hyperparameter, 1:3] = 0
                both = _Regression(features, precisions / precisions.sum(), linear=True)
                terms, mean = both.on_the_first(j, column)
            table = terms[1:].view(j, 5)
            offsets[0, j] = table[hyperparameter, 0]
            offsets[1 : 1 + 2 * j, j] = table[:, 3:].flatten()
            table[hyperparameter, 0] = 0
            means[0, j] = terms[0]
            means[1 : 1 + 3 * j, j] = table[:, :3].flatten()
        spread = (weights @ ((column - mean) / log_scale.exp()).square()).clamp(min=1e-12).sqrt()
        log_scales[0, j] += spread.log()
        offsets[:, j] /= spread
    if not (means[1:].view(dim, 3, dim)[:, 1:].any() or log_scales[1:].any()):
        return None
    rows = [0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2)]  # the absolute values come last
    linear, bends = log_scales[rows].split([1 + dim, dim])
    return Polynomial(order, centre, scale, means, linear, bends, offsets[rows])


class _Regression:
    """Weighted least squares on a constant and on features (B, d, F) of some coordinates.

    Weak terms are dropped, but with `linear` each coordinate's first feature always stays.
    """

    def __init__(self, features: Tensor, weights: Tensor, linear: bool) -> None:
        self._each = features.shape[2]
        self._weights = weights
        self._rows = torch.cat([torch.ones_like(weights)[None], features.flatten(1).T])
        self._gram = (self._rows * weights) @ self._rows.T
        self._gram.diagonal().add_(1e-10)
        row = torch.arange(len(self._rows), device=weights.device)
        self._always = (row == 0) | (linear & (row % self._each == 1))

    def on_the_first(self, coordinates: int, y: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients, and the fitted values."""
        size = 1 + self._each * coordinates
        rows = self._rows[:size]
        always = self._always[:size]
        moments = rows @ (self._weights * y)
        kept = torch.ones_like(always)
        for threshold in (_SIGNIFICANT / 2, _SIGNIFICANT, 0):
            inverse = torch.linalg.inv(self._gram[:size, :size][kept][:, kept])
            terms = torch.zeros_like(moments).masked_scatter(kept, inverse @ moments[kept])
            fitted = terms @ rows
            optional = kept & ~always
            if not (threshold and optional.any()):
                break
            scores = self._weights * (y - fitted)
            if threshold < _SIGNIFICANT:  # a cheap screening, as if the noise were even
                errors = inverse.diagonal()[optional[kept]].sqrt() * scores.norm()
            else:  # sandwich errors (White 1980)
                errors = (inverse[optional[kept]] @ rows[kept] * scores).norm(dim=1)
            significant = terms[optional].abs() > threshold * errors
            kept = always | optional.masked_scatter(optional, significant)
        return terms, fitted


def _causes_first(s: Tensor, weights: Tensor) -> Tensor:
    """A coordinate comes before those whose mean its square explains, or whose scale it sets."""
    near = s.clamp(-POWER_RANGE, POWER_RANGE)
    dim = s.shape[1]
    both = torch.cat([s, near.square()], 1)
    both = both - weights @ both
    gram = (both.T * weights) @ both
    linear = gram[:dim, :dim]
    cross = gram[:dim, dim:]
    squares = gram[dim:, dim:].diagonal()
    skew = cross.diagonal()
    left_over = (1 - linear**2).clamp(min=1e-9)
    # Each gain is in nats, as [i, j], over a linear regression of x_j with even noise.
    explained = (cross.T - skew[:, None] * linear).square()
    explained /= (squares - skew**2).clamp(min=1e-9)[:, None]
    by_mean = -(1 - explained / left_over).clamp(min=1e-9).log() / 2
    # A scale shows best in what all the other coordinates leave unexplained.
    residuals = torch.linalg.solve(linear + 1e-10 * torch.eye(dim).to(s), s.T).T.square()
    residuals = residuals / (weights @ residuals)
    by_scale = torch.zeros_like(by_mean)
    for slope in (sign * 0.05 * 2**k for sign in (-1, 1) for k in range(5)):  # of a log scale
        variance = ((-2 * slope * (near - weights @ near)).exp().T * weights) @ residuals
        by_scale = by_scale.maximum(-variance.log() / 2)
    gain = (by_mean + by_scale).fill_diagonal_(0).cpu()
    left = list(range(dim))
    order = []
    while left:
        among = gain[left][:, left]
        order.append(left.pop(int((among.sum(0) - among.sum(1)).argmin())))
    return torch.tensor(order, device=s.device)
