"""Tempering as the pipeline sees it. Its temperatures are fixed beforehand, by a rehearsal."""

from __future__ import annotations

import bisect
import math
from dataclasses import replace

import torch

from ..._pilot.basins import Survey
from ..._references.interface import Reference, reference_cap
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._thresholds import LARGEST_MATCHED, SHORT_PATH
from ..interface import Draws, Tuned
from .rehearsal import (
    Rehearsal,
    broad_start,
    from_afar,
    lengthened,
    matched_start,
    rehearse,
    with_moves,
)
from .stages import draws_of, finished, next_beta, stage, start

Tensor = torch.Tensor
Start = tuple[TemperedSMC | AIS, Rehearsal]

_MATCHES = 3
_LONGEST_STAGE = 0.1  # in the path's length, where the cap allows
_CAPS = 4  # it runs only on hard targets, so it may spend this many times the cap


def tune(
    run: Run, settings: TemperedSMC | AIS, reference: Reference, found: Survey, count: int
) -> Tuned:
    run.begin("tuning")
    if isinstance(settings, TemperedSMC):
        settings = settings._filled(resampling="systematic", ess_threshold=0.8)
    settings, rehearsal = _best_start(run, settings, reference, found)
    reference = settings.reference
    settings = settings._filled(stage_ess=_stage_ess(run, settings, rehearsal))
    assert settings.stage_ess and settings.max_stages
    stages = math.ceil(rehearsal.barriers[-1] / math.sqrt(-math.log(settings.stage_ess)) - 1e-6)
    schedule = rehearsal.schedule(min(settings.max_stages, max(1, stages)))

    def reverse(label: Tensor, z: Tensor) -> Tensor:
        log_weights = run.zeros(len(z))
        for high, low in zip(schedule[::-1], [*schedule[-2::-1], 0.0], strict=True):
            moves = rehearsal.moves[
                min(bisect.bisect_left(rehearsal.betas, high), len(rehearsal.moves)) - 1
            ]
            problem = replace(moves, particles=len(z), start=z, beta_from=high, beta_to=low)
            outcome = run.anneal(reference.pose(problem, label))
            z, log_weights = outcome.pick, log_weights - outcome.log_mean
        return log_weights

    return Tuned(
        settings,
        schedule,
        rehearsal.estimate,
        True,
        rehearsal.barriers[-1] < SHORT_PATH,
        1,
        reverse,
    )


def _best_start(run: Run, given: TemperedSMC | AIS, fitted: Reference, found: Survey) -> Start:
    """The fitted reference, unless a broad one finds more mass. That one may lose modes unseen."""

    def rehearsed(reference: Reference, crowded: bool) -> Start:
        settings = with_moves(run, replace(given, reference=reference), crowded)
        return settings, rehearse(run, settings)

    near = None if found.crowded and given.reference is None else rehearsed(fitted, False)
    if near and (given.reference or near[1].barriers[-1] < SHORT_PATH):
        return near
    tried = [near] if near else []
    if found.crowded or len(found.parts) > 1:
        # Scouts tell where the modes are, but not what they weigh. Particles stop crossing between
        # them early, so a start that already leans as the target does leaves less to change.
        tried.append(rehearsed(broad_start(found, from_afar(run, found, given.effort)), True))
    best = tried[-1] if _finds_more(tried[-1][1], tried[0][1]) else tried[0]
    if found.crowded or run.dim > LARGEST_MATCHED:
        return best
    # They also see a curved mode in pieces. One Gaussian with its moments may be much nearer.
    draws, doubt = [lengthened(run, rehearsal) for _, rehearsal in tried], 0.0
    for round_ in range(_MATCHES):
        settings, matched = rehearsed(matched_start(found, draws), False)
        if matched.barriers[-1] > best[1].barriers[-1]:
            return best
        doubt = max(doubt, matched.draws.error)  # one that misses a tail also understates its error
        if round_ + 1 < _MATCHES:
            draws.append(lengthened(run, matched))
    return best if _finds_more(best[1], matched) else (settings, replace(matched, doubt=doubt))


def _finds_more(one: Rehearsal, other: Rehearsal) -> bool:
    (log_z, error), (other_log_z, other_error) = one.estimate, other.estimate
    return log_z - other_log_z > 2 * math.hypot(error, other_error)


def _stage_ess(run: Run, settings: TemperedSMC | AIS, rehearsal: Rehearsal) -> float:
    length = rehearsal.barriers[-1]
    wanted = max(
        rehearsal.stages_needed * (2 if isinstance(settings, AIS) else 1), length / _LONGEST_STAGE
    )
    cap = _CAPS * reference_cap(run, settings.reference, settings.effort)
    affordable = max(length / 0.5, cap / (4096 * rehearsal.moves[0].evaluations))
    return min(1 - 1e-9, math.exp(-((length / max(1, min(wanted, affordable))) ** 2)))


def sample(
    run: Run, settings: TemperedSMC | AIS, schedule: list[float] | None, count: int
) -> Draws:
    """A plan of format 1 has no schedule, and chooses temperatures as it goes."""
    run.begin("sampling", len(schedule or ()) or None)
    state = run.recall("particles", lambda: start(run, settings, count))
    while not finished(state):
        beta = schedule[len(state.rows) - 1] if schedule else next_beta(settings, state)
        state = run.keep("particles", stage(run, settings, state, beta)[0])
        run.progress.show(len(state.rows) - 1)
    return draws_of(settings, state)
