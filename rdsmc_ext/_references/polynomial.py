"""A triangular transport that is fitted to weighted points alone, for curved targets."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from .._storage.trees import storable

Tensor = torch.Tensor

_RANGE = 4.5  # deviations, beyond which the powers stop growing
_SIGNIFICANT = 4.0  # standard errors, for a term to be kept


def _powers(s: Tensor) -> Tensor:
    """(B, d, 3): each coordinate, its square and its cube."""
    near = s.clamp(-_RANGE, _RANGE)
    return torch.stack([s, near * near, near * near * near], -1)


@storable
@dataclass(frozen=True, eq=False)
class Polynomial:
    """In this order, each standardised coordinate is a cubic in the earlier ones plus noise.

    The log scale of the noise is linear in them. Column j of a table holds coordinate j's terms.
    """

    order: Tensor
    centre: Tensor
    scale: Tensor
    means: Tensor  # (1 + 3 d, d)
    log_scales: Tensor  # (1 + d, d)

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_scale = self.means[:1], self.log_scales[:1]
        columns = []
        for j in range(len(self.order)):
            columns.append(
                s := mean[:, j : j + 1] + log_scale[:, j : j + 1].exp() * y[:, j : j + 1]
            )
            mean = mean + _powers(s)[:, 0] @ self.means[1 + 3 * j : 4 + 3 * j]
            log_scale = log_scale + s.clamp(-_RANGE, _RANGE) * self.log_scales[1 + j]
        x = self.centre + self.scale * torch.cat(columns, 1)[:, self.order.argsort()]
        return x, log_scale.sum(1) + self.scale.log().sum()

    def inverse(self, x: Tensor) -> Tensor:
        return self.pull_back(x)[0]

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """y, and the forward map's log determinant there, without its loop."""
        s = ((x - self.centre) / self.scale)[:, self.order]
        mean = self.means[0] + _powers(s).flatten(1) @ self.means[1:]
        log_scale = self.log_scales[0] + s.clamp(-_RANGE, _RANGE) @ self.log_scales[1:]
        return (s - mean) / log_scale.exp(), log_scale.sum(1) + self.scale.log().sum()


def fit_polynomial(x: Tensor, weights: Tensor) -> Polynomial | None:
    """By weighted least squares, keeping only significant terms. None if no curved one is."""
    dim, count = x.shape[1], float(1 / weights.square().sum())
    centre = weights @ x
    scale = (weights @ (x - centre).square()).sqrt()
    if count < 12 * dim or not (scale > 0).all():
        return None
    order = _causes_first((x - centre) / scale, weights)
    s = ((x - centre) / scale)[:, order]
    powers, near = (_with_ones(f) for f in (_powers(s).flatten(1), s.clamp(-_RANGE, _RANGE)))
    means, log_scales = x.new_zeros(1 + 3 * dim, dim), x.new_zeros(1 + dim, dim)
    for j in range(dim):
        column = torch.arange(1 + 3 * j, device=x.device)
        always = (column == 0) | (column % 3 == 1)
        means[: 1 + 3 * j, j] = _regress(powers[:, : 1 + 3 * j], s[:, j], weights, always)
        residual = s[:, j] - powers @ means[:, j]
        size = (residual.abs() + 0.01 * residual.abs().median() + 1e-12).log()
        log_scales[: 1 + j, j] = _regress(near[:, : 1 + j], size, weights, column[: 1 + j] == 0)
        spread = weights @ (residual / (near @ log_scales[:, j]).exp()).square()
        log_scales[0, j] += spread.clamp(min=1e-6).log() / 2
    curved = means[1:].view(dim, 3, dim)[:, 1:].any() or log_scales[1:].any()
    return Polynomial(order, centre, scale, means, log_scales) if curved else None


def _with_ones(features: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(features[:, :1]), features], 1)


def _inverse(gram: Tensor) -> Tensor:
    return torch.linalg.inv(
        gram + 1e-10 * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    )


def _regress(features: Tensor, y: Tensor, weights: Tensor, always: Tensor) -> Tensor:
    """Two passes of dropping weak terms, by sandwich errors (White 1980), since weights are uneven."""
    kept, result = torch.ones_like(always), features.new_zeros(len(always))
    for threshold in (_SIGNIFICANT / 2, _SIGNIFICANT, 0):
        own = features[:, kept]
        inverse = _inverse((own.T * weights) @ own)
        terms = inverse @ (own.T @ (weights * y))
        if not threshold or (kept == always).all():
            break
        errors = ((own * (weights * (y - own @ terms))[:, None]) @ inverse).norm(dim=0)
        kept = always | kept.masked_scatter(kept, terms.abs() > threshold * errors)
    return result.masked_scatter(kept, terms)


def _causes_first(s: Tensor, weights: Tensor) -> Tensor:
    """A coordinate comes before those that its square explains."""
    both = torch.cat([s, s.clamp(-_RANGE, _RANGE).square()], 1)
    both, dim = both - weights @ both, s.shape[1]
    gram = (both.T * weights) @ both
    linear, cross, squares = gram[:dim, :dim], gram[:dim, dim:], gram[dim:, dim:].diagonal()
    skew = cross.diagonal()
    # The share of x_j's variance that x_i^2 explains and x_i does not, as [i, j].
    gain = (cross.T - skew[:, None] * linear).square() / (squares - skew**2).clamp(min=1e-9)[
        :, None
    ]
    gain = (gain / (1 - linear**2).clamp(min=1e-9)).fill_diagonal_(0)
    left, order = list(range(dim)), []
    while left:
        among = gain[left][:, left]
        order.append(left.pop(int((among.sum(0) - 0.5 * among.sum(1)).argmin())))
    return torch.tensor(order, device=s.device)
