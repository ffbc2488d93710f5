"""What is learnt apart from the final run, to check it against."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._mcmc.scouts import Scouts, explore
from .._methods.importance.adaptive import Adaptation
from .._methods.interface import Tuned
from .._methods.tempering.rehearsal import from_afar
from .._pilot.basins import Survey
from .._pilot.search import smallest_found
from .._references.interface import lift
from .._runtime.run import Run
from .._storage.trees import storable
from .._thresholds import PRECISE_ESTIMATE, STRAY_SCOUTS
from .._weights import normalised

Tensor = torch.Tensor

_WALKS = (8, 16, 64, 256)  # rounds
_FAINT = 1e-4  # of the mass, in all the scouts that are not asked


@storable
@dataclass(frozen=True)
class CrossChecks:
    # For scouts that the final run never saw: the log weight that a chain ending there would
    # carry, and how much of the mass each may stand for.
    scout_log_weights: Tensor | None = None
    scout_masses: Tensor | None = None
    chains: int = 0
    # An estimate of log Z by another method.
    other_log_z: float | None = None
    other_se: float = 0.0
    rising: bool = False  # the scouts never stopped climbing
    crowded: bool = False  # they found more modes than a reference can hold
    reach: float = 1.0  # the size of the points that the user vouched for
    smallest_peak: float | None = None  # as a share of the prior, or of the mass found
    finished: bool = True  # the pilot came to its end before the calls did

    def unreached(self, log_z: float) -> float:
        """The share of the scouts' mass that lies where hardly any of the run's chains go."""
        if self.scout_log_weights is None or self.scout_masses is None:
            return 0.0
        beyond = ~(self.scout_log_weights - log_z <= max(3, math.log(self.chains) - 2))
        return float(self.scout_masses @ beyond.double())


def cross_check(run: Run, found: Survey, tuned: Tuned, count: int) -> CrossChecks:
    checks = _by_other_means(run, found, tuned, count)
    return replace(checks, reach=run.tally.reach, smallest_peak=run.tally.smallest_peak)


def _by_other_means(run: Run, found: Survey, tuned: Tuned, count: int) -> CrossChecks:
    if found.crowded and tuned.schedule:  # scouts in a crowd say nothing of the modes' weights
        other = tuned.estimate
        return CrossChecks(other_log_z=other[0], other_se=other[1], rising=found.rising)
    checks = _reverse_annealing(run, found, tuned, count)
    if tuned.easy and not found.crowded:
        return checks
    draws = from_afar(run, found, tuned.settings.effort)
    return replace(checks, other_log_z=draws.log_z, other_se=draws.error, crowded=found.crowded)


def from_archive(state: Adaptation, finished: bool) -> CrossChecks:
    """The points of earlier stages stand in for scouts. Their estimate is low if anything."""
    archive = state.archive
    if not len(archive.x):
        return CrossChecks(finished=finished)
    log_weights = archive.log_start + archive.log_likelihood - state.proposal.log_prob(archive.x)
    return CrossChecks(
        log_weights,
        normalised(archive.log_weights(1.0)),
        len(state.x),
        float(archive.log_weights(1.0).logsumexp(0)),
        PRECISE_ESTIMATE,
        smallest_peak=smallest_found(archive.counts[0]),
        finished=finished,
    )


def _reverse_annealing(run: Run, found: Survey, tuned: Tuned, count: int) -> CrossChecks:
    """Anneals scouts back to the reference, as in Grosse, Ghahramani and Adams (2015).

    That gives the weight of arriving where they are. Those out of reach may only be on their way
    in from a heavy tail, so they walk on. Near real mass, they stay.
    """

    def seen_from(scouts: Scouts) -> CrossChecks:
        x = scouts.x if found.transport is None else found.transport.forward(scouts.x)[0]
        log_weights = tuned.reverse(*lift(run, tuned.settings.reference, x))
        chains = count * tuned.chains
        return CrossChecks(log_weights, masses, chains, rising=found.rising)

    masses = found.mass_fractions()
    asked = masses > _FAINT / len(masses)
    scouts, masses = found.scouts[asked], masses[asked]
    checks = seen_from(scouts)
    for rounds in _WALKS:
        if not checks.unreached(tuned.estimate[0]) > STRAY_SCOUTS:
            break
        checks = seen_from(scouts := explore(run.through(found.transport), scouts, rounds))
    return checks
