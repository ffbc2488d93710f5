"""Fits a Gaussian to each mode's draws and gradients. It serves as metric and as reference.

The covariance that minimises the Fisher divergence is the geometric mean of Cov(x) and the inverse
of Cov(gradient) (Seyboldt, Carlson and Carpenter, arXiv 2603.18845). For a Gaussian target it is
exact wherever the points lie. It is found as a diagonal, and then as stretches along some axes.
Half of the chains choose the axes and the other half measure along them, so noise makes no stretch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from ..._memory import by_chunks, in_chunks
from ..._references.mixture import Mixture

Tensor = torch.Tensor

_OUTLIER = 12.0  # median deviations, beyond which a draw counts for less. No Gaussian reaches it
_WIDEST = 30.0  # more than this is an outlier, and would only waste long trajectories
_GROWTH = 2.5  # of a variance over the draws' own, before the chains have spread out


@dataclass(frozen=True)
class Fitted:
    gaussians: Mixture
    widest: float  # the draws' largest standard deviation in any direction, once whitened
    divergences: Tensor  # (K,): the mean of |z + gradient|^2 there, which is 0 for a Gaussian

    @property
    def fisher_divergence(self) -> float:
        return float(self.divergences.mean())


def fit_gaussians(
    x: Tensor,
    gradient: Tensor,
    width: Tensor,
    settled: bool,
    cost: float,
    most_axes: int,
    rivals: Sequence[Mixture] = (),
    broken: bool = False,
) -> Fitted:
    """Fits to draws (K, C, n, d). `width` (K, d) stands in for the spread of chains that never
    moved.

    At equilibrium the fit is no wider than the draws, by the Cramér-Rao bound, unless a hard
    boundary hides from the gradient. So that is imposed if the chains have `settled`. Where the density
    is known to be `broken` by jumps or walls, it shapes the axes too. The rank is
    chosen by the `cost` of one gradient. A rival covariance is taken if it makes annealing cheaper.
    """
    modes, each, kept, dim = x.shape
    noise = 6 / math.sqrt(each * kept)
    growth = 1 + 2 * noise if settled else _GROWTH
    both = torch.stack([x, gradient]).flatten(2, 3)
    both[1].nan_to_num_(0, 0, 0).clamp_(-1e150, 1e150)  # so that no square overflows
    weights = _outlier_weights(both)
    mean, slope = centres = (weights.mT @ both) / weights.sum(1, keepdim=True)
    both = both.sub_(centres).mul_(weights / weights.square().mean(1, keepdim=True).sqrt())
    variances = _mean_squares(both)
    variances[0] = variances[0].where(variances[0] > (1e-3 * width) ** 2, width**2)
    scale = _geometric_mean(variances, growth).sqrt()
    both.mul_(torch.stack([1 / scale, scale])[:, :, None])
    seen, held = both.chunk(2, 2)

    axes = _axes(seen, min(most_axes, seen.shape[2] // 2), growth if broken else 100)
    along = (held @ axes.mT).square().mean(2) + 1e-30
    logs, order = _geometric_mean(along, growth).log().clamp(min=-50).abs().sort(1, descending=True)
    axes = axes.take_along_dim(order[..., None], 1)
    along = along.take_along_dim(order[None], 2)
    stretches = _geometric_mean(along, growth).sqrt().clamp(min=math.exp(-25))
    ones = x.new_ones(modes, dim)
    full = Mixture(0 * ones, ones, ones, ones[:, :1], ones[0, :1], axes, stretches)
    divergences = _fisher_divergences(full, *held)
    rank = _best_rank(logs.amax(0), float(divergences.mean()), cost, dim)

    gaussians = _cheapest_form(0 * mean[:, 0], scale, axes[:, :rank], stretches[:, :rank])
    divergences = divergences + logs[:, rank:].square().sum(1)
    offsets, slopes = both.div_(torch.stack([1 / scale, scale])[:, :, None])
    for rival in rivals:
        rival = replace(rival, means=0 * mean[:, 0])
        theirs = _fisher_divergences(rival, offsets.chunk(2, 1)[1], slopes.chunk(2, 1)[1])
        if (cost + rival.cost) * (0.5 + theirs.mean()) < (cost + gaussians.cost) * (
            0.5 + divergences.mean()
        ):
            gaussians = rival
            divergences = theirs
    widest = min(widest_spread(gaussians.whitened(offsets)), _WIDEST)
    # The mean gradient is a control variate for the mean, but for a hard boundary again.
    shift = gaussians.coloured(gaussians.whitened_gradient(slope).clamp(-noise, noise))
    return Fitted(replace(gaussians, means=(mean + shift)[:, 0]), widest, divergences)


def _fisher_divergences(centred: Mixture, offsets: Tensor, slopes: Tensor) -> Tensor:
    squares = [
        (centred.whitened(x) + centred.whitened_gradient(gradient)).square_().sum(2)
        for x, gradient in zip(in_chunks(offsets), in_chunks(slopes), strict=True)
    ]
    return torch.cat(squares, 1).mean(1)


def _mean_squares(x: Tensor) -> Tensor:
    """Over the rows of (..., n, d)."""
    first, *others = (rows.square().sum(-2) for rows in in_chunks(x))
    return sum(others, first) / x.shape[-2]


def widest_spread(z: Tensor) -> float:
    """The largest sd of centred points (K, n, d), along a coordinate or their first principal
    component.

    One half of the points finds that component by power iteration, and the other measures along it.
    """
    seen, held = z.chunk(2, 1)
    variances = _mean_squares(z)
    axis = variances.softmax(1)[..., None] + 0.1 * seen[:, 0, :, None]
    for _ in range(4):
        axis = torch.nn.functional.normalize(seen.mT.bmm(seen.bmm(axis)), dim=1)
    return float(held.bmm(axis).square().mean(1).max().maximum(variances.max()).sqrt())


def _outlier_weights(both: Tensor) -> Tensor:
    """(K, n, 1): weights that shrink outlying draws as a whole, which keeps a Gaussian's gradient
    linear in x.
    """
    few = both[:, :, :: -(-both.shape[2] // 61)]
    centre = few.median(2, keepdim=True).values
    usual = (few - centre).abs().median(2, keepdim=True).values
    distance = by_chunks(
        lambda rows: (rows - centre).abs_().div_(usual).nan_to_num_(0, 0).amax((0, 3))[..., None],
        both,
    )
    limit = distance.median(1, keepdim=True).values.clamp(min=_OUTLIER / 2) * 2
    return (limit / distance).clamp(max=1)


def _geometric_mean(variances: Tensor, growth: float) -> Tensor:
    """The geometric mean of x's variance and the inverse of the gradient's, but at most `growth`
    times the first.
    """
    return torch.minimum((variances[0] / variances[1]).sqrt(), growth * variances[0])


def _axes(both: Tensor, most: int, growth: float) -> Tensor:
    """(K, R, d): eigenvectors of the geometric mean, within a subspace of at most `most` dimensions."""
    dim = both.shape[3]
    basis = None
    if most < dim:  # where the draws or the gradients vary most (Halko, Martinsson and Tropp 2011)
        probes = both[:, :, :: both.shape[2] // (most // 2)][:, :, : most // 2]
        basis = torch.linalg.qr(torch.cat([*(both.mT @ (both @ probes.mT))], 2)).Q
        both = both @ basis
    of_x, of_gradient = both.mT @ both / both.shape[2]
    diagonal = of_x.diagonal(dim1=1, dim2=2)
    diagonal += 1e-13 * dim * diagonal.amax(1, keepdim=True) + 1e-30
    factor = torch.linalg.cholesky(of_x)
    values, vectors = torch.linalg.eigh(factor.mT.bmm(of_gradient).bmm(factor))
    root = factor.bmm(vectors) * values.clamp(min=growth**-2)[:, None] ** -0.25
    axes = torch.linalg.eigh(root.bmm(root.mT)).eigenvectors
    return (axes if basis is None else basis.bmm(axes)).mT


def _best_rank(logs: Tensor, fisher_divergence: float, cost: float, dim: int) -> int:
    """The number of axes that makes annealing cheapest, given their log variances in falling size.

    Each one left out lengthens the path, and the largest left out shortens the step.
    """
    logs = torch.cat([logs, logs.new_zeros(1)])
    left_out = logs.square().flip(0).cumsum(0).flip(0)
    metric = (4 * dim * torch.arange(len(logs), device=logs.device)).clamp(max=dim**2)
    return int(((cost + metric) * (0.5 + fisher_divergence + left_out) * (logs / 2).exp()).argmin())


def _cheapest_form(means: Tensor, scale: Tensor, axes: Tensor, stretches: Tensor) -> Mixture:
    """Stores the covariances as diagonal, as low-rank, or from a quarter of the full rank as dense."""
    modes, rank, dim = axes.shape
    radii = means.new_ones(1)
    even = means.new_full((modes, 1), -math.log(modes))
    if rank == 0:
        return Mixture(means, scale, 1 / scale, even, radii)
    if 4 * rank < dim:
        return Mixture(means, scale, 1 / scale, even, radii, axes, stretches)
    identity = torch.eye(dim, dtype=means.dtype, device=means.device)
    # QR gives the Cholesky factor without squaring the condition number.
    lower = torch.linalg.qr(identity + axes.mT * (stretches[:, None] - 1) @ axes, "r").R.mT
    colour = scale[..., None] * lower * lower.diagonal(dim1=1, dim2=2).sign()[:, None]
    whiten = torch.linalg.solve_triangular(colour, identity, upper=False)
    return Mixture(means, colour, whiten, even, radii)
