"""Fits a transport to each mode, where a Gaussian would make annealing long or miss a neck."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from .._mcmc.chains import typical_drop
from .._references.glued import Glued
from .._references.laplace import fit_laplace
from .._references.marginal import fit_marginal
from .._references.mixture.fisher import fit_gaussians
from .._references.structure import conditional_widths, find_hubs, links
from .._references.transported import Composed, seen_through
from .._runtime.budget import few_enough, gradient_cap, gradient_cost
from .._runtime.run import Run
from .._target.transport import Transport
from .._thresholds import MAP_OVERHEAD, MOST_MAPS, NECK_DEPTH, NEGLIGIBLE_MASS, WEAK_LINK
from .modes import Modes

Tensor = torch.Tensor

_APART = 64  # the most groups that independent coordinates are scanned in
_TRAJECTORIES = 3000  # of the chains' length, that a run takes for each unit of misfit


@dataclass(frozen=True)
class Map:
    transport: Transport
    origins: Tensor  # (K, d): the points that it takes to the modes
    hubs: list[int]
    neck: bool = False  # whether it opens one that chains could not get down

    @property
    def smooth(self) -> bool:
        """Enough for chains to run through. A marginal map leaps over valleys."""
        return bool(self.hubs)

    def covers(self, x: Tensor) -> Tensor:
        squares = (self.transport.inverse(x)[:, None] - self.origins).square().sum(2)
        return squares.amin(1) < typical_drop(x.shape[1])

    def drawn(self, run: Run, each: int = 64) -> Tensor:
        """So many points near each origin."""
        y = self.origins.repeat_interleave(each, 0)
        return y + run.random.normal(*y.shape)


def map_that_repays(run: Run, anneal: bool, modes: Modes) -> Map | None:
    """Without `anneal`, the run will make no moves, so only a map can make up for a misfit."""
    if run.density.gradient_free or run.dim == 1 or (modes.misfit < 1 and modes.settled):
        return None
    order = modes.log_masses.argsort(descending=True).tolist()
    work = _TRAJECTORIES * modes.misfit * modes.moves.leapfrogs
    costly = work > MAP_OVERHEAD * gradient_cap(run, modes.gaussians.cost)
    first = _fitted(run, modes, order[0], [])
    if first is None or not (first.neck or costly or modes.crowded or not anneal):
        return None
    if first.smooth and not _misfit_through(run, first, modes.x[order[0]]) < modes.misfit:
        return None
    draws = [first.transport.forward(first.drawn(run))[0]]
    if not first.smooth:  # one map serves all the modes of a product of two-humped factors
        visited = modes.gaussians.log_terms(draws[0]).argmax(1).unique()
        if len(modes) > MOST_MAPS or len(visited) > len(modes) // 2:
            return first
    # Chains can hardly move a hub, so they cannot tell a mode from a funnel's neck or mouth. A fit
    # that starts there can, since it then covers a known mode too.
    maps, tried = [first], [first]
    for k in order[1:]:
        if modes.log_masses[k] < modes.least_log_z - NEGLIGIBLE_MASS / 2 or len(tried) == MOST_MAPS:
            break
        known = first.smooth and any(_mostly(each.covers(modes.x[k, :, -1])) for each in tried)
        if not known and (new := _fitted(run, modes, k, first.hubs)):
            tried.append(new)
            if not (first.smooth and any(_mostly(new.covers(x)) for x in draws)):
                drawn = new.transport.forward(new.drawn(run))[0]
                if drawn.float().isfinite().all():  # a fit far down a neck can overflow
                    maps.append(new)
                    draws.append(drawn)
    if len(maps) == 1 or not draws[0].isfinite().all():
        return first
    centres = torch.stack(draws).median(1, keepdim=True).values
    spreads = (torch.stack(draws) - centres).abs().median(1).values.sum(0)
    whole = Glued([each.transport for each in maps], centres[:, 0], 1 / spreads)
    return Map(whole, whole.origins, first.hubs)


def _mostly(covered: Tensor) -> bool:
    return bool(covered.double().mean() > 0.5)


def _fitted(run: Run, modes: Modes, k: int, hubs: list[int]) -> Map | None:
    """A marginal map for independent coordinates, a triangular one for a hierarchy, or none."""
    x, origin = modes.typical(k), run.zeros(1, run.dim)
    width = conditional_widths(run, x[0], modes.widths[k])
    if not hubs and links(run, x[0], width).max() < WEAK_LINK:
        # Among several modes, to move many coordinates at once would lead to another.
        apart, nodes = min(_APART, run.dim) if len(modes) > 1 else 1, few_enough(run, 1024, 4)
        groups = [list(range(first, run.dim, apart)) for first in range(apart)]
        marginal = fit_marginal(run.value_and_grad, x[0], width, groups, nodes)
        return Map(Composed([marginal]), origin, [])
    hubs = hubs or find_hubs(run, x, width)
    fit = fit_laplace(run, x, width, hubs) if hubs else None
    return fit and Map(fit[0], origin, hubs, fit[1] < NECK_DEPTH)


def _misfit_through(run: Run, found: Map, x: Tensor) -> float:
    """Of a Gaussian, to these draws (C, n, d) as the map sees them."""
    y = found.transport.inverse(x.flatten(0, 1))
    if not y.abs().max() < 1e6:
        return torch.inf
    gradient, ones = seen_through(run, found.transport, y)[1].view(x.shape), torch.ones_like(y[:1])
    fit = fit_gaussians(y.view(x.shape)[None], gradient[None], ones, False, gradient_cost(run), 64)
    return fit.misfit
