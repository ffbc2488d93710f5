"""Measures what the verdict will hold a piloted run against: reverse paths, or another estimate."""

from __future__ import annotations

from dataclasses import replace

from .._diagnostics.cross_checks import CrossChecks
from .._runtime.budget import population
from .._settings import TemperedSMC
from .._smc.draws import ReversePaths
from .findings import PilotRun
from .pilot.pilot import PilotReport
from .tuning.interface import Tuned
from .tuning.temperatures import trial_run
from .tuning.tempering import with_moves


def cross_check(run: PilotRun, pilot: PilotReport, tuned: Tuned | None, N: int) -> CrossChecks:
    """For a run of the `tuned` method, or else for one that owes nothing to the pilot."""
    annealing = pilot.annealing
    draws = pilot.draws
    checks = CrossChecks(
        r_hat=draws.r_hat,
        drift=draws.drift,
        least_log_z=pilot.least_log_z,
        scale=run.findings.scale,
        smallest_peak=pilot.smallest_peak,
        refit=pilot.smallest_peak is None,
    )
    if annealing.too_many_modes:  # the chains say nothing of what the modes weigh
        other = trial_run(run, with_moves(run, TemperedSMC(), annealing)).draws
        return replace(checks, other_log_z=other.log_z, other_se=other.error, too_many_modes=True)
    if tuned is None:
        return replace(checks, other_log_z=annealing.log_z, other_se=annealing.error)

    modes = len(draws.masses)
    if annealing.pooled and 32 * modes <= N:  # every mode needs paths both ways
        x, chain, masses = draws.spread(N)
        log_weights, label = tuned.reverse(x, chain // draws.x.shape[1])
        paths = ReversePaths(x.to(run.density.dtype), log_weights, label, chain)
        checks = replace(checks, pooled=paths)
    else:
        few = population(run, 4 * annealing.path.evaluations, 128, 1024)
        x, _, masses = draws.spread(max(few, 8 * modes))
        log_weights, _ = tuned.reverse(x)
    return replace(
        checks, reverse_log_weights=log_weights, reverse_masses=masses, paths=N * tuned.paths
    )
