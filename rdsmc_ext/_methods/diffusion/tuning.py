"""Chooses what the user left unset, by short runs from the frozen reference."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._backends.problem import Problem
from ..._mcmc.scouts import hmc
from ..._mcmc.steps import leapfrog_step, step_size_of
from ..._pilot.basins import Survey
from ..._pilot.exploration import survey
from ..._references.interface import Reference, reference_cap
from ..._references.trials import Trial, attempt
from ..._runtime.budget import few_enough, population
from ..._runtime.run import Run
from ..._settings import RDSMC
from ..._thresholds import (
    AMPLE_EFFICIENCY,
    FEWEST_EFFECTIVE_CHAINS,
    TRUSTED_EFFICIENCY,
    TRUSTED_TAIL,
)
from ..._weights import tail_index
from ..interface import Tuned
from .informed import NOISE_SPAN

Tensor = torch.Tensor

_STEPS = 4
_MANY_VALUES = 1 << 21
_LEVELS = (4, 12, 36, 108, 324)
_EFFECTIVE_CHAINS = 12  # for each particle at each step
_FEWEST_CHAINS, _MOST_CHAINS = 4, 256


def tune(run: Run, settings: RDSMC, reference: Reference, found: Survey, count: int) -> Tuned:
    run.begin("tuning")
    cap = reference_cap(run, reference, settings.effort) / 2 * max(1, count / 4096)
    # Where even the fewest chains strain the cap, or the particles the memory, take fewer steps.
    strain = max(count * run.dim / _MANY_VALUES / 4, count * _STEPS * _FEWEST_CHAINS * 2 / cap)
    steps = 1 if strain > 1.5 else 2 if strain > 1 or count * run.dim > _MANY_VALUES else _STEPS
    settings = settings._filled(reference=reference, proposal="reference", T=steps)
    settings = settings._filled(identity="blend", grid="logsnr", clip=math.inf)
    if settings.schedule == "ve" and settings.grid == "logsnr":
        settings = settings._filled(sigma_max=NOISE_SPAN[1])
    settings, trial = _choose_chains(run, settings, cap / (count * (settings.T or 1)))
    if settings.estimator == "rejection":
        x = found.scouts.x
        x = x if found.transport is None else found.transport.forward(x)[0]
        usual = (run.values(x) - reference.log_prob(x)).quantile(0.99)
        settings = settings._filled(log_bound=float(max(trial.log_weights.max(), usual)) + 1)

    def reverse(label: Tensor, z: Tensor) -> Tensor:
        problem = replace(trial.problem, particles=len(z), step=trial.step, start=z)
        return -run.anneal(reference.pose(replace(problem, beta_from=1, beta_to=0), label)).log_mean

    trusted = (
        _trusted(trial)
        and trial.efficiency * max(settings.M or 1, _FEWEST_CHAINS) >= FEWEST_EFFECTIVE_CHAINS
    )
    easy = trial.efficiency > TRUSTED_EFFICIENCY and trial.problem.levels <= _LEVELS[1]
    settings = settings._completed(ess_threshold=0.7, resample_from=1.0)
    return Tuned(settings, None, trial.estimate, trusted, easy, settings.M or 1, reverse)


def _trusted(trial: Trial) -> bool:
    return trial.efficiency > TRUSTED_EFFICIENCY and (
        tail_index(trial.log_weights) < TRUSTED_TAIL or trial.efficiency > AMPLE_EFFICIENCY
    )


def _choose_chains(run: Run, settings: RDSMC, allowance: float) -> tuple[RDSMC, Trial]:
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
    step = run.zeros() + max(0.3, run.dim**-0.25)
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
        most = few_enough(run, 4096 if problem.moves else 16384, 8)
        chains = population(run, settings.effort, 2 * problem.evaluations, 256, most)
        problem = replace(problem, particles=chains, step=step, jitter=0.5)
        trial = attempt(run, settings.reference, problem, adapt=settings.step_size is None)
        step, best = trial.step, (candidate, trial)
        if _trusted(trial):
            break
    assert best is not None
    settings, trial = best
    wanted = _EFFECTIVE_CHAINS / max(trial.efficiency, 1e-3)
    chains = int(
        max(_FEWEST_CHAINS, min(wanted, _MOST_CHAINS, allowance / trial.problem.evaluations))
    )
    if settings.T == 1 and trial.good:  # calls or memory are scarce, and more would hardly help
        chains = _FEWEST_CHAINS // 2
    settings = settings._filled(M=min(chains, settings.max_tries or chains))
    if settings._makes_moves:
        settings = settings._filled(step_size=float(step_size_of(settings.kernel, trial.step)))
    return settings, trial


def with_bound(run: Run, settings: RDSMC) -> RDSMC:
    if settings.estimator == "rejection" and settings.log_bound is None:
        return replace(settings, log_bound=_highest_value(run))
    return settings


def _highest_value(run: Run) -> float:
    """A bound on the log density, by cooling scouts onto its peaks."""
    scouts = survey(run, None, None).scouts
    x, highest = scouts.x, scouts.value.max()
    for beta in (4, 16, 64, 256, 1024):
        cold = replace(hmc(run, len(x), 4), beta_from=beta, beta_to=beta)
        outcome = run.anneal(replace(cold, start=x, step=scouts.width / (2 * math.sqrt(beta))))
        x, highest = outcome.pick, torch.maximum(highest, outcome.pick_log_h.max())
    return float(highest) + 0.05 + run.dim / 512
