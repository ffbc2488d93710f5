"""Refits a Gaussian mixture to weighted points, splitting components while held-out points gain."""

from __future__ import annotations

import math

import torch

from ..._backends.gaussians import lifted_from_underflow
from .gaussians import Gaussian, best_fit
from .model import Mixture

Tensor = torch.Tensor

_ITERATIONS = 5
_VALUES_AT_ONCE = 400_000  # beyond this, a large mixture is fitted to fewer points
_WORTHWHILE_GAIN = 0.04  # in nats for each point


def refit(
    mixture: Mixture, x: Tensor, gradient: Tensor | None, weights: Tensor, most: int
) -> tuple[list[Gaussian], Tensor]:
    """Components and their weights, starting from those of `mixture`. The points are in random order."""
    kept = max(3072, _VALUES_AT_ONCE // (len(mixture.means) * x.shape[1]))
    x, weights, gradient = x[:kept], weights[:kept], None if gradient is None else gradient[:kept]
    held = torch.arange(len(x), device=x.device) % 4 == 0
    seen = weights * ~held
    terms = lifted_from_underflow(mixture.log_terms(x), 1).softmax(1).nan_to_num(0)
    memberships = terms.view(len(x), len(mixture.means), -1).sum(2).T.contiguous()
    width = 1 / (mixture.whiten.norm(dim=1) if mixture.dense else mixture.whiten).amax(0)
    best, score = memberships, -math.inf
    for growth in range(3):
        memberships, log_density = _iterate(
            x, seen, memberships, width, _ITERATIONS if growth else 2
        )
        trial = float(
            weights[held]
            @ log_density[held].clamp(min=float(log_density.median()) - 50)
            / weights[held].sum()
        )
        if not trial > score + _WORTHWHILE_GAIN * (growth > 0):
            break
        best, score = memberships, trial
        if len(memberships := _split(x, seen, best, width, most)) == len(best):
            break
    parts, masses = [], []
    for own in best * weights:
        rows = (own > 1e-4 * own.max()).nonzero()[:, 0]
        if len(rows) > 2:
            parts.append(
                best_fit(x[rows], None if gradient is None else gradient[rows], own[rows], width)
            )
            masses.append(float(own.sum()))
    return parts, x.new_tensor(masses)


def _whitened(x: Tensor, own: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """(K, d, P) points in each component's frame, and (K,) log determinants of the frames.

    Correlations shrink as the points get few, but never by enough to blur a strong one.
    """
    share = own / own.sum(1, keepdim=True).clamp(min=1e-300)
    offset = x.T.contiguous() - (share @ x)[..., None]
    covariance = (offset * share[:, None]) @ offset.mT
    variances = covariance.diagonal(dim1=1, dim2=2) + (1e-2 * width) ** 2
    scarcity = x.shape[1] * share.square().sum(1)
    factor = torch.linalg.cholesky(
        covariance
        + torch.diag_embed(variances * (1e-9 + scarcity[:, None] ** 4) + (1e-2 * width) ** 2)
    )
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    whiten = torch.linalg.solve_triangular(factor, identity, upper=False)
    return whiten @ offset, factor.diagonal(dim1=1, dim2=2).log().sum(1)


def _iterate(
    x: Tensor, weights: Tensor, memberships: Tensor, width: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    for _ in range(count if len(memberships) > 1 else 1):
        own = memberships * weights
        own = own[own.sum(1) > 1e-5 * weights.sum()]
        white, log_size = _whitened(x, own, width)
        terms = (own.sum(1).log() - log_size)[:, None] - white.square_().sum(1) / 2
        terms = lifted_from_underflow(terms, 0)
        log_density = terms.logsumexp(0)
        memberships = (terms - log_density).exp()
    return memberships, log_density


def _split(x: Tensor, weights: Tensor, memberships: Tensor, width: Tensor, most: int) -> Tensor:
    """Cuts components in two across their least Gaussian direction: skewed, or flat-topped."""
    dim, own = x.shape[1], memberships * weights
    share = own / own.sum(1, keepdim=True).clamp(min=1e-300)
    white = _whitened(x, own, width)[0]
    excess = share * (white.square().sum(1) - dim - 2).clamp(max=10 * dim + 20)
    skew = (white @ excess[..., None])[..., 0]
    values, vectors = torch.linalg.eigh((white * excess[:, None]) @ white.mT)
    direction = torch.where((skew.norm(dim=1) > -values[:, 0])[:, None], skew, vectors[:, :, 0])
    strength = torch.maximum(skew.norm(dim=1), values.abs().amax(1))
    count = 1 / share.square().sum(1)
    worth = (count > 20 * dim + 40) & (strength * count.sqrt() > 2 * math.sqrt(2 * dim * (dim + 4)))
    chosen = (
        (worth * strength * own.sum(1)).topk(min(int(worth.sum()), max(0, most - len(own)))).indices
    )
    unit = direction / direction.norm(dim=1, keepdim=True)
    side = (4 * unit[chosen, None] @ white[chosen])[:, 0].clamp(-40, 40).sigmoid()
    return torch.cat(
        [
            memberships.index_copy(0, chosen, memberships[chosen] * side),
            memberships[chosen] * (1 - side),
        ]
    )
