"""A transport is fitted to one mode. This gives one to each of the others."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from .._mcmc.scouts import Scouts, typical_drop
from .._references.glued import Glued
from .._references.structure import conditional_widths
from .._references.triangular.fitting import fit_triangular
from .._references.triangular.model import Triangular
from .._runtime.budget import gradient_cap
from .._runtime.run import Run
from .._target.transport import Transport
from .._thresholds import (
    FITTED_RANGE,
    GOOD_EFFICIENCY,
    MOST_MAPS,
    NEGLIGIBLE_MASS,
    WORKABLE_EFFICIENCY,
)
from .basins import Survey
from .transports import Candidate, fit_transport, weighed

Tensor = torch.Tensor

_VAIN_FITS = 4  # that come back to a known mode


def for_every_mode(
    run: Run, best: Candidate, found: Survey, effort: float | None
) -> tuple[Transport, Tensor, Tensor]:
    """The transport, the points (K, d) that it takes to the modes, and the scouts' points."""
    hubs = best.lead.structure.hubs
    fits, x = (_by_hubs if hubs else _by_basins)(run, best, found, effort)
    if len(fits) == 1:
        return best.transport, run.zeros(1, run.dim), x
    metric, telling = run.zeros(run.dim), hubs or slice(None)
    metric[telling] = 1 / sum(_spread(fit) for fit in fits)[telling]  # type: ignore[index]
    glued = Glued([fit.transport for fit in fits], torch.stack([*map(_centre, fits)]), metric)
    return glued, glued.origins, x


def _centre(fit: Candidate) -> Tensor:
    return fit.x.median(0).values


def _spread(fit: Candidate) -> Tensor:
    return 1.5 * (fit.x - _centre(fit)).abs().median(0).values


def _fitted_at(
    run: Run, best: Candidate, point: Tensor, width: Tensor, effort: float | None
) -> Candidate | None:
    lead = replace(best.lead, x=point[None], width=conditional_widths(run, point, width))
    return fit_transport(run, lead, effort)


def _by_basins(
    run: Run, best: Candidate, found: Survey, effort: float | None
) -> tuple[list[Candidate], Tensor]:
    """Unless the basins are too many or too odd, in which case they share the one map."""
    fits, alone = [best], ([best], found.scouts.x)
    if found.crowded or best.efficiency < WORKABLE_EFFICIENCY:
        return alone

    def known(point: Tensor) -> bool:
        distances = (fit.transport.inverse(point[None]).square().sum() for fit in fits)
        return any(distance < typical_drop(run.dim) for distance in distances)

    for k in found.log_mass_bounds.argsort(descending=True).tolist():
        own, centre = found.scouts[found.basin == k], found.parts[k].mean
        if found.log_mass_bounds[k] < best.score - NEGLIGIBLE_MASS / 2 or known(centre):
            continue
        fit = _fitted_at(run, best, centre, own.width.median(0).values, effort)
        if fit is not None and known(_centre(fit)):
            continue
        if fit is None or fit.efficiency < WORKABLE_EFFICIENCY or len(fits) == MOST_MAPS:
            return alone
        fits.append(fit)
    return fits, found.scouts.x


def _by_hubs(
    run: Run, best: Candidate, found: Survey, effort: float | None
) -> tuple[list[Candidate], Tensor]:
    """Scouts can hardly move a hub, so they cannot tell a mode from a funnel's neck or mouth.

    A fit that starts at such a scout can. If it comes to a known mode, the scouts that lie that
    way from the mode were only stuck, and are dropped.
    """
    hubs, scouts, fits = best.lead.structure.hubs, found.scouts, [best]
    if best.efficiency < GOOD_EFFICIENCY and not best.lead.structure.sparse:
        return fits, scouts.x  # so rough a fit would take each part of one mode for another
    frames = [(_centre(best)[hubs], _spread(best)[hubs])]

    def offsets(values: Tensor) -> Tensor:
        return torch.stack([(values - centre) / spread for centre, spread in frames])

    def home(fit: Triangular) -> bool:
        return bool(offsets(fit.centre[: len(hubs)]).abs().amax(-1).min() < FITTED_RANGE / 2)

    def far() -> Tensor:
        return offsets(scouts.x[:, hubs]).abs().amax(-1).amin(0) > FITTED_RANGE

    untried, vain = _high(scouts, run.dim), 0
    while (untried := untried & far()).any() and vain < _VAIN_FITS and len(fits) < MOST_MAPS:
        row = scouts.log_mass.where(untried, -math.inf).argmax()
        point, allowance = scouts.x[row], gradient_cap(run, effort) / 8
        width = conditional_widths(run, point, scouts.width[row])
        end = fit_triangular(run, best.lead.structure, point, width, allowance, home)
        if not home(end) and weighed(run, end, 64)[1].median() > best.score - NEGLIGIBLE_MASS:
            centre = end.forward(run.zeros(1, run.dim))[0][0]
            if fit := _fitted_at(run, best, centre, width, effort):
                fits.append(fit)
                frames.append((_centre(fit)[hubs], _spread(fit)[hubs]))
                continue
        vain += 1
        ways = offsets(scouts.x[:, hubs])
        way = ways[offsets(end.centre[: len(hubs)]).norm(dim=1).argmin()]
        untried &= torch.cosine_similarity(way, way[row]) < 0.7
    # Those that no fit has spoken for stay, for the verdict to weigh.
    return fits, scouts.x[~far() | untried]


def _high(scouts: Scouts, dim: int) -> Tensor:
    return scouts.log_mass > scouts.log_mass.quantile(0.75) - typical_drop(dim)
