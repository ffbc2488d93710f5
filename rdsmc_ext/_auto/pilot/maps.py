"""Fits a transport to a mode, where a Gaussian would make annealing long or miss a neck."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from ... import _thresholds as limit
from ..._references.interface import Reference
from ..._references.mixture import Mixture
from ..._references.transported import Composed, through
from ..._runtime.budget import few_enough, gradient_budget, gradient_cost
from ..._target.transport import Transport
from ..._thresholds import typical_drop
from ..findings import PilotRun
from ..fits.fisher import fit_gaussians
from ..fits.laplace import fit_laplace
from ..fits.marginal import fit_marginal
from ..fits.sparse import SparseLaplace, fit_sparse_gaussian
from ..fits.structure import conditional_widths, find_hyperparameters, links
from .modes import Modes

Tensor = torch.Tensor

_DRAWS = 256  # that show where a map leads
_LEFT_OVER = 0.25  # of the Fisher divergence
_APART = 64  # the most groups that independent coordinates are scanned in
# What a sparse map adds to a gradient's instructions, for each coordinate.
_LINEAR_COST = 100
_FOLLOWING_COST = 500
_TRAJECTORIES = 3000  # of the chains' length, that a run takes for each unit of Fisher divergence


@dataclass(frozen=True)
class Map:
    transport: Transport
    origins: Tensor  # (K, d): the points that it takes to the modes
    hyperparameters: list[int]
    serves_all: bool = False  # it leads to all the modes, as for a product of two-humped factors
    needed: bool = False  # it opens a neck or a heavy tail that chains could not get through
    top: SparseLaplace | None = None  # as in `LaplaceMap`

    @property
    def smooth(self) -> bool:
        """Whether chains can run through it. A marginal map leaps over valleys, so they cannot."""
        return "marginal" not in self.transport.kinds()

    def covers(self, x: Tensor) -> Tensor:
        squares = (self.transport.inverse(x)[:, None] - self.origins).square().sum(2)
        return squares.amin(1) < typical_drop(x.shape[1])

    def serves(self, modes: Modes) -> Tensor:
        """(K,): which of these modes, in its coordinates, it was made for. If none, then all are.

        Another funnel's mouth can lie at the origin too, but it has another width there, and its neck
        stays closed. So the measure is the Kullback-Leibler divergence from a standard normal. For a
        part of the map's own mode, that grows only by the log of the part's share.
        """
        fits = modes.gaussians
        squares = torch.cdist(fits.means, self.origins).square().amin(1)
        near = squares < typical_drop(fits.means.shape[1])
        if modes.too_many_modes or not near.any():
            return torch.ones_like(near)
        variances = modes.x.flatten(1, 2).var(1).sum(1)
        divergences = (squares + variances) / 2 + (fits.log_constants - fits.log_weights)[:, 0]
        return near & ~(divergences > divergences[near].min() + limit.NEGLIGIBLE_MASS)

    def standard_normals(self) -> Reference:
        """A reference with one standard normal through each mode's map, all of equal weight."""
        ones = torch.ones_like(self.origins)
        return through(self.transport, Mixture.of(self.origins, ones, ones[:, 0]))

    def near_origins(self, run: PilotRun, each: int) -> Tensor:
        y = self.origins.repeat_interleave(each, 0)
        return y + run.random.normal(*y.shape)

    def draws(self, run: PilotRun) -> Tensor:
        return self.transport.forward(self.near_origins(run, _DRAWS))[0]


# For the heaviest of some modes, given whether any others are known.
FitMap = Callable[[Modes, bool], Map | None]


