"""Laplace approximations whose Hessian is sparse, and the map that follows them.

The pattern takes one gradient for each coordinate, once. After that, coordinates with no neighbour in
common move together, so a Hessian takes a few gradients in any dimension (Curtis, Powell and Reid 1974).

A soft constraint on a sum, such as an intrinsic field has, links every pair of its terms. It adds a
constant matrix of rank one, which is kept apart. The map gets one stretch for it.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch.nn.functional import one_hot

from ..._references.linear import Stretch
from ..._references.sparse import Level, Sparse
from ..._references.transported import Composed
from ..._references.triangular import Block, Triangular
from ..._runtime.budget import few_enough
from ..._runtime.run import Run
from ..._target.transport import Transport
from ..._thresholds import WEAK_LINK
from .elimination import Elimination, Factor

Tensor = torch.Tensor

_NEIGHBOURS = 16  # the most that a coordinate may have, beside the shared ones
_MOST_SHARED = 8
_DENSE_ROW = 4 * (_NEIGHBOURS + _MOST_SHARED)  # entries
_LEAST_LINK = 0.005  # a partial correlation
_LEFT_OUT = 0.02  # the share of all squared links that the pattern may miss
_LINE_SEARCHES = 4
_AVERAGED = 32  # Hessians
_SAMPLED_ROWS = 64
_FEWEST_DENSE = 5  # of those. Fewer may be shared coordinates


@dataclass(frozen=True)
class _Pattern:
    free: Tensor  # (d,): false for the hyperparameters
    pairs: Tensor  # (n, 2): each link is read from the first's gradient, as the second moves
    colour: Tensor  # (d,): those of one colour move together
    signs: Tensor  # (d,): by which links that are left out mostly cancel
    elimination: Elimination
    constraint: Tensor  # (d,): minus the Hessian is the sparse matrix plus this times its transpose

    def factored(self, run: Run, points: Tensor, width: Tensor) -> tuple[Tensor, Factor]:
        """The diagonal and the factor of that sparse matrix, on average over these points."""
        nudges = width * self.signs / 2
        steps = one_hot(self.colour).T * nudges
        change = -(steps @ self.constraint).outer(self.constraint)
        for point in points:
            gradients = run.kernels.value_and_grad(torch.cat([point - steps, point + steps]))[1]
            below, above = gradients.double().chunk(2)
            change += (below - above) / (2 * len(points))
        diagonal = (change.gather(0, self.colour[None])[0] / nudges).abs().where(self.free, 1)
        reader, mover = self.pairs.T
        links = change[self.colour[mover], reader] / nudges[mover]
        return diagonal, self.elimination.factor(diagonal, links)

    def completed(self, parts: list[Transport]) -> Composed:
        """A map that whitens the sparse matrix, with a stretch for the constraint if there is one."""
        if not self.constraint.any():
            return Composed(parts)
        with torch.enable_grad():
            origin = torch.zeros_like(self.constraint, requires_grad=True)
            total = Composed(parts).forward(origin[None])[0][0] @ self.constraint
            (slope,) = torch.autograd.grad(total, origin)
        slope[: int((~self.free).sum())] = 0  # the hyperparameters come first, and pass through
        stiffening = 1 + slope.square().sum()
        return Composed([Stretch(slope / slope.norm(), stiffening.rsqrt()), *parts])


@dataclass(frozen=True)
class SparseLaplace:
    mean: Tensor
    width: Tensor  # of each coordinate, given all the others
    pattern: _Pattern
    factor: Factor | None = None
    log_mass: float = -math.inf

    @classmethod
    def at(cls, run: Run, point: Tensor, width: Tensor) -> SparseLaplace | None:
        """A start for Newton's method, or None if the Hessian is not sparse.

        Coordinates of zero width stay fixed.
        """
        pattern = _find_pattern(run, point, width)
        return None if pattern is None else cls(point, width, pattern)

    @property
    def log_scales(self) -> Tensor:
        """Each coordinate's, given its parents."""
        assert self.factor is not None
        return -self.factor.pivots.log() / 2

    def newton(self, run: Run) -> SparseLaplace | None:
        """A step toward the conditional mode."""
        pattern = self.pattern
        constraint = pattern.constraint
        diagonal, factor = pattern.factored(run, self.mean[None], self.width)
        # By the formulae of Sherman and Morrison, and for the determinant of an update.
        response = pattern.elimination.solve(factor, constraint)
        stiffening = 1 + constraint @ response
        if not (log_volume := -(factor.pivots.log().sum() + stiffening.log()) / 2).isfinite():
            return None
        mean = self.mean
        gradient = run.kernels.value_and_grad(mean[None])[1][0]
        lengths = mean.new_tensor([0, 1, 0.5, 0.15])[:, None]
        for _ in range(_LINE_SEARCHES):
            direction = pattern.elimination.solve(factor, gradient.double().where(pattern.free, 0))
            direction -= response * (constraint @ direction / stiffening)
            trials = mean + lengths * direction
            values, slopes = run.kernels.value_and_grad(trials)
            best, row = values.max(0)
            mean = trials[row]
            gradient = slopes[row]
        if not math.isfinite(log_mass := float(best + log_volume)):
            return None
        width = diagonal.rsqrt().where(pattern.free, 0)
        return replace(self, mean=mean, width=width, factor=factor, log_mass=log_mass)


