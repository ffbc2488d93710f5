"""Fits a reference to what the scouts found."""

from __future__ import annotations

from .._references.interface import Reference
from .._references.mixture.fitting import fit_mixture
from .._runtime.run import Run
from .basins import Survey


def fit_reference(run: Run, found: Survey, effort: float | None) -> Reference:
    run.begin("fitting")
    return fit_mixture(run, found.parts, found.log_mass_bounds, effort)
