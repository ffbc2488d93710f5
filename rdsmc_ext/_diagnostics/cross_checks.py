"""What is learnt apart from the final run, to check it against. None means not measured."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch

from .._methods.importance.basins import SHOWN
from .._methods.importance.chains import Walk
from .._methods.importance.state import Adaptation
from .._methods.interface import Draws, Tuned
from .._methods.pooling import ReversePaths
from .._methods.tempering.sampler import with_moves
from .._methods.tempering.schedule import pilot_run
from .._pilot.pilot import Pilot
from .._pilot.search import smallest_found
from .._references.trials import unreached
from .._runtime.budget import population
from .._runtime.run import Run
from .._settings import TemperedSMC
from .._storage.trees import storable
from .._thresholds import PRECISE_ESTIMATE
from .._weights import normalised

Tensor = torch.Tensor


@storable
@dataclass(frozen=True)
class CrossChecks:
    # For draws that the final run never saw: the log weight of a path that ends there, and how
    # much of the mass each stands for.
    reverse_log_weights: Tensor | None = None
    reverse_masses: Tensor | None = None
    paths: int = 0  # that the run draws forward
    pooled: ReversePaths | None = None  # the same reverse paths, where the estimate takes them in
    r_hat: float | None = None
    drift: float | None = None
    other_log_z: float | None = None  # an estimate by another method
    other_se: float = 0.0
    least_log_z: float | None = None  # from the mass around the highest point seen, or in any mode
    crowded: bool = False  # there are more modes than a reference can hold
    scale: float = 1.0  # the size of the points that the user vouched for
    smallest_peak: float | None = None  # as a share of the prior, or of the mass found
    finished: bool = True  # the pilot came to its end before the calls did
    pilot_failed: bool = False
    refit: bool = False  # the pilot began from an earlier result, and searched no further
    bridged: bool = False  # the draws already hold those of chains

    @property
    def two_way(self) -> bool:
        return self.bridged or self.pooled is not None

    @functools.cached_property
    def reverse(self) -> np.ndarray | None:
        """The reverse paths' log weights and masses, on the host."""
        if self.reverse_log_weights is None or self.reverse_masses is None:
            return None
        return torch.stack([self.reverse_log_weights, self.reverse_masses]).cpu().numpy()

    def unreached(self, log_z: float, batches: int = 1) -> float:
        if self.reverse is None:
            return 0.0
        return unreached(self.reverse[0] - log_z, self.reverse[1], self.paths * batches)


def cross_check(run: Run, pilot: Pilot, tuned: Tuned | None, count: int) -> CrossChecks:
    """For a run of the `tuned` method, or else of one that owes nothing to the pilot."""
    annealing, draws = pilot.annealing, pilot.draws
    checks = CrossChecks(r_hat=draws.r_hat, drift=draws.drift, least_log_z=pilot.least_log_z)
    checks = replace(checks, scale=run.scale, smallest_peak=pilot.smallest_peak)
    checks = replace(checks, refit=pilot.smallest_peak is None)
    if annealing.crowded:  # the chains say nothing of what the modes weigh
        other = pilot_run(run, with_moves(run, TemperedSMC(), annealing)).draws
        return replace(checks, other_log_z=other.log_z, other_se=other.error, crowded=True)
    if tuned is None:
        return replace(checks, other_log_z=annealing.log_z, other_se=annealing.error)
    pool = annealing.pooled and count >= 32 * len(draws.masses)  # every mode needs paths both ways
    few = population(run, 4 * annealing.problem.evaluations, 128, 1024)
    x, chain, masses = draws.spread(count if pool else max(few, 8 * len(draws.masses)))
    log_weights, label = tuned.reverse(x, chain // draws.x.shape[1]) if pool else tuned.reverse(x)
    back = ReversePaths(x.to(run.density.dtype), log_weights, label, chain) if pool else None
    checks = replace(checks, reverse_log_weights=log_weights, reverse_masses=masses)
    return replace(checks, paths=count * tuned.paths, pooled=back)


def from_archive(state: Adaptation, finished: bool) -> CrossChecks:
    """The points of earlier stages stand in for chains. Their estimate is low if anything."""
    archive, checks = state.archive, CrossChecks(finished=finished, refit=state.refit)
    if not len(archive.x):
        return checks
    if not state.refit:
        smallest = smallest_found(archive.counts[0] * SHOWN) if state.searched else 1.0
        checks = replace(checks, smallest_peak=smallest)
    log_weights, back = archive.log_weights(1.0), archive.values - state.log_proposed(archive.x)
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
