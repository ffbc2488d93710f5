"""Importance sampling as the pipeline sees it."""

from __future__ import annotations

import functools

import torch

from ..._backends.problem import Problem
from ..._references.interface import allocate
from ..._references.trials import Annealing, anneal_back
from ..._runtime.run import Run
from ..._settings import ImportanceSampling
from ..interface import Draws, Tuned, history_row


def tune(run: Run, settings: ImportanceSampling, annealing: Annealing, count: int) -> Tuned:
    settings = settings._filled(reference=annealing.reference, M=annealing.chains)
    reverse = functools.partial(anneal_back, run, annealing.reference, Problem(1, moves=0))
    return Tuned(settings, None, settings.M or 1, reverse)


def sample(run: Run, settings: ImportanceSampling, schedule: None, count: int) -> Draws:
    """Each sample is one of M draws, picked by weight, and carries their mean weight."""
    run.begin("sampling")
    reference = settings.reference
    label = allocate(run, reference, count)
    outcome = run.anneal(reference.pose(Problem(count, settings.M or 1, moves=0), label))
    x, ancestors = reference.place(label, outcome.pick), torch.arange(count, device=run.device)
    run.report(x, outcome.log_mean, None, temperature=1.0)
    return Draws(x, outcome.log_mean, ancestors, history_row(run, 1.0, outcome.log_mean), "beta")
