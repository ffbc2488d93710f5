"""Any density of one variable as piecewise cubics, which compile and have gradients.

The table holds the log density of t = asinh((u - centre) / scale), where u is the free coordinate.
Pieces are halved until a cubic fits, so they crowd at jumps and kinks. Nearer to a bound than the
density can be evaluated, it goes on as the power law that it has become, which is a line in u.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..._messages import TargetError
from ..._target.identity import as_table
from ..transforms import Constrainer, HalfLine, Interval
from .laws import Law

if TYPE_CHECKING:
    from .scipy import Variable

Tensor = torch.Tensor
Array = np.ndarray

_NOTHING = -1e12  # a log density that counts as none
_TOLERANCE = 1e-3  # of the log density
_MISMATCH = 0.005  # of the total mass, or of that below a quartile
_MOST_HALVED = 1024  # pieces in one round. More are a sign of noise, and the heaviest go first
_NEAREST = 1e-150
_FURTHEST = 1e150  # distances from a bound, whose squares float64 still holds
_RESOLVED = 1e-9  # the least distance from a bound that is not zero, relative to that
_NODES = 0.5 - (0.5 - 1e-7) * np.cos(np.linspace(0, np.pi, 6))
_POWERS = np.vander(_NODES, 4)
_QUARTILES = np.array([0.25, 0.5, 0.75])
_CELLS = 16  # in each piece, for its mass and for draws


def _on_arrays(function: Callable[[Tensor], Tensor], x: Array) -> Array:
    return function(torch.tensor(x, dtype=torch.float64, device="cpu")).numpy()


def _trusted(variable: Variable, constrainer: Constrainer) -> tuple[Array, Array]:
    """The range of u in which the value tells its distance from a bound."""
    low, high = (np.nan_to_num(np.abs(end), posinf=0) for end in (variable.low, variable.high))
    if isinstance(constrainer, Interval):
        width = variable.high - variable.low
        near = (
            np.maximum(_NEAREST, _RESOLVED * end / width) for end in (low, np.maximum(high, width))
        )
        least, most = (np.log(np.minimum(distance, 1e-3)) for distance in near)
        return least, -most
    if isinstance(constrainer, HalfLine):
        return np.log(np.maximum(_NEAREST, _RESOLVED * (low + high))), np.log(np.array(_FURTHEST))
    return np.array(-np.inf), np.array(np.inf)


def _free_density(
    variable: Variable, constrainer: Constrainer, ends: tuple[Array, Array]
) -> Callable[[Array], Array]:
    def inside(u: Array) -> Array:
        value, log_jacobian = constrainer.constrain(
            torch.tensor(u, dtype=torch.float64, device="cpu")
        )
        return variable.logpdf(value.numpy()) + log_jacobian.numpy()

    if type(constrainer) is Constrainer:
        return inside
    least, most = (np.broadcast_to(end, variable.median.shape) for end in ends)
    edge = inside(np.stack([least, least + 2, most, most - 2]))
    below = (edge[0] - edge[1]) / 2
    above = (edge[2] - edge[3]) / 2

    def density(u: Array) -> Array:
        values = np.zeros(u.shape)
        within = ((u > least) & (u < most)).reshape(len(u), -1).any(1)
        if within.any():
            values[within] = inside(u[within].clip(least, most))
        values = np.where(u <= least, edge[0] + below * (least - u), values)
        return np.where(u >= most, edge[2] + above * (u - most), values)

    return density


def _fitted(density: Callable[[Array], Array], knots: Array) -> tuple[Array, Array]:
    """The knots after halving, and each piece's cubic (pieces, 4, elements), highest power first."""
    starts = knots[:-1]
    widths = np.diff(knots)
    done = []
    before = None
    while len(starts):
        values = density((starts[:, None] + widths[:, None] * _NODES).ravel())
        values = np.nan_to_num(values, nan=_NOTHING, posinf=_NOTHING).clip(min=_NOTHING)
        values = values.reshape(len(starts), len(_NODES), -1)
        cubics = np.linalg.pinv(_POWERS) @ values
        top = values.max(1)
        # Data can pull a posterior far into a tail, but hardly by ten thousand nats.
        allowed = _TOLERANCE + np.abs(top) * np.where(top > -1e4, 1e-6, 1e-2)
        errors = np.abs(_POWERS @ cubics - values).max(1)
        bad = errors > allowed
        error = errors.max(1)
        mass = widths * np.exp(top.clip(max=300)).max(1)
        halve = bad.any(1) & (widths > 1e-12) & ((widths > 1e-3) | (mass > 1e-9))
        if before is not None:  # halving cures a jump on one side, and noise on neither
            noisy = (bad.any(1) & (error > before / 4)).reshape(2, -1).all(0)
            halve &= ~np.tile(noisy, 2) | (mass > 1e-5)
        halve[np.argsort(-mass * halve, kind="stable")[_MOST_HALVED:]] = False
        flat = np.concatenate([0 * values[:, :3], values.min(1, keepdims=True)], 1)
        wild = bad & (np.ptp(values, axis=1) > 1)  # such a cubic could overshoot by any amount
        done.append((starts[~halve], np.where(wild[:, None], flat, cubics)[~halve]))
        widths = np.tile(widths[halve] / 2, 2)
        before = np.tile(error[halve], 2)
        starts = np.concatenate([starts[halve], starts[halve] + widths[: halve.sum()]])
    starts, cubics = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(starts)
    return np.append(starts[order], knots[-1]), cubics[order]


