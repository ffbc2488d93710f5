"""Fills in the settings of tempering. A trial run fixes its temperatures and steps."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import torch

from ..._references.interface import Reference, allocate
from ..._references.transported import Composed, base_of, through
from ..._runtime.budget import USUAL_COUNT, gradient_budget
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._smc.draws import Draws
from ..._smc.steps import step_size_of
from ..._smc.tempering import temper_back
from ..._thresholds import LARGEST_ERROR
from ..._weights import normalised
from ..fits.covering import covering
from ..pilot.annealing import Annealing
from .interface import Tuned
from .temperatures import TrialRun, trial_run

Tensor = torch.Tensor

_LONGEST_STAGE = 0.1  # in the path's length, where the gradient budget allows
_BUDGETS = 4  # it runs only on hard targets, so it may spend this many times the gradient budget
_MOST_BUDGETS = 24  # likewise, where the error would otherwise be too large to trust
_DEFENSIVE = 0.125  # the old start's share of the new one, for modes that the trial run lost


def tune_tempering(
    run: Run, settings: TemperedSMC | AIS, annealing: Annealing, count: int
) -> Tuned:
    if isinstance(settings, TemperedSMC):
        settings = settings._filled(resampling="systematic", ess_threshold=0.8)
    broad = annealing.too_many_modes and settings.reference is None
    settings = with_moves(run, settings, annealing)
    if broad and not annealing.fluid:  # whose start was fitted to draws of the whole target
        reference = _leaning_start(run, settings.reference, trial_run(run, settings).draws)
        settings = replace(settings, reference=reference)
    trial = trial_run(run, settings)
    settings = settings._filled(stage_ess=_stage_ess(run, settings, trial, annealing.fluid))
    assert settings.stage_ess and settings.max_stages
    stages = math.ceil(trial.barriers[-1] / math.sqrt(-math.log(settings.stage_ess)) - 1e-6)
    schedule = trial.evenly(min(settings.max_stages, max(1, stages)))
    return Tuned(settings, schedule, 1, functools.partial(temper_back, run, settings, schedule))


def with_moves(run: Run, settings: TemperedSMC | AIS, annealing: Annealing) -> TemperedSMC | AIS:
    """Fills in the moves. Among many modes, particles get more, to cross between them while they
    still can.
    """
    leapfrogs = 5 if annealing.too_many_modes else max(3, annealing.moves.leapfrogs)
    settings = settings._with_kernel("mala" if run.density.gradient_free else "hmc", leapfrogs)
    moves = (4 if annealing.too_many_modes else 1) * (1 if settings.kernel == "hmc" else 5)
    step_size = step_size_of(settings.kernel, max(0.3, run.dim**-0.25))
    return settings._filled(
        reference=annealing.reference, moves=moves, step_size=step_size, adapt=True, max_stages=2000
    )


def _leaning_start(run: Run, reference: Reference, draws: Draws) -> Reference:
    """Fits the start to a trial run's particles, which know what the modes weigh.

    Particles stop crossing between modes early, so a start that already leans as the target does
    leaves less to change.
    """
    base = base_of(reference)
    count = len(draws.x)
    if len(base.means) > 1:  # single peaks hold much of the mass, and have their own components
        return reference
    z = run.random.normal(count, run.dim) * (1 + 2 / math.sqrt(run.dim)) ** -0.5
    y = base.from_standard(allocate(run, base, count), z)
    transport = reference.transport or Composed([])
    ends = transport.inverse(draws.x).nan_to_num(0, 0, 0)
    old = run.zeros(count) + _DEFENSIVE / count
    weights = torch.cat([old, (1 - _DEFENSIVE) * normalised(draws.log_weights)])
    return through(reference.transport, covering(torch.cat([y, ends]), weights))


def _stage_ess(run: Run, settings: TemperedSMC | AIS, trial: TrialRun, fluid: bool) -> float:
    assert settings.moves and settings.leapfrogs
    length = trial.barriers[-1]
    margin = 2 if isinstance(settings, AIS) else 1
    wanted = max(margin * trial.stages_needed, length / _LONGEST_STAGE)
    each = USUAL_COUNT * (1 + settings.moves * settings.leapfrogs)
    in_a_budget = gradient_budget(run, settings.reference) / each
    affordable = max(length / 0.5, _BUDGETS * in_a_budget)
    if fluid:  # more stages are then all that it takes to pass the verdict
        enough = margin * trial.stages_needed / (USUAL_COUNT * (LARGEST_ERROR / 2) ** 2)
        affordable = max(affordable, min(enough, _MOST_BUDGETS * in_a_budget))
    return min(1 - 1e-9, math.exp(-((length / max(1, min(wanted, affordable))) ** 2)))
