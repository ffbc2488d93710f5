"""What is learnt apart from the final run, to check it against."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._mcmc.scouts import Scouts, explore
from .._methods import tempering
from .._methods.diffusion.tuning import quick_trial
from .._pilot.basins import Survey
from .._pilot.fitting import fit_reference
from .._references.interface import lift
from .._references.trials import Trial
from .._runtime.run import Run
from .._settings import RDSMC, Method
from .._storage.trees import storable
from .._thresholds import STRAY_SCOUTS, TRUSTED_EFFICIENCY
from .._weights import log_mean, standard_error

Tensor = torch.Tensor

_WALKS, _WALK_ROUNDS = 3, 8
_SHORT_CHAINS = 12  # levels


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

    def unreached(self, log_z: float) -> float:
        """The share of the scouts' mass that lies where hardly any of the run's chains go."""
        if self.scout_log_weights is None or self.scout_masses is None:
            return 0.0
        beyond = self.scout_log_weights - log_z > max(3, math.log(self.chains) - 2)
        return float(self.scout_masses @ beyond.double())


def cross_check(
    run: Run, found: Survey, settings: Method, trial: Trial | None, count: int
) -> CrossChecks:
    if trial is None or not isinstance(settings, RDSMC):
        # No small mixture covers a crowd of modes, so its opinion would be worth nothing there.
        return CrossChecks() if found.crowded else second_opinion(run, found, settings.effort)
    checks = _reverse_annealing(run, found, settings, trial, count)
    doubtful = trial.efficiency < TRUSTED_EFFICIENCY or trial.problem.levels > _SHORT_CHAINS
    if not (found.crowded or doubtful):
        return checks
    other = tempering.rehearsal(run, found, settings.effort, 0.95)
    return replace(checks, other_log_z=other.log_z, other_se=other.error, crowded=found.crowded)


def second_opinion(run: Run, found: Survey, effort: float | None) -> CrossChecks:
    """The pilot's own estimate of log Z, to check a run of another method."""
    trial = quick_trial(run, RDSMC(reference=fit_reference(run, found, effort), effort=effort))
    error = standard_error(trial.log_weights, torch.arange(len(trial.label), device="cpu"), None)
    return CrossChecks(
        other_log_z=float(log_mean(trial.log_weights)), other_se=error, rising=found.rising
    )


def _reverse_annealing(
    run: Run, found: Survey, settings: RDSMC, trial: Trial, count: int
) -> CrossChecks:
    """Anneals scouts back to the reference, as in Grosse, Ghahramani and Adams (2015).

    That gives the weight of arriving where they are. Those out of reach may only be on their way
    in from a heavy tail, so they walk on. Near real mass, they stay.
    """

    def seen_from(scouts: Scouts) -> CrossChecks:
        label, z = lift(run, settings.reference, scouts.x)
        backward = replace(
            trial.problem, particles=len(z), step=trial.step, start=z, beta_from=1, beta_to=0
        )
        log_weights = -run.anneal(settings.reference.pose(backward, label)).log_mean
        chains = count * (settings.M or 1)
        return CrossChecks(log_weights, found.mass_fractions(), chains, rising=found.rising)

    checks = seen_from(scouts := found.scouts)
    for _ in range(_WALKS):
        if not checks.unreached(float(log_mean(trial.log_weights))) > STRAY_SCOUTS:
            break
        checks = seen_from(scouts := explore(run, scouts, _WALK_ROUNDS))
    return checks
