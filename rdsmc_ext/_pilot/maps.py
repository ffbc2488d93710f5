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
from .warmup import Modes

Tensor = torch.Tensor

_APART = 64  # the most groups that independent coordinates are scanned in
_VAIN_FITS = 4  # that come back to a known mode


@dataclass(frozen=True)
class Map:
    transport: Transport
    origins: Tensor  # (K, d): the points that it takes to the modes
    smooth: bool  # enough for chains to run through. A marginal map leaps over valleys


@dataclass(frozen=True)
class _Fit:
    transport: Composed
    x: Tensor  # draws through it
    hubs: list[int]
    neck: bool  # whether it opens one that chains could not get down

    @property
    def centre(self) -> Tensor:
        return self.x.median(0).values

    def covers(self, x: Tensor) -> bool:
        """Whether these points are mostly typical of it."""
        return bool(self.transport.inverse(x).square().sum(1).median() < typical_drop(x.shape[1]))


def map_that_repays(run: Run, modes: Modes, anneal: bool) -> Map | None:
    """Without `anneal`, the run will make no moves, so only a map can make up for a misfit."""
    assert modes.x is not None
    if (
        run.density.gradient_free
        or run.dim == 1
        or (modes.misfit < 1 and modes.settled and not modes.crowded)
    ):
        return None
    order = modes.log_masses.argsort(descending=True).tolist()
    # Annealing takes about so many of the chains' trajectories for each unit of misfit.
    work = 3000 * modes.misfit * modes.moves.leapfrogs / gradient_cap(run, modes.gaussians.cost)
    wanted = work > MAP_OVERHEAD or modes.crowded or not anneal
    if (first := _fitted(run, modes, order[0], None)) is None or not (wanted or first.neck):
        return None
    hubs = first.hubs
    if hubs and not _misfit_through(run, first.transport, modes.x[order[0]]) < modes.misfit:
        return None
    # Chains can hardly move a hub, so they cannot tell a mode from a funnel's neck or mouth. A fit
    # that starts there can, since it then covers a known mode too.
    maps, vain = [first], 0
    if not hubs and (modes.crowded or len(order) > MOST_MAPS or _spans(first, modes)):
        order = []  # they share the first, as in a product of two-humped factors
    for k in order[1:]:
        x = modes.x[k, :, -1]
        if (
            modes.log_masses[k] < modes.least_log_z - NEGLIGIBLE_MASS / 2
            or vain == _VAIN_FITS
            or len(maps) == MOST_MAPS
        ):
            break
        if hubs and any(known.covers(x) for known in maps):
            continue
        if (new := _fitted(run, modes, k, hubs)) is None or (
            hubs and any(new.covers(known.x) for known in maps)
        ):
            vain += 1
        else:
            maps.append(new)
    if len(maps) == 1:
        return Map(first.transport, run.zeros(1, run.dim), bool(hubs))
    spreads = torch.stack([(each.x - each.centre).abs().median(0).values for each in maps]).sum(0)
    whole = Glued(
        [each.transport for each in maps], torch.stack([each.centre for each in maps]), 1 / spreads
    )
    return Map(whole, whole.origins, bool(hubs))


def _fitted(run: Run, modes: Modes, k: int, hubs: list[int] | None) -> _Fit | None:
    """A triangular map for a hierarchy, a marginal one for independent coordinates, or none."""
    x, width = modes.of(k)
    width = conditional_widths(run, x[0], width)
    if links(run, x[0], width).max() < WEAK_LINK:
        # Among several modes, to move many coordinates at once would lead to another.
        apart = min(_APART, run.dim) if len(modes.masses) > 1 else 1
        groups = [list(range(first, run.dim, apart)) for first in range(apart)]
        marginal = fit_marginal(run.value_and_grad, x[0], width, groups, few_enough(run, 1024, 4))
        transport, depth, hubs = Composed([marginal]), 1.0, []
    elif (hubs := hubs or find_hubs(run, x, width)) and (fit := fit_laplace(run, x, width, hubs)):
        transport, depth = fit
    else:
        return None
    return _Fit(
        transport, transport.forward(run.random.normal(64, run.dim))[0], hubs, depth < NECK_DEPTH
    )


def _spans(fit: _Fit, modes: Modes) -> bool:
    """Whether its draws fall in most of the modes."""
    nearest = modes.gaussians.log_terms(fit.x).argmax(1)
    return len(nearest.unique()) > max(1, len(modes.masses) // 2)


def _misfit_through(run: Run, transport: Transport, x: Tensor) -> float:
    """Of a Gaussian, to these draws (C, n, d) as the transport sees them."""
    y = transport.inverse(x.flatten(0, 1))
    if not y.isfinite().all():
        return torch.inf
    both = (values.view(1, *x.shape) for values in (y, seen_through(run, transport, y)[1]))
    return fit_gaussians(*both, torch.ones_like(y[:1]), False, gradient_cost(run), 64).misfit  # type: ignore[call-arg, arg-type]
