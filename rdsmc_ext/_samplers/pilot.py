"""Chooses what the user left unset, by short runs from the frozen reference."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._backends.problem import Problem
from .._results.trees import storable
from .basins import Survey
from .budget import gradient_cap, population
from .lifted import around, lift
from .reference import Trial, attempt, fit_reference
from .run import Run
from .scouts import Scouts, explore, hmc
from .settings import RDSMC
from .steps import leapfrog_step, step_size_of
from .survey import survey
from .tempering import cross_check
from .weights import log_mean, standard_error, tail_index

Tensor = torch.Tensor

_STEPS = 4
_LEVELS = (4, 12, 36, 108, 324)
_EFFECTIVE_CHAINS = 12  # for each particle at each step
_FEWEST_CHAINS, _MOST_CHAINS = 4, 256
_TRUSTED = 0.1  # the ESS fraction at which a trial's own figure can be believed
_STRAY = 0.05  # of the scouts' mass: with more than this out of reach, they walk on
_WALKS, _WALK_ROUNDS = 3, 8


@storable
@dataclass(frozen=True)
class Evidence:
    """What was learnt apart from the final run, to check it against."""

    # For scouts that the final run never saw: the log weight that a chain ending there would
    # carry, and how much of the mass each may stand for.
    scout_log_weights: Tensor | None = None
    scout_shares: Tensor | None = None
    chains: int = 0
    # An estimate of log Z by another method.
    other_log_z: float | None = None
    other_se: float = 0.0
    rising: bool = False  # the scouts never stopped climbing
    crowded: bool = False  # they found more modes than a reference can hold

    def unreached(self, log_z: float) -> float:
        """The share of the scouts' mass that lies where hardly any of the run's chains go."""
        if self.scout_log_weights is None or self.scout_shares is None:
            return 0.0
        beyond = self.scout_log_weights - log_z > max(3, math.log(self.chains) - 2)
        return float(self.scout_shares @ beyond.double())


def plan(run: Run, settings: RDSMC, count: int) -> tuple[RDSMC, Evidence]:
    found = survey(run, settings.init, settings.effort)
    if settings.reference is None:
        settings = replace(settings, reference=fit_reference(run, found, settings.effort))
    run.begin("tuning")
    settings = settings._filled(
        proposal="reference", T=_STEPS, identity="blend", grid="logsnr", clip=math.inf
    )
    cap = gradient_cap(run, settings.effort, settings.reference) / 2 * max(1, count / 4096)
    settings, problem, trial = _choose_chains(run, settings, cap / (count * (settings.T or 1)))
    if settings.estimator == "rejection":
        scouts = found.scouts
        highest = max(
            trial.log_weights.max(),
            (scouts.value - settings.reference.log_prob(scouts.x)).quantile(0.99),
        )
        settings = settings._filled(log_bound=float(highest) + 1)
    settings = settings._completed(ess_threshold=0.7, resample_from=1.0)
    evidence = _look_back(run, found, settings, problem, trial, count)
    if found.crowded or trial.efficiency < _TRUSTED or problem.levels > _LEVELS[1]:
        other_log_z, other_se = cross_check(run, found, settings.effort)
        evidence = replace(
            evidence, other_log_z=other_log_z, other_se=other_se, crowded=found.crowded
        )
    return settings, evidence


def _choose_chains(run: Run, settings: RDSMC, allowance: float) -> tuple[RDSMC, Problem, Trial]:
    """The shortest chains whose weights can be trusted, and enough of them.

    `allowance` is the gradients for one particle at one step.
    """
    asks_for_moves = any(
        getattr(settings, name) is not None
        for name in ("n", "moves", "kernel", "leapfrogs", "step_size", "adapt")
    )
    candidates = []
    if not (settings._makes_moves or asks_for_moves):
        candidates.append(settings._filled(estimator="is"))
    if settings.estimator not in ("is", "rejection"):
        moving = settings._filled(estimator="ais", moves=1)
        moving = moving._with_kernel("mala" if run.density.gradient_free else "hmc", 3)
        candidates += [moving._filled(n=n) for n in _LEVELS[: 1 if settings.n else None]]
    step = torch.tensor(run.dim**-0.25, dtype=torch.float64, device=run.device)
    if settings.step_size:
        step = leapfrog_step(candidates[0].kernel, step.new_tensor(settings.step_size))
    best = None
    for candidate in candidates:
        problem = Problem(
            1,
            levels=candidate.n or 1,
            moves=candidate.moves or 0,
            leapfrogs=candidate.leapfrogs or 1,
        )
        if best and problem.evaluations * (settings.M or _FEWEST_CHAINS) > allowance:
            break
        chains = population(
            run, settings.effort, 2 * problem.evaluations, 512, 4096 if problem.moves else 16384
        )
        problem = replace(problem, particles=chains, step=step, jitter=0.5)
        trial = attempt(run, settings.reference, problem, adapt=settings.step_size is None)
        step, best = trial.step, (candidate, problem, trial)
        if trial.efficiency > _TRUSTED and (
            tail_index(trial.log_weights) < 0.6 or trial.efficiency > 0.5
        ):
            break
    assert best is not None
    settings, problem, trial = best
    wanted = _EFFECTIVE_CHAINS / max(trial.efficiency, 1e-3)
    chains = int(max(_FEWEST_CHAINS, min(wanted, _MOST_CHAINS, allowance / problem.evaluations)))
    settings = settings._filled(M=min(chains, settings.max_tries or chains))
    if settings._makes_moves:
        settings = settings._filled(step_size=float(step_size_of(settings.kernel, trial.step)))
    return settings, problem, trial


def _look_back(
    run: Run, found: Survey, settings: RDSMC, problem: Problem, trial: Trial, count: int
) -> Evidence:
    """Anneals scouts backward to the reference, which gives the weight of arriving where they are.

    Those out of reach may only be on their way in from a heavy tail. Near real mass, they stay.
    """

    def seen_from(scouts: Scouts) -> Evidence:
        label, z = lift(run, settings.reference, scouts.x)
        backward = replace(
            problem, particles=len(z), step=trial.step, start=z, beta_from=1, beta_to=0
        )
        log_weights = -run.anneal(around(backward, settings.reference, label)).log_mean
        return Evidence(log_weights, found.shares(), count * (settings.M or 1), rising=found.rising)

    evidence = seen_from(scouts := found.scouts)
    for _ in range(_WALKS):
        if not evidence.unreached(float(log_mean(trial.log_weights))) > _STRAY:
            break
        evidence = seen_from(scouts := explore(run, scouts, _WALK_ROUNDS))
    return evidence


def second_opinion(run: Run, found: Survey, effort: float | None) -> Evidence:
    """The pilot's own estimate of log Z, to check a run of another method."""
    settings = RDSMC(reference=fit_reference(run, found, effort), effort=effort)
    run.begin("tuning")
    allowance = min(40, gradient_cap(run, effort) / 8192) * _FEWEST_CHAINS
    trial = _choose_chains(run, settings, allowance)[2]
    error = standard_error(trial.log_weights, torch.arange(len(trial.label), device="cpu"), None)
    return Evidence(
        other_log_z=float(log_mean(trial.log_weights)), other_se=error, rising=found.rising
    )


def highest_value(run: Run) -> float:
    """A bound on the log density, by cooling scouts onto its peaks."""
    scouts = survey(run, None, None).scouts
    x, highest = scouts.x, scouts.value.max()
    for beta in (4, 16, 64, 256, 1024):
        cold = replace(hmc(run, len(x), 4), beta_from=beta, beta_to=beta)
        outcome = run.anneal(replace(cold, start=x, step=scouts.width / (2 * math.sqrt(beta))))
        x, highest = outcome.pick, torch.maximum(highest, outcome.pick_log_h.max())
    return float(highest) + 0.05 + run.dim / 512
