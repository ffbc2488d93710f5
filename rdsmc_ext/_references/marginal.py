"""A transport that warps each coordinate by itself, for skewed, heavy or two-humped marginals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from .._backends.gaussians import lifted_from_underflow
from .._storage.trees import storable

Tensor = torch.Tensor
ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]

_KNOT_SPAN = 5.0  # the knots span this many standard deviations each way
_FARTHEST = 10.0  # the first grid spans sinh of this many widths
_KEPT = 18.0  # nats below its peak, down to which the second grid covers a marginal
_DEFENSIVE = 0.02  # of the mass in all, spread over wider tails (Hesterberg 1995)
_SPAN, _BINS = 3.0, 256  # of a histogram, which is even in the asinh of standard deviations
_HUMPS, _EM_STEPS = (1, 2, 3, 5), 25


@storable
@dataclass(frozen=True, eq=False)
class Marginal:
    """Warps the first n coordinates by splines on K even pieces, whose log slopes are linear.

    At the fraction t of a piece, x = left + gain expm1(bend t). The end pieces go on for ever.
    """

    left: Tensor  # each (n, K)
    gain: Tensor
    bend: Tensor

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        size, pieces = self.left.shape
        place = (y[:, :size] + _KNOT_SPAN) * (pieces / (2 * _KNOT_SPAN))
        piece = place.detach().nan_to_num(0).floor().clamp(0, pieces - 1)
        left, gain, bend = self._pieces(piece.long())
        turn = bend * (place - piece)
        log_slope = turn + (gain * bend * (pieces / (2 * _KNOT_SPAN))).log()
        return torch.cat([left + gain * turn.expm1(), y[:, size:]], 1), log_slope.sum(1)

    def inverse(self, x: Tensor) -> Tensor:
        return self.pull_back(x)[0]

    def pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """y, and the forward map's log determinant there."""
        size, pieces = self.left.shape
        piece = (torch.searchsorted(self.left, x[:, :size].T.contiguous()).T - 1).clamp(min=0)
        left, gain, bend = self._pieces(piece)
        turn, length = ((x[:, :size] - left) / gain).log1p(), 2 * _KNOT_SPAN / pieces
        y = torch.cat([(piece + turn / bend) * length - _KNOT_SPAN, x[:, size:]], 1)
        return y, (turn + (gain * bend / length).log()).sum(1)

    def _pieces(self, piece: Tensor) -> list[Tensor]:
        return [table.T.gather(0, piece) for table in (self.left, self.gain, self.bend)]


def fit_marginal(
    density: ValueAndGradient, point: Tensor, width: Tensor, groups: list[list[int]], nodes: int
) -> Marginal:
    """For independent coordinates, from their densities along the axes through a point.

    The coordinates of a group are scanned together, on grids of `nodes` points that are even in asinh.
    """
    size, centre, width = len(point), point[:, None], width[:, None]
    even = torch.linspace(0, 1, nodes, dtype=point.dtype, device=point.device)
    u = (_FARTHEST * (2 * even - 1)).expand(size, -1)
    log_density = _scan(density, groups, centre, width, u)
    kept = log_density > log_density.amax(1, keepdim=True) - _KEPT
    margin = 2 * _FARTHEST / (nodes - 1)
    low, high = (sign * (sign * u).where(kept, -math.inf).amax(1, keepdim=True) for sign in (-1, 1))
    u = (low - margin).lerp(high + margin, even)
    return _from_grid(centre, width, u, _scan(density, groups, centre, width, u))


def fit_marginal_to_points(x: Tensor, weights: Tensor) -> Marginal | None:
    """From a small Gaussian mixture for each coordinate. None if one Gaussian does as well for all."""
    count = float(1 / weights.square().sum())
    centre = weights @ x
    width = (weights @ (x - centre).square()).sqrt()
    if not (width > 0).all():
        return None
    even = torch.linspace(-_SPAN, _SPAN, _BINS, dtype=x.dtype, device=x.device)
    bins = ((((x - centre) / width).asinh() + _SPAN) * ((_BINS - 1) / (2 * _SPAN))).round()
    bins, masses = bins.T.clamp(0, _BINS - 1).long(), x.new_zeros(x.shape[1], _BINS)
    masses = masses.scatter_add(1, bins, weights.expand_as(bins))
    fits = torch.stack([_humps(even, masses, size) for size in _HUMPS])
    # Schwarz's criterion, with three parameters for each Gaussian.
    penalties = x.new_tensor(_HUMPS)[:, None] * (1.5 * math.log(count) / count)
    best = ((fits * masses).sum(2) - penalties).argmax(0)
    if not best.any():
        return None
    log_masses = fits.take_along_dim(best[None, :, None], 0)[0]
    return _from_grid(centre[:, None], width[:, None], even.expand_as(masses), log_masses)