def _cumulative(knots: Array, cubics: Array) -> tuple[Array, Array]:
    """A finer grid, and the mass below each of its points (grid, elements)."""
    places = np.arange(_CELLS) / _CELLS
    widths = np.diff(knots)[:, None]
    gauss = places[:, None] + (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / _CELLS
    heights = np.exp((np.vander(gauss.ravel(), 4) @ cubics).clip(max=300))
    masses = heights.reshape(len(cubics), _CELLS, 2, -1).mean(2) * widths[..., None] / _CELLS
    masses = masses.reshape(-1, cubics.shape[2])
    grid = np.append((knots[:-1, None] + widths * places).ravel(), knots[-1])
    return grid, np.concatenate([0 * masses[:1], masses.cumsum(0)])


def tabulated(name: str, variable: Variable, constrainer: Constrainer) -> Law:
    """The law of the free coordinates of the standard variable, checked against its quartiles."""
    shape = variable.median.shape
    ends = _trusted(variable, constrainer)
    spread = (slice(None), *[None] * len(shape))
    with np.errstate(all="ignore"):
        quartiles = _on_arrays(constrainer.free, variable.ppf(_QUARTILES[spread]))
        known = (quartiles > ends[0]) & (quartiles < ends[1])
        low, centre, high = np.nan_to_num(quartiles.clip(*ends))
        scale = np.abs(high - low).clip(max=np.inf if type(constrainer) is Constrainer else 1)
        scale = np.where(scale > 0, scale, 1.0)
        free = _free_density(variable, constrainer, ends)

        def density(t: Array) -> Array:
            return free(centre + scale * np.sinh(t[spread])) + np.log(scale * np.cosh(t[spread]))

        def places(values: Array) -> Array:
            return np.arcsinh((_on_arrays(constrainer.free, values) - centre) / scale)

        knots = np.sinh(
            np.linspace(-1, 1, 25) * np.arcsinh(100 if type(constrainer) is Constrainer else 30)
        )
        extra = np.asarray(variable.jumps, float)[spread]
        for retry in (False, True):
            if retry:  # some of the mass fell between the nodes
                extra = variable.ppf(np.linspace(0, 1, 514)[1:-1][spread])
            more = places(extra).ravel()
            knots = np.unique(np.append(knots, more[np.abs(more) < knots[-1]]))
            edges, cubics = _fitted(density, knots)
            grid, below = _cumulative(edges, cubics)
            wanted = np.arcsinh((quartiles - centre) / scale).reshape(3, -1)
            found = np.array(
                [np.interp(t, grid, c) for t, c in zip(wanted.T, below.T, strict=True)]
            )
            gaps = np.abs(found - _QUARTILES[:: constrainer.sign])[known.reshape(3, -1).T]
            if (np.append(gaps, np.abs(below[-1] - 1)) < _MISMATCH).all():
                return _law(edges, cubics, grid, below, shape, variable.shape).moved(
                    as_table(centre), as_table(scale)
                )
    worst = below[-1][np.abs(np.nan_to_num(below[-1]) - 1).argmax()]
    raise TargetError(
        f"SciPy's density for the prior of {name!r} integrates to {worst:.3g} in float64, or does not "
        "agree with its quartiles, so the evidence would be wrong. Its mass may lie nearer to a bound "
        "or a pole than SciPy can evaluate it. Choose milder arguments, or sample a transform of it."
    )


def _law(
    edges: Array,
    cubics: Array,
    grid: Array,
    below: Array,
    shape: tuple[int, ...],
    whole: tuple[int, ...],
) -> Law:
    """The law of sinh(t). The table has the `shape` of the standard variable, and draws have the
    `whole` one.
    """
    pieces = 1 << (len(cubics) - 1).bit_length()  # so that most tables share a kernel
    edges = np.append(edges, edges[-1] + 1 + np.arange(pieces - len(cubics)))
    cubics = np.pad(cubics, ((0, pieces - len(cubics)), (0, 0), (0, 0)))
    cubics[edges[:-1] >= grid[-1], 3] = _NOTHING
    cubics, which = np.unique(cubics, axis=2, return_inverse=True)
    inner = as_table(edges[1:-1])
    starts = as_table(edges[:-1])
    widths = as_table(np.diff(edges))
    table = as_table(cubics.transpose(1, 2, 0).reshape(4, -1))
    first = torch.tensor(which, device="cpu").reshape(shape) * pieces
    reach = float(grid[-1])
    element = np.broadcast_to(np.arange(below.shape[1]).reshape(shape), whole)

    def log_prob(u: Tensor) -> Tensor:
        t = u.asinh()
        piece = torch.searchsorted(inner, t.detach().contiguous())
        start, width = (
            row.gather(0, piece.reshape(-1)).reshape(t.shape) for row in (starts, widths)
        )
        index = first + piece
        along = (t - start) / width
        a, b, c, d = (row.gather(0, index.reshape(-1)).reshape(index.shape) for row in table)
        value = ((a * along + b) * along + c) * along + d - u.hypot(torch.ones_like(u)).log()
        return value.where((t.abs() < reach) & (d > 0.99 * _NOTHING), -torch.inf)

    def draw(sample_shape: tuple[int, ...]) -> Tensor:
        uniform = torch.rand((*sample_shape, *whole), dtype=torch.float64, device="cpu")
        # Each element's distribution function is lifted above the one before, so one search does.
        stacked = (below / below[-1] + 2 * np.arange(below.shape[1])).T.ravel()
        tiled = torch.tensor(np.tile(grid, below.shape[1]), device="cpu")
        levels = torch.tensor(stacked, device="cpu")
        wanted = uniform + 2 * torch.tensor(element, device="cpu")
        cell = torch.searchsorted(levels, wanted, right=True).clamp(max=len(levels) - 1)
        along = (wanted - levels[cell - 1]) / (levels[cell] - levels[cell - 1])
        return (tiled[cell - 1] + along * (tiled[cell] - tiled[cell - 1])).sinh()

    return Law(log_prob, draw)
