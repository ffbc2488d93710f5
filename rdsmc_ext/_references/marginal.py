"""A transport that warps each coordinate by itself, for skewed, heavy or two-humped marginals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .._storage.trees import storable
from .._target.transport import Transport

Tensor = torch.Tensor

_KNOT_SPAN = 5.0  # the knots span this many standard deviations each way
_DEFENSIVE = 0.02  # of the mass in all, spread over wider tails (Hesterberg 1995)


@storable("Marginal")
@dataclass(frozen=True, eq=False)
class Marginal(Transport):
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
        """Returns y, and the forward map's log determinant there."""
        size, pieces = self.left.shape
        piece = (torch.searchsorted(self.left, x[:, :size].T.contiguous()).T - 1).clamp(min=0)
        left, gain, bend = self._pieces(piece)
        turn = ((x[:, :size] - left) / gain).log1p()
        length = 2 * _KNOT_SPAN / pieces
        y = torch.cat([(piece + turn / bend) * length - _KNOT_SPAN, x[:, size:]], 1)
        return y, (turn + (gain * bend / length).log()).sum(1)

    def _pieces(self, piece: Tensor) -> list[Tensor]:
        return [table.T.gather(0, piece) for table in (self.left, self.gain, self.bend)]


def from_grid(centre: Tensor, width: Tensor, u: Tensor, log_density: Tensor) -> Marginal:
    """The map to marginals with the log masses (n, nodes) at x = centre + width sinh(u), for u on
    even grids.
    """
    size = len(u)
    even = torch.linspace(0, 1, u.shape[1], dtype=u.dtype, device=u.device)
    wide = (-9 * (2 * even - 1) ** 2).log_softmax(0)
    log_density = log_density.logaddexp(math.log(_DEFENSIVE / size) + wide)
    pieces = 2 * min(256, max(32, (1 << 15) // size))
    return through_knots(centre + width * _quantiles(u, log_density, pieces).sinh(), width)


def through_knots(knots: Tensor, width: Tensor) -> Marginal:
    """The spline that takes evenly spaced points to these (n, K + 1)."""
    log_rise = knots.diff().clamp(min=1e-9 * width).log()
    pieces = knots.shape[1] - 1
    bend = torch.gradient(log_rise, dim=1)[0].clamp(-3, 3)
    steepest = 2 * (2 * _KNOT_SPAN / pieces)  # outward, so that the map covers the line
    bend[:, 0], bend[:, -1] = bend[:, 0].clamp(-steepest, -1e-3), bend[:, -1].clamp(1e-3, steepest)
    bend = torch.where(bend.abs() < 1e-3, 1e-3, bend)
    left = knots[:, :1] + log_rise.exp().cumsum(1) - log_rise.exp()
    return Marginal(left, log_rise.exp() / bend.expm1(), bend)


def _quantiles(u: Tensor, log_density: Tensor, pieces: int) -> Tensor:
    """The quantiles at the knots' normal probabilities, for a density that is log-linear between
    nodes.
    """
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
