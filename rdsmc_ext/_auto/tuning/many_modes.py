"""Chooses the start where modes are too many to list, and whether paths can be pooled from there.

The pilot's reference is then one broad Gaussian, with a further component on each high peak.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._references.transported import base_of, through
from ..._runtime.run import Run
from ..._settings import TemperedSMC
from ..._thresholds import LARGEST_LEFT_OUT, NEGLIGIBLE_MASS
from ..findings import PilotRun
from ..pilot.annealing import Annealing, ChainDraws
from ..pilot.calibration import few_long_paths
from ..pilot.drawing import moves_under
from .temperatures import trial_run
from .tempering import with_moves

_PEAK_LEVELS = 64  # of the annealing that weighs a peak


def start_among_many_modes(
    run: PilotRun, annealing: Annealing, draws: ChainDraws, pool: bool
) -> Annealing:
    """Pooled paths from the broad Gaussian alone, or else the start for tempering.

    Tempering moves all its particles at every stage, so a costly target gets too few stages. In a fluid
    the chains have mixed, and can start reverse paths as in any single mode. A few long paths then do far
    better. Among hard cores they do not, since a path that starts with two overlapping never recovers.
    """
    if not (pool and annealing.fluid):
        return without_light_peaks(run, annealing)
    broad = _only(annealing, [0]).reference
    start = Annealing(broad, moves_under(run, broad, draws), draws.masses, pooled=True)
    if (paths := few_long_paths(run, start, draws)) is None:
        return without_light_peaks(run, annealing)
    paths = replace(paths, too_many_modes=True, fluid=True)
    with_peaks = without_light_peaks(run, annealing, paths.log_z)
    return with_peaks if len(base_of(with_peaks.reference).means) > 1 else paths


def without_light_peaks(run: Run, annealing: Annealing, log_z: float | None = None) -> Annealing:
    """Drops the components on the lightest single peaks, as long as they hold next to no mass together.

    Particles that start on a peak have hardly any way to go. At middling temperatures they would
    outweigh the others, and resampling would then leave none for the rest of the target.
    """
    base = base_of(annealing.reference)
    if len(base.means) == 1:
        return annealing
    if log_z is None:
        log_z = trial_run(run, with_moves(run, TemperedSMC(), _only(annealing, [0]))).draws.log_z
    peaks = torch.arange(1, len(base.means), device=run.device)
    proposal = annealing.reference.inner_proposal(peaks * len(base.radii))
    log_means = run.kernels.ais(proposal, replace(annealing, levels=_PEAK_LEVELS).path, 16).log_mean
    log_masses = log_means + base.log_weights.logsumexp(1)[peaks]
    # One that cannot be weighed stays.
    log_masses, order = log_masses.where(log_masses.isfinite(), math.inf).sort()
    # In a fluid, most peaks are only places that chains pass through.
    allowed = math.log(LARGEST_LEFT_OUT) if annealing.fluid else -NEGLIGIBLE_MASS
    dropped = log_masses.logcumsumexp(0) < log_z + allowed
    return _only(annealing, [0, *sorted(peaks[order[~dropped]].tolist())])


def _only(annealing: Annealing, components: list[int]) -> Annealing:
    base = base_of(annealing.reference)
    kept = base.only(torch.tensor(components, device=base.means.device))
    return replace(annealing, reference=through(annealing.reference.transport, kept))