def _whole_rows(run: Run, point: Tensor, width: Tensor, rows: Tensor) -> Tensor:
    """Those rows of minus the Hessian, in units of the widths."""
    steps = one_hot(rows, run.dim) * width / 4
    below, above = run.kernels.value_and_grad(torch.cat([point - steps, point + steps]))[1].chunk(2)
    return (2 * (below - above) * width).nan_to_num(0, 0, 0)


def _soft_constraint(run: Run, point: Tensor, width: Tensor) -> Tensor:
    """In units of the widths, the u for which most entries of minus the Hessian are those of u u'.

    It is zero unless some rows are dense. Any one row has neighbours too, so a median is taken.
    """
    rows = (run.random.uniform(run.dim) * (width > 0)).topk(min(_SAMPLED_ROWS, run.dim)).indices
    hessian = _whole_rows(run, point, width, rows)
    dense = (hessian.abs() > WEAK_LINK).sum(1) > _DENSE_ROW
    if dense.sum() < _FEWEST_DENSE:
        return 0 * width
    rows, hessian = rows[dense], hessian[dense]
    # The rows are multiples of each other. Their own columns then fix the common factor.
    entries = hessian.abs().median(0).values > WEAK_LINK
    multiples = (hessian / hessian[0])[:, entries].nanmedian(1).values
    u = (hessian / multiples[:, None]).nanmedian(0).values
    return (u * (multiples / u[rows]).nanmedian().sqrt()).nan_to_num(0, 0, 0)


