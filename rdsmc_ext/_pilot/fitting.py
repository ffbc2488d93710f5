"""Fits a reference to what the scouts found: a mixture, through a transport if that helps."""

from __future__ import annotations

from dataclasses import replace

from .._references.interface import Reference
from .._references.mixture.fitting import first_mixture, refined
from .._references.transported import Transported
from .._runtime.run import Run
from .._thresholds import (
    ALWAYS_DENSE,
    GOOD_EFFICIENCY,
    STRONG_HUB,
    TRANSPORT_GAIN,
    TRUSTED_EFFICIENCY,
    WORKABLE_EFFICIENCY,
)
from .basins import Survey
from .exploration import survey_again
from .modes import for_every_mode
from .transports import Lead, best_transport


def fit_reference(run: Run, found: Survey, effort: float | None) -> tuple[Reference, Survey]:
    """The reference, and the survey in the coordinates of its transport."""
    run.begin("fitting")
    mixture, plain = first_mixture(run, found.parts, found.log_mass_bounds, effort)
    if plain.good or run.density.gradient_free or run.dim == 1:
        return refined(run, mixture, plain, effort)[0], found
    lead = Lead.of(run, found)
    hierarchy = lead.structure.effect > STRONG_HUB and lead.structure.sparse
    promising = hierarchy or run.dim > ALWAYS_DENSE or found.crowded
    best = best_transport(run, lead, effort) if promising else None
    if best is None or best.efficiency < GOOD_EFFICIENCY:
        mixture, plain = refined(run, mixture, plain, effort)
        if not promising and plain.efficiency < WORKABLE_EFFICIENCY:
            best = best_transport(run, lead, effort)
        if best is None or best.score < plain.log_weights.median() + TRANSPORT_GAIN:
            return mixture, found
    if (
        best.efficiency < TRUSTED_EFFICIENCY
        and not hierarchy
        and len(found.parts) + found.crowded > 1
    ):
        return mixture, found  # a rough map is wild at the basins that it was not fitted to
    transport, origins, x = for_every_mode(run, best, found, effort)
    inner = run.through(transport)
    again = survey_again(inner, origins, transport.inverse(x))
    base, plain = first_mixture(inner, again.parts, again.log_mass_bounds, effort)
    several = again.crowded or len(base.means) > len(origins)
    if several and plain.efficiency < WORKABLE_EFFICIENCY and not hierarchy:
        return mixture, found  # a fit to one of many modes only distorts the others
    if plain.efficiency < GOOD_EFFICIENCY:
        base = refined(inner, base, plain, effort)[0]
    rising = again.rising or (found.rising and not hierarchy)  # scouts do climb down a neck
    return Transported(transport, base), replace(again, transport=transport, rising=rising)
