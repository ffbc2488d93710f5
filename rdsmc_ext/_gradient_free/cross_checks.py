"""What adaptive importance sampling has learnt apart from its last draws, to check them against."""

from __future__ import annotations

from dataclasses import replace

import torch

from .._diagnostics.cross_checks import CrossChecks, smallest_found
from .._references.partition import Partition
from .._smc.draws import Draws
from .._thresholds import PRECISE_ESTIMATE
from .._weights import normalised
from .basins import SHOWN
from .state import Adaptation
from .walk import Walk


def from_archive(state: Adaptation, finished: bool) -> CrossChecks:
    """Checks in which the points of earlier stages stand in for chains. Their estimate of log Z
    tends to be low.
    """
    archive = state.archive
    checks = CrossChecks(finished=finished, partition=Partition([state.proposal], [0.0]))
    if not len(archive.x):
        return checks
    if state.searched:
        checks = replace(checks, smallest_peak=smallest_found(archive.counts[0] * SHOWN))
    log_weights = archive.log_weights(1.0)
    back = archive.values - state.log_proposed(archive.x)
    checks = replace(checks, other_log_z=float(log_weights.logsumexp(0)), other_se=PRECISE_ESTIMATE)
    masses = normalised(log_weights)
    return replace(checks, reverse_log_weights=back, reverse_masses=masses, paths=len(state.x))


def with_chains(checks: CrossChecks, walk: Walk, forward: Draws, pool: bool) -> CrossChecks:
    """Where moves took over, their last draws replace the archive, which then only bounds log Z."""
    back = walk.log_weights.flatten()
    masses = torch.full_like(back, 1 / len(back))
    checks = replace(checks, reverse_log_weights=back, reverse_masses=masses)
    checks = replace(checks, r_hat=walk.r_hat, least_log_z=checks.other_log_z, other_log_z=None)
    if not pool:
        return checks
    # The forward draws alone run low, so only a higher estimate of theirs counts against the result.
    error = max(forward.error, PRECISE_ESTIMATE)
    return replace(checks, bridged=True, other_log_z=forward.log_z, other_se=error)