def _find_pattern(run: Run, point: Tensor, width: Tensor) -> _Pattern | None:
    constraint = _soft_constraint(run, point, width)

    def sparse_rows(rows: Tensor) -> Tensor:
        return _whole_rows(run, point, width, rows) - constraint[rows].outer(constraint)

    free = width > 0
    everything = torch.arange(run.dim, device=run.device)
    sampled = sparse_rows(everything[free][:: -(-run.dim // _SAMPLED_ROWS)])
    if (sampled.abs() > _LEAST_LINK).sum(1).median() > _DENSE_ROW:
        return None
    parts = []
    for rows in everything.split(few_enough(run, run.dim, 2)):
        hessian = sparse_rows(rows)
        diagonal = hessian.gather(1, rows[:, None])[:, 0].abs()
        hessian.scatter_(1, rows[:, None], 0)
        strongest = hessian.abs().topk(_NEIGHBOURS + _MOST_SHARED).indices
        counts = (hessian.abs() > WEAK_LINK).sum(1)
        parts.append(
            (diagonal, strongest, hessian.gather(1, strongest), counts, hessian.square().sum(1))
        )
    diagonal, strongest, values, counts, squares = map(torch.cat, zip(*parts, strict=True))
    most = counts.topk(_MOST_SHARED)
    shared = most.indices[most.values > 3 * counts.median() + 2 * _NEIGHBOURS]
    own = free.index_fill(0, shared, False)

    # A link among the rest counts if both of its ends list it.
    kept = (values.abs() > _LEAST_LINK) & own[:, None] & own[strongest]
    kept &= (strongest[strongest] == everything[:, None, None]).any(2)
    of_shared = sparse_rows(shared)
    missed = squares[own].sum() - values[kept].square().sum() - of_shared[:, own].square().sum()
    if not missed < _LEFT_OUT * squares[own].sum():
        return None
    kept &= strongest > everything[:, None]
    near = torch.stack([everything[:, None].expand_as(kept)[kept], strongest[kept]], 1)
    colour = _colours(near.tolist(), run.dim, shared.tolist())
    reads = free & (own | (everything < shared[:, None]))
    row, reader = reads.nonzero().T
    pairs = torch.cat([near, torch.stack([reader, shared[row]], 1)])
    scales = diagonal.clamp(min=1e-30).rsqrt()
    links = torch.cat([values[kept], of_shared[reads]]) * scales[pairs].prod(1)
    elimination = Elimination.of(pairs, links, shared.tolist(), run.dim)
    signs = run.random.normal(run.dim).sign()
    constraint = (constraint / width).where(free, 0)
    return _Pattern(free, pairs, everything.new_tensor(colour), signs, elimination, constraint)


def _colours(pairs: list[list[int]], dim: int, shared: list[int]) -> list[int]:
    """No two coordinates of one colour are within two links. Each shared one has its own."""
    neighbours: list[list[int]] = [[node] for node in range(dim)]
    for one, other in pairs:
        neighbours[one].append(other)
        neighbours[other].append(one)
    colour = [-1] * dim
    for number, node in enumerate(shared):
        colour[node] = number
    for node in range(dim):
        if colour[node] < 0:
            taken = {colour[far] for near in neighbours[node] for far in neighbours[near]}
            colour[node] = next(k for k in itertools.count(len(shared)) if k not in taken)
    return colour


def fit_sparse(points: list[SparseLaplace], hyperparameters: list[int]) -> Sparse:
    """Regresses the parents' weights on the hyperparameters. The first point is the central one."""
    base = points[0]
    levels = base.pattern.elimination.levels[::-1]
    roots = base.pattern.free.clone()
    for level in levels:
        roots[level.own] = False
    first = [base.pattern.pairs.new_tensor(hyperparameters), roots.nonzero()[:, 0]]
    order = torch.cat([*first, *(level.own for level in levels)])
    means = torch.stack([point.mean for point in points])
    low, high = means[:, hyperparameters].aminmax(dim=0)
    fit = Sparse(order, base.mean[order], (high - low) / 7, [])
    features = fit.features((means[:, order] - fit.centre).T).T
    ridge = 1e-6 * torch.eye(features.shape[1], dtype=features.dtype, device=features.device)
    solver = torch.linalg.solve(features.T @ features + ridge, features.T)
    factors = [point.factor.weights[::-1] for point in points if point.factor]
    for level, weights in zip(levels, zip(*factors, strict=True), strict=True):
        fitted = solver @ torch.stack(weights).flatten(1)
        fitted = fitted.T.reshape(*level.parents.shape, -1).contiguous()
        fit.levels.append(Level(order.argsort()[level.parents], fitted))
    return fit


def fit_sparse_gaussian(run: Run, x: Tensor, width: Tensor) -> Composed | None:
    """A linear map for one mode's draws, from the mean of their Hessians. None if that is not sparse.

    It does not follow the hyperparameters. But thousands of latent values often pin those, and it then
    fits about as well, for a fraction of the work.
    """
    if (pattern := _find_pattern(run, x[0], width)) is None:
        return None
    factor = pattern.factored(run, x[:: -(-len(x) // _AVERAGED)], width)[1]
    if not factor.pivots.log().isfinite().all():
        return None
    mean = x.mean(0)
    top = SparseLaplace(mean, width, pattern, factor)
    block = Block(0, mean[:, None], run.zeros(run.dim, 1), top.log_scales[:, None])
    order = torch.arange(run.dim, device=run.device)
    scaling = Triangular(order, 0, mean, width, [block])
    return pattern.completed([scaling, fit_sparse([top], [])])
