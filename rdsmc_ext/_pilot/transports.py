"""Fits each kind of transport that suits a target's structure."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from .._references.marginal import fit_marginal
from .._references.structure import Structure, conditional_widths, find_structure
from .._references.transported import Composed, seen_through
from .._references.triangular.fitting import extended, fit_triangular
from .._runtime.budget import few_enough, gradient_cap
from .._runtime.run import Run
from .._target.transport import Transport
from .._thresholds import GOOD_EFFICIENCY, VALLEY, WORKABLE_EFFICIENCY
from .._weights import ess
from .basins import Survey

Tensor = torch.Tensor

_MOST_SCANS = 4  # groups of coordinates. With more, they interact too much for marginals to do
_APART = 64  # the most groups that independent coordinates are scanned in
_HUB_SCAN = 3.2  # a hub's marginal is scanned to sinh of this many deviations
_EXTENSIONS = 2
_EASY_RANGE = (
    3.5  # deviations. A hub whose marginal reaches further has a tail that needs its own fit
)


@dataclass(frozen=True)
class Lead:
    """Points where the mass is, best first, and what they show of the target."""

    x: Tensor
    width: Tensor  # at the first
    structure: Structure
    several: bool = False  # whether there are other modes, though not a crowd of them
    crowded: bool = False

    @classmethod
    def of(cls, run: Run, found: Survey) -> Lead:
        scouts = found.scouts[found.scouts.log_mass.topk(max(2, len(found.scouts) // 2)).indices]
        width = conditional_widths(run, scouts.x[0], scouts.width[0])
        structure = find_structure(run, scouts.x, width, False)
        return cls(scouts.x, width, structure, len(found.parts) > 1, found.crowded)


@dataclass(frozen=True)
class Candidate:
    transport: Composed
    lead: Lead
    x: Tensor  # draws through it, likeliest first
    efficiency: float  # of importance sampling through it
    score: float  # the median log weight, which is higher for a closer fit


def _marginal(run: Run, lead: Lead, effort: float | None) -> Composed | None:
    structure = lead.structure
    if structure.hubs or structure.shared or structure.core or len(structure.levels) > _MOST_SCANS:
        return None
    linked = any(any(level.values()) for level in structure.levels)
    points = lead.x[:: -(-len(lead.x) // (8 if linked else 1))]
    groups, nodes = [list(level) for level in structure.levels], few_enough(run, 1024, 4)
    if lead.several and not linked:  # to move many coordinates at once would lead to another mode
        groups = [own[k::_APART] for own in groups for k in range(min(_APART, len(own)))]
    return Composed([fit_marginal(run.value_and_grad, points, lead.width, groups, nodes)])


def _triangular(run: Run, lead: Lead, effort: float | None) -> Composed:
    fit = fit_triangular(run, lead.structure, lead.x[0], lead.width, gradient_cap(run, effort) / 2)
    if not fit.hubs:
        return Composed([fit])
    points, groups = run.random.normal(8, run.dim), [[hub] for hub in range(fit.hubs)]
    for round_ in range(_EXTENSIONS + 1):
        density, unit = functools.partial(seen_through, run, fit), points.new_ones(run.dim)
        warp = fit_marginal(density, points, unit, groups, 40, _HUB_SCAN + round_ / 2, VALLEY)
        tails = warp.forward(points.new_tensor([[-3.0], [3.0]]).expand(2, run.dim))[0][
            :, : fit.hubs
        ]
        if (
            tails.abs().max() < _EASY_RANGE * 2**round_
            or round_ == _EXTENSIONS
            or not lead.structure.sparse
        ):
            break
        fit = extended(run, fit, 1.7 * tails)
    return Composed([warp, fit])


# From the cheapest to fit. Each gives None for a structure that it does not suit.
_KINDS: list[Callable[[Run, Lead, float | None], Composed | None]] = [_marginal, _triangular]


def best_transport(run: Run, lead: Lead, effort: float | None) -> Candidate | None:
    """If it is poor, its draws may yet show the structure better than the scouts did."""
    first = fit_transport(run, lead, effort)
    if first is None or first.efficiency > WORKABLE_EFFICIENCY or not lead.structure.hubs:
        return first
    if lead.crowded and not lead.structure.sparse:  # no one map would do for them all
        return first
    width = conditional_widths(run, first.x[0], lead.width)
    second = fit_transport(
        run, Lead(first.x, width, find_structure(run, first.x, width, True)), effort
    )
    return second if second and second.score > first.score else first


def fit_transport(run: Run, lead: Lead, effort: float | None) -> Candidate | None:
    candidates = []
    for fit in _KINDS:
        if (transport := fit(run, lead, effort)) is None:
            continue
        x, log_weights = weighed(run, transport, few_enough(run, 2048, 2))
        if math.isfinite(score := float(log_weights.median())):
            best = x[log_weights.topk(len(x) // 2).indices]
            candidates.append(
                Candidate(transport, lead, best, float(ess(log_weights)) / len(x), score)
            )
            if candidates[-1].efficiency > GOOD_EFFICIENCY:
                break
    return max(candidates, key=lambda candidate: candidate.score, default=None)


def weighed(run: Run, transport: Transport, count: int) -> tuple[Tensor, Tensor]:
    """Draws through a transport, and their log weights."""
    y = run.random.normal(count, run.dim)
    x, log_det = transport.forward(y)
    log_density = -(y.square().sum(1) + run.dim * math.log(2 * math.pi)) / 2 - log_det
    return x, (run.values(x) - log_density).nan_to_num(-math.inf, -math.inf, -math.inf)