def map_that_repays(run: PilotRun, anneal: bool, modes: Modes, others_known: bool) -> Map | None:
    """Fits a map to the heaviest mode, if that saves more than it costs.

    Without `anneal` the run makes no moves, so only a map can make up for a poor Gaussian.
    """
    k = int(modes.log_masses.argmax())
    divergence = float(modes.divergences[k])
    gaussian = divergence < limit.NEARLY_GAUSSIAN and (modes.settled or len(modes) > 1)
    if run.density.gradient_free or run.dim == 1 or gaussian:
        return None
    work = _TRAJECTORIES * divergence * modes.moves.leapfrogs
    costly = work > limit.MAP_OVERHEAD * gradient_budget(run, modes.gaussians)
    if not others_known and (kept := _earlier_map(run, modes.x[k], divergence)):
        return kept
    found = _fit_map(run, modes, k, others_known or len(modes) > 1)
    if not ((found and found.needed) or costly or modes.too_many_modes or not anneal):
        return None
    if found is None or found.smooth:
        return _best_smooth_map(run, modes, k, found)
    if found.covers(modes.x[k, :, -1]).double().mean() < 0.5:  # as where the gradient is NaN
        return None
    covered = int(found.covers(modes.x[:, 0, -1]).sum())
    return replace(found, serves_all=covered > max(1, len(modes) // 2))


def _best_smooth_map(run: PilotRun, modes: Modes, k: int, following: Map | None) -> Map | None:
    """The map that follows the hyperparameters, or a linear sparse one if annealing costs less there."""
    x = modes.x[k]
    divergence = float(modes.divergences[k])
    best = None
    cost = gradient_cost(run) + modes.gaussians.cost
    if following and (theirs := _divergence_through(run, following, x)) < divergence:
        best = following
        divergence = theirs
        cost = gradient_cost(run) + _FOLLOWING_COST * run.dim
    # Draws that have not spread over the hyperparameters would not show what a linear map misses.
    spread_out = bool(modes.r_hats[k] < limit.SPLIT_R_HAT) and not modes.too_many_modes
    replaceable = best is None or (best.top is not None and not best.needed)
    if run.dim <= limit.ALWAYS_DENSE or not (spread_out and replaceable):
        return best
    draws = modes.typical(k)
    transport = fit_sparse_gaussian(run, draws, conditional_widths(run, draws[0], modes.widths[k]))
    if transport is None:
        return best
    linear = Map(transport, run.zeros(1, run.dim), [])
    work = _divergence_through(run, linear, x) * (gradient_cost(run) + _LINEAR_COST * run.dim)
    return linear if work < divergence * cost else best


def _earlier_map(run: PilotRun, x: Tensor, divergence: float) -> Map | None:
    """That of the attempt before, if it leaves little for a new one to gain at these draws.

    A sparse map is quickly fitted again, and needs its Laplace approximation beside it.
    """
    earlier = run.findings.earlier_fit
    transport = earlier and earlier.transport
    if not transport or not transport.scale_coordinates() or "sparse" in transport.kinds():
        return None
    found = Map(transport, run.zeros(1, run.dim), transport.scale_coordinates())
    return found if _divergence_through(run, found, x) < _LEFT_OVER * divergence else None


def _fit_map(run: PilotRun, modes: Modes, k: int, several: bool) -> Map | None:
    """A marginal map for independent coordinates, a triangular one for a hierarchy, or none."""
    x = modes.typical(k)
    origin = run.zeros(1, run.dim)
    width = conditional_widths(run, x[0], modes.widths[k])
    if links(run, x[0], width).max() < limit.WEAK_LINK:
        # Among several modes, to move many coordinates at once would lead to another.
        apart = min(_APART, run.dim) if several else 1
        nodes = few_enough(run, 1024, 4)
        groups = [list(range(first, run.dim, apart)) for first in range(apart)]
        marginal = fit_marginal(run.kernels.value_and_grad, x[0], width, groups, nodes)
        # The map's slope is the local scale, which chains follow only within a factor of NECK_DEPTH.
        y = x.new_tensor([-1, 0, 1]).outer(1 + origin[0]) * math.sqrt(
            2 * limit.HYPERPARAMETER_RANGE
        )
        slopes = marginal.forward(y + 0.25)[0] - marginal.forward(y - 0.25)[0]
        heavy = bool((slopes[1] / slopes).min() < limit.NECK_DEPTH)
        return Map(Composed([marginal]), origin, [], needed=heavy)
    hyperparameters = find_hyperparameters(run, x, width)
    fit = fit_laplace(run, x, width, hyperparameters) if hyperparameters else None
    if fit is None:
        return None
    hyperparameters = fit.transport.scale_coordinates()  # the fit may have found more
    return Map(
        fit.transport, origin, hyperparameters, needed=fit.depth < limit.NECK_DEPTH, top=fit.top
    )


def _divergence_through(run: PilotRun, found: Map, x: Tensor) -> float:
    """The Fisher divergence of the best Gaussian from these draws (C, n, d), in the map's
    coordinates.
    """
    y = found.transport.inverse(x.flatten(0, 1))
    if not y.abs().max() < 1e6:
        return torch.inf
    with torch.enable_grad():  # the map is not compiled yet, so torch applies the chain rule
        image, log_det = found.transport.forward(leaf := y.detach().requires_grad_())
        slopes = run.kernels.value_and_grad(image.detach())[1].double()
        (gradient,) = torch.autograd.grad((image * slopes).sum() + log_det.sum(), leaf)
    y, gradient, ones = y.view(1, *x.shape), gradient.view(1, *x.shape), torch.ones_like(y[:1])
    fit = fit_gaussians(y, gradient, ones, False, gradient_cost(run), 64)
    return fit.fisher_divergence
