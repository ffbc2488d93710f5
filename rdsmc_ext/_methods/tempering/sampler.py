"""Tempering as the pipeline sees it. A pilot run fixes its temperatures and steps beforehand."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import torch

from ..._mcmc.steps import step_size_of
from ..._references.interface import Reference, allocate, lift
from ..._references.mixture.model import covering
from ..._references.transported import Composed, base_of, through
from ..._references.trials import Annealing
from ..._runtime.budget import gradient_cap
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._weights import normalised
from ..interface import Draws, Tuned
from .schedule import PilotRun, Schedule, pilot_run
from .stages import Population, draws_of, finished, moves_at, next_beta, stage, start, tuned_steps

Tensor = torch.Tensor

_LONGEST_STAGE = 0.1  # in the path's length, where the cap allows
_CAPS = 4  # it runs only on hard targets, so it may spend this many times the cap
_DEFENSIVE = 0.125  # the old start's share of a refitted one, for modes that the pilot run lost


def tune(run: Run, settings: TemperedSMC | AIS, annealing: Annealing, count: int) -> Tuned:
    if isinstance(settings, TemperedSMC):
        settings = settings._filled(resampling="systematic", ess_threshold=0.8)
    refit = annealing.crowded and settings.reference is None
    settings = with_moves(run, settings, annealing)
    if refit:
        reference = _refit_start(run, settings.reference, pilot_run(run, settings).draws)
        settings = replace(settings, reference=reference)
    trial = pilot_run(run, settings)
    settings = settings._filled(stage_ess=_stage_ess(run, settings, trial))
    assert settings.stage_ess and settings.max_stages
    stages = math.ceil(trial.barriers[-1] / math.sqrt(-math.log(settings.stage_ess)) - 1e-6)
    schedule = trial.evenly(min(settings.max_stages, max(1, stages)))
    return Tuned(settings, schedule, 1, functools.partial(_reverse, run, settings, schedule))


def with_moves(run: Run, settings: TemperedSMC | AIS, annealing: Annealing) -> TemperedSMC | AIS:
    """Among many modes, particles get more moves, to cross between them while they still can."""
    leapfrogs = 5 if annealing.crowded else max(3, annealing.moves.leapfrogs)
    settings = settings._with_kernel("mala" if run.density.gradient_free else "hmc", leapfrogs)
    moves = (4 if annealing.crowded else 1) * (1 if settings.kernel == "hmc" else 5)
    step_size = step_size_of(settings.kernel, max(0.3, run.dim**-0.25))
    return settings._filled(
        reference=annealing.reference, moves=moves, step_size=step_size, adapt=True, max_stages=2000
    )


def _refit_start(run: Run, reference: Reference, draws: Draws) -> Reference:
    """Chains tell where many modes are, but not what they weigh. Particles stop crossing between
    them early, so a start that already leans as the target does leaves less to change."""
    base, count = base_of(reference), len(draws.x)
    if len(base.means) > 1:  # single peaks hold much of the mass, and have their own components
        return reference
    z = run.random.normal(count, run.dim) * (1 + 2 / math.sqrt(run.dim)) ** -0.5
    y, transport = base.place(allocate(run, base, count), z), reference.transport or Composed([])
    ends = transport.inverse(draws.x).nan_to_num(0, 0, 0)
    old = run.zeros(count) + _DEFENSIVE / count
    weights = torch.cat([old, (1 - _DEFENSIVE) * normalised(draws.log_weights)])
    return through(reference.transport, covering(torch.cat([y, ends]), weights))


def _stage_ess(run: Run, settings: TemperedSMC | AIS, trial: PilotRun) -> float:
    assert settings.moves and settings.leapfrogs
    length, margin = trial.barriers[-1], 2 if isinstance(settings, AIS) else 1
    wanted = max(margin * trial.stages_needed, length / _LONGEST_STAGE)
    cap = _CAPS * gradient_cap(run, settings.reference)
    affordable = max(length / 0.5, cap / (4096 * (1 + settings.moves * settings.leapfrogs)))
    return min(1 - 1e-9, math.exp(-((length / max(1, min(wanted, affordable))) ** 2)))


def _reverse(
    run: Run, settings: TemperedSMC | AIS, schedule: Schedule, x: Tensor
) -> tuple[Tensor, Tensor]:
    (label, z), log_weights = lift(run, settings.reference, x), run.zeros(len(x))
    for high, low in zip(schedule.betas[::-1], [*schedule.betas[-2::-1], 0.0], strict=True):
        problem = moves_at(settings, z, torch.mul(*schedule.steps_at(low)), low)
        outcome = run.anneal(settings.reference.pose(replace(problem, beta_from=high), label))
        z, log_weights = outcome.pick, log_weights - outcome.log_mean
    return log_weights, label


def sample(run: Run, settings: TemperedSMC | AIS, schedule: Schedule | None, count: int) -> Draws:
    """A checkpoint of format 1 has no schedule, and one of format 2 no steps. They adapt as they go."""

    def steps(state: Population) -> tuple[Tensor, Tensor]:
        if schedule and schedule.knots:
            return schedule.steps_at(state.beta)
        return tuned_steps(settings, state)

    run.begin("sampling", len(schedule.betas) if schedule else None)
    state = run.recall("particles", lambda: start(run, settings, count))

    def report(parents: Tensor | None) -> None:
        if run.hooks.callback:
            x = settings.reference.place(state.label, state.z)
            run.report(x, state.log_weights, parents, temperature=state.beta)

    report(None)
    while not finished(state):
        beta = schedule.betas[len(state.rows) - 1] if schedule else next_beta(settings, state)
        own = torch.arange(count, device=run.device)
        moved = stage(run, settings, replace(state, ancestor=own), beta, steps)
        state = run.keep("particles", replace(moved, ancestor=state.ancestor[moved.ancestor]))
        report(moved.ancestor)
        run.progress.show(len(state.rows) - 1)
    return draws_of(settings, state)
