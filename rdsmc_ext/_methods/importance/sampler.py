"""Importance sampling as the pipeline sees it."""

from __future__ import annotations

import math

import torch

from ..._backends.problem import Problem
from ..._pilot.basins import Survey
from ..._references.interface import Reference, allocate, reference_cap
from ..._references.trials import attempt
from ..._runtime.budget import few_enough, population
from ..._runtime.run import Run
from ..._settings import ImportanceSampling
from ..._thresholds import TRUSTED_EFFICIENCY
from ..interface import Draws, Tuned, history_row

Tensor = torch.Tensor

_EFFECTIVE_DRAWS, _MOST_DRAWS = 12, 1024  # for each sample


def tune(
    run: Run, settings: ImportanceSampling, reference: Reference, found: Survey, count: int
) -> Tuned:
    run.begin("tuning")
    draws = population(run, settings.effort, 2, 256, few_enough(run, 16384, 8))
    trial = attempt(run, reference, Problem(draws, moves=0))
    wanted = min(_MOST_DRAWS, _EFFECTIVE_DRAWS / max(trial.efficiency, 1e-3))
    affordable = reference_cap(run, reference, settings.effort) / 2 / min(count, 4096)
    settings = settings._filled(reference=reference, M=int(max(1, min(wanted, affordable))))

    def reverse(label: Tensor, z: Tensor) -> Tensor:
        return run.anneal(reference.pose(Problem(len(z), moves=0, start=z), label)).log_mean

    easy = trial.efficiency > TRUSTED_EFFICIENCY
    return Tuned(settings, None, trial.estimate, True, easy, settings.M or 1, reverse)


def sample(
    run: Run, settings: ImportanceSampling, schedule: list[float] | None, count: int
) -> Draws:
    """Each sample is one of M draws, picked by weight, and carries their mean weight."""
    run.begin("sampling")
    reference = settings.reference
    label = allocate(run, reference, count)
    outcome = run.anneal(reference.pose(Problem(count, settings.M or 1, moves=0), label))
    x, ancestors = reference.place(label, outcome.pick), torch.arange(count, device=run.device)
    return Draws(x, outcome.log_mean, ancestors, row_at(run, 1.0, outcome.log_mean), "beta")


def row_at(run: Run, beta: float, log_weights: Tensor) -> Tensor:
    unknown = run.zeros() + math.nan
    return history_row(run, beta, log_weights, False, unknown, unknown)
