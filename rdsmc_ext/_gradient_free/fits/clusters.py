"""Fits a mixture to weighted points from scratch, choosing its size by held-out points."""

from __future__ import annotations

import torch

from ..._runtime.run import Run
from ..._thresholds import MOST_MODES
from ..._weights import invert, lifted_from_underflow

Tensor = torch.Tensor

_ITERATIONS = 6
_GAIN = 0.02  # in nats for each held-out point, for a larger mixture to be preferred


def cluster(run: Run, x: Tensor, weights: Tensor, earlier: Tensor | None) -> tuple[Tensor, float]:
    """Memberships (K, B), and their score. `earlier` ones compete too. The points are in random order."""
    dim = x.shape[1]
    seen = weights * ~held_out(x)
    count = float(seen.sum() ** 2 / seen.square().sum())
    most = int(max(1, min(MOST_MODES, count / (4 + 4 * dim))))
    distances = _seed_distances(run, x, seen, most)
    sizes = sorted({1, most, *(k for k in (2, 6, 18) if k < most / 1.5)})
    best, score = run_em(x, weights, torch.ones_like(weights)[None], 1)
    for size in sizes[1:]:
        start = torch.eye(size, dtype=x.dtype, device=x.device)[:, distances[:size].argmin(0)]
        memberships, trial = run_em(x, weights, start, _ITERATIONS)
        if trial > score + _GAIN:
            best = memberships
            score = trial
        elif trial < score - 2 * _GAIN:  # it overfits, as larger ones would
            break
    if earlier is not None and len(earlier) > 1:
        heaviest = (earlier @ weights).topk(min(len(earlier), MOST_MODES)).indices
        memberships, trial = run_em(x, weights, earlier[heaviest], _ITERATIONS)
        if trial > score + _GAIN * (1 if len(memberships) >= len(best) else -1):
            return memberships, trial
    return best, score


def held_out(x: Tensor) -> Tensor:
    return torch.arange(len(x), device=x.device) % 4 == 0


def run_em(x: Tensor, weights: Tensor, memberships: Tensor, steps: int) -> tuple[Tensor, float]:
    """Runs so many steps of EM. It returns the memberships, and the mean log density of the
    held-out points.
    """
    held = held_out(x)
    for _ in range(steps):
        memberships, log_density = _e_step(x, *m_step(x, memberships * (weights * ~held)))
    log_density = log_density.clamp(min=float(log_density.median()) - 50 - 5 * x.shape[1])
    return memberships, float(weights[held] @ log_density[held] / weights[held].sum())


def _seed_distances(run: Run, x: Tensor, weights: Tensor, count: int) -> Tensor:
    """(count, B): squared distances to the seeds of k-means++ (Arthur and Vassilvitskii 2007)."""
    uniforms = run.random.uniform(count, 1)
    log_weights = weights.log() / 2
    rows = []
    nearest = torch.ones_like(weights)
    for uniform in uniforms:
        seed = x[invert(log_weights + 2 * nearest.clamp(min=1e-150).log(), uniform)]
        rows.append((x - seed).square() @ x.new_ones(x.shape[1]))
        nearest = rows[-1] if len(rows) == 1 else nearest.minimum(rows[-1])
    return torch.stack(rows)


def m_step(x: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Masses, means and covariances. A component with few points takes its shape from the others."""
    own = own[own.sum(1) > 1e-12 * own.sum()]
    dim = x.shape[1]
    masses = own.sum(1)
    share = own / masses[:, None]
    masses = masses / masses.sum()
    means = share @ x
    counts = 1 / share.square().sum(1)[:, None, None]
    offset = x.T.contiguous() - means[..., None]
    covariances = (offset * share[:, None]) @ offset.mT
    pooled = (masses[:, None, None] * covariances).sum(0)
    scarcity = min(1, float(2 * dim / counts.sum())) ** 8
    pooled += ((1e-12 + scarcity) * pooled.diagonal() + 1e-28 * (1 + means.square().amax(0))).diag()
    precision = torch.cholesky_inverse(torch.linalg.cholesky(pooled))
    size = (covariances * precision).sum((1, 2), True) / dim + (-counts / 2).exp() + 1e-12
    shrinkage = ((dim / counts) ** 1.5 + 1e-9).clamp(max=1)
    inflation = (1 + (dim + 2) / counts).clamp(max=2)
    covariances = covariances.lerp(size.abs() * pooled, shrinkage) * inflation
    covariances.diagonal(0, 1, 2).mul_(1 + 1e-13 * dim)  # so that rounding leaves them a factor
    return masses, means, covariances


def _e_step(x: Tensor, masses: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Memberships, and the log density up to a constant."""
    factor = torch.linalg.cholesky(covariances)
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    whiten = torch.linalg.solve_triangular(factor, identity, upper=False)
    squares = (whiten @ (x.T.contiguous() - means[..., None])).square_().sum(1)
    constants = masses.log() - factor.diagonal(dim1=1, dim2=2).log().sum(1)
    terms = lifted_from_underflow(constants[:, None] - squares / 2, 0)
    log_density = terms.logsumexp(0)
    return (terms - log_density).exp(), log_density
