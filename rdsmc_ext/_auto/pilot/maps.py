"""Fits a transport to each mode, where a Gaussian would make annealing long or miss a neck."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from ... import _thresholds as limit
from ..._references.glued import Glued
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
from ..fits.structure import conditional_widths, find_hyperparameters, links
from .modes import Modes

Tensor = torch.Tensor

_DRAWS = 256  # that show where a map leads
_APART = 64  # the most groups that independent coordinates are scanned in
_TRAJECTORIES = 3000  # of the chains' length, that a run takes for each unit of Fisher divergence


@dataclass(frozen=True)
class Map:
    transport: Transport
    origins: Tensor  # (K, d): the points that it takes to the modes
    hyperparameters: list[int]
    needed: bool = False  # it opens a neck or a heavy tail that chains could not get through

    @property
    def smooth(self) -> bool:
        """Whether chains can run through it. A marginal map leaps over valleys, so they cannot."""
        return bool(self.hyperparameters)

    def covers(self, x: Tensor) -> Tensor:
        squares = (self.transport.inverse(x)[:, None] - self.origins).square().sum(2)
        return squares.amin(1) < typical_drop(x.shape[1])

    def standard_normals(self) -> Reference:
        """A reference with one standard normal through each mode's map, all of equal weight."""
        ones = torch.ones_like(self.origins)
        return through(self.transport, Mixture.of(self.origins, ones, ones[:, 0]))

    def near_origins(self, run: PilotRun, each: int) -> Tensor:
        y = self.origins.repeat_interleave(each, 0)
        return y + run.random.normal(*y.shape)

    def draws(self, run: PilotRun) -> Tensor:
        return self.transport.forward(self.near_origins(run, _DRAWS))[0]


FitMap = Callable[[Modes], Map | None]


def map_that_repays(run: PilotRun, anneal: bool, modes: Modes) -> Map | None:
    """Fits a map if that saves more than it costs. Without `anneal` the run makes no moves, so only
    a map can make up for a poor Gaussian.
    """
    if run.density.gradient_free or run.dim == 1 or (modes.fisher_divergence < 1 and modes.settled):
        return None
    order = modes.log_masses.argsort(descending=True).tolist()
    work = _TRAJECTORIES * modes.fisher_divergence * modes.moves.leapfrogs
    costly = work > limit.MAP_OVERHEAD * gradient_budget(run, modes.gaussians)
    first = _fit_map(run, modes, order[0], [], lambda _: False)
    if first is None or not (first.needed or costly or modes.too_many_modes or not anneal):
        return None
    if (
        first.smooth
        and not _divergence_through(run, first, modes.x[order[0]]) < modes.fisher_divergence
    ):
        return None
    if not first.smooth:  # one map serves all the modes of a product of two-humped factors
        visited = modes.gaussians.log_terms(first.draws(run)).argmax(1).unique()
        if len(modes) > limit.MOST_MAPS or len(visited) > len(modes) // 2:
            return first
    return _one_for_each_mode(run, modes, first, order[1 : limit.MOST_MAPS])


def _one_for_each_mode(run: PilotRun, modes: Modes, first: Map, others: list[int]) -> Map:
    """Adds a map for each other mode, unless it overlaps an earlier one. Chains can hardly move a
    hyperparameter, so those in one funnel's neck and mouth may have been taken for separate modes.
    """
    maps = [first]
    draws = [first.draws(run)]
    whole = first

    def known(x: Tensor) -> bool:
        return first.smooth and any(each.covers(x).double().mean() > 0.5 for each in maps)

    for k in others:
        if modes.log_masses[k] < modes.least_log_z - limit.NEGLIGIBLE_MASS / 2:
            break
        if known(modes.x[k, :, -1]) or not (
            new := _fit_map(run, modes, k, first.hyperparameters, known)
        ):
            continue
        x = torch.stack([*draws, new.draws(run)])
        glued = Glued.of([each.transport for each in (*maps, new)], x)
        # Each map keeps only the points nearest its own centre. Chains that run through the maps
        # would never see the mass that one of them has lost to another.
        strays = glued.nearest(x.flatten(0, 1)).view(len(x), -1).diff().any()
        if x.float().isfinite().all() and not (first.smooth and strays):
            maps = [*maps, new]
            draws = [*x]
            whole = Map(glued, glued.origins, first.hyperparameters)
    return whole


def _fit_map(
    run: PilotRun, modes: Modes, k: int, hyperparameters: list[int], known: Callable[[Tensor], bool]
) -> Map | None:
    """A marginal map for independent coordinates, a triangular one for a hierarchy, or none."""
    x = modes.typical(k)
    origin = run.zeros(1, run.dim)
    width = conditional_widths(run, x[0], modes.widths[k])
    if not hyperparameters and links(run, x[0], width).max() < limit.WEAK_LINK:
        # Among several modes, to move many coordinates at once would lead to another.
        apart = min(_APART, run.dim) if len(modes) > 1 else 1
        nodes = few_enough(run, 1024, 4)
        groups = [list(range(first, run.dim, apart)) for first in range(apart)]
        marginal = fit_marginal(run.kernels.value_and_grad, x[0], width, groups, nodes)
        # The map's slope is the local scale, which chains follow only within a factor of NECK_DEPTH.
        y = x.new_tensor([-1, 0, 1]).outer(1 + origin[0]) * math.sqrt(
            2 * limit.HYPERPARAMETER_RANGE
        )
        slopes = marginal.forward(y + 0.25)[0] - marginal.forward(y - 0.25)[0]
        heavy = bool((slopes[1] / slopes).min() < limit.NECK_DEPTH)
        return Map(Composed([marginal]), origin, [], heavy)
    hyperparameters = hyperparameters or find_hyperparameters(run, x, width)
    fit = fit_laplace(run, x, width, hyperparameters, known) if hyperparameters else None
    return fit and Map(fit[0], origin, hyperparameters, fit[1] < limit.NECK_DEPTH)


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