def _humps(u: Tensor, masses: Tensor, size: int) -> Tensor:
    """The log masses (n, bins) of so many Gaussians, fitted by EM to histograms at sinh(u)."""
    grid, spacing = u.sinh(), u.cosh() * (u[1] - u[0])
    powers = torch.stack([torch.ones_like(grid), grid, grid**2 + spacing**2 / 4])
    part = ((masses.cumsum(1) - masses / 2) * size).long().clamp(0, size - 1)
    own = (part[:, None] == torch.arange(size, device=u.device)[:, None]).to(masses) + 1e-3
    for _ in range(_EM_STEPS if size > 1 else 1):
        share, first, second = ((own * masses[:, None] + 1e-12) @ powers.T).split(1, 2)
        mean, variance = first / share, second / share - (first / share) ** 2
        terms = (share * variance.rsqrt()).log() - (grid - mean).square() / (2 * variance)
        own = lifted_from_underflow(terms, 1).softmax(1)
    log_masses = lifted_from_underflow(terms, 1).logsumexp(1) + spacing.log()
    return log_masses.log_softmax(1).clamp(min=-50)


def _from_grid(centre: Tensor, width: Tensor, u: Tensor, log_density: Tensor) -> Marginal:
    """From the log masses (n, nodes) at x = centre + width sinh(u), for u on even grids."""
    size, even = len(u), torch.linspace(0, 1, u.shape[1], dtype=u.dtype, device=u.device)
    wide = (-9 * (2 * even - 1) ** 2).log_softmax(0)
    log_density = log_density.logaddexp(math.log(_DEFENSIVE / size) + wide)
    pieces = 2 * min(256, max(32, (1 << 15) // size))
    return through_knots(centre + width * _quantiles(u, log_density, pieces).sinh(), width)


def from_the_cube(z: Tensor, weights: Tensor) -> Marginal | None:
    """To probits z from their probabilities, in which a likelihood under a uniform prior is simplest.

    None if the points lie so close together that the probit is linear among them.
    """
    if (weights @ (z - weights @ z).square()).max() < 0.1**2:
        return None
    even = torch.linspace(1e-3, 1 - 1e-3, 257, dtype=z.dtype, device=z.device)
    return through_knots(torch.special.ndtri(even).expand(z.shape[1], -1), z.new_ones(()))


def through_knots(knots: Tensor, width: Tensor) -> Marginal:
    """The spline that takes evenly spaced points to these (n, K + 1)."""
    log_rise, pieces = knots.diff().clamp(min=1e-9 * width).log(), knots.shape[1] - 1
    bend = torch.gradient(log_rise, dim=1)[0].clamp(-3, 3)
    steepest = 2 * (2 * _KNOT_SPAN / pieces)  # outward, so that the map covers the line
    bend[:, 0], bend[:, -1] = bend[:, 0].clamp(-steepest, -1e-3), bend[:, -1].clamp(1e-3, steepest)
    bend = torch.where(bend.abs() < 1e-3, 1e-3, bend)
    left = knots[:, :1] + log_rise.exp().cumsum(1) - log_rise.exp()
    return Marginal(left, log_rise.exp() / bend.expm1(), bend)


def _scan(
    density: ValueAndGradient, groups: list[list[int]], centre: Tensor, width: Tensor, u: Tensor
) -> Tensor:
    """(n, nodes): the log mass at each node of the grids x = centre + width sinh(u)."""
    grid, middle, total = centre + width * u.sinh(), u.shape[1] // 2, torch.empty_like(u)
    for group in groups:
        x = centre.T.repeat(u.shape[1], 1)
        x[:, group] = grid[group].T
        value, gradient = density(x)
        if len(group) > 1:  # the value is their sum, so each integrates its own gradient
            slope = gradient[:, group].T.double() * (width * u.cosh())[group]
            rises = (slope[:, 1:] + slope[:, :-1]) / 2 * u[group].diff()
            down = -rises[:, :middle].flip(1).cumsum(1).flip(1)
            value = torch.cat([down, 0 * u[group, :1], rises[:, middle:].cumsum(1)], 1)
        total[group] = (value + u[group].cosh().log()).nan_to_num(-1e30, -1e30, -1e30)
    return total.log_softmax(1)


def _quantiles(u: Tensor, log_density: Tensor, pieces: int) -> Tensor:
    """At the normal's probabilities of the knots, for a density that is log-linear between nodes."""
    slope = log_density.diff()
    slope = torch.where(slope.abs() < 1e-6, 1e-6, slope)
    masses = log_density[:, :-1].exp() * slope.expm1() / slope
    masses = masses / masses.sum(1, keepdim=True)
    below = masses.cumsum(1) - masses
    knots = torch.linspace(-_KNOT_SPAN, _KNOT_SPAN, pieces + 1, dtype=u.dtype, device=u.device)
    wanted = torch.special.ndtr(knots).repeat(len(u), 1)
    cell = (torch.searchsorted(below, wanted) - 1).clamp(min=0)
    part = ((wanted - below.gather(1, cell)) / masses.gather(1, cell)).clamp(0, 1)
    slope = slope.gather(1, cell)
    return u.gather(1, cell) + (part * slope.expm1()).log1p() / slope * u[:, :2].diff()
