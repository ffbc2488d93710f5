"""Chooses the reference: the chains' own Gaussians, unless the user or a trial prefers another."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..._gradient_free.fits.clusters import cluster, m_step
from ..._references.interface import Reference
from ..._references.mixture import Mixture
from ..._references.transported import base_of, through
from ..._thresholds import LARGEST_WITHOUT_GRADIENTS, WORKABLE_VARIANCE
from ..findings import PilotRun
from .annealing import Annealing, ChainDraws
from .calibration import Anneal, calibrate
from .drawing import moves_under
from .maps import Map

_MOSTLY_OUTSIDE = 0.25


def choose_annealing(
    run: PilotRun,
    own: Annealing,
    draws: ChainDraws,
    given: Reference | None,
    marginal: Map | None,
    anneal: Anneal,
) -> Annealing:
    listed = not own.too_many_modes
    never = anneal == "never"
    if own.too_many_modes and own.pooled:  # the default then tempers, and tunes that for itself
        anneal = "never"
    other = given or (_weigh_maps(run, marginal) if marginal else None)
    # Any other reference needs the modes' masses, which this trial gives.
    best = calibrate(run, own, draws, listed, "never" if other else anneal)
    draws = replace(draws, masses=best.masses)
    # No annealing brings back a path that starts outside the support.
    outside = best.inside < _MOSTLY_OUTSIDE
    if listed and not other and (outside or (never and best.variance > WORKABLE_VARIANCE)):
        other = _mixture_along_bends(run, draws)
    if other is not None:
        paths = anneal_from(run, other, draws, anneal if given else "never")
        # Among too many modes, a lower variance may only mean that fewer of them were reached.
        to_beat = max(WORKABLE_VARIANCE, best.variance) if listed and never else WORKABLE_VARIANCE
        if given or paths.variance < (to_beat / best.inside if outside else to_beat):
            best = paths
        elif anneal != "never":
            best = calibrate(run, own, draws, listed, anneal)
    return replace(best, too_many_modes=own.too_many_modes and best.variance > WORKABLE_VARIANCE)


def anneal_from(
    run: PilotRun, reference: Reference, draws: ChainDraws, anneal: Anneal
) -> Annealing:
    """Tunes the paths from a reference that is not the chains' own."""
    paths = Annealing(reference, moves_under(run, reference, draws), draws.masses)
    return calibrate(run, paths, draws, False, anneal)


def _weigh_maps(run: PilotRun, found: Map) -> Reference:
    """Gives each mode's map its mass, by importance sampling."""
    even = found.standard_normals()
    label = torch.arange(len(found.origins), device=run.device)
    masses = run.kernels.ais(even.inner_proposal(label), chains=256).log_mean.softmax(0)
    return through(found.transport, base_of(even).weighted(masses, True))


def _mixture_along_bends(run: PilotRun, draws: ChainDraws) -> Reference | None:
    """Many Gaussians that follow a curved or walled mode, where annealing cannot or will not."""
    if run.dim > LARGEST_WITHOUT_GRADIENTS:
        return None
    x, _, masses = draws.spread(4096)
    x = x[order := run.random.uniform(len(x)).argsort()]
    masses = masses[order]
    weights, means, covariances = m_step(x, cluster(run, x, masses, None)[0] * masses)
    return Mixture.of(means, covariances, weights).weighted(weights, True)
