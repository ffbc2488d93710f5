"""Importance sampling from a reference."""

from __future__ import annotations

import torch

from .._kernels.inner import NO_MOVES
from .._references.interface import allocate
from .._runtime.run import Run
from .._settings import ImportanceSampling
from .draws import Draws, history_row


def importance_sampling(run: Run, settings: ImportanceSampling, N: int) -> Draws:
    """Each sample is one of M draws, picked by weight, and carries their mean weight."""
    run.begin("sampling")
    reference = settings.reference
    label = allocate(run, reference, N)
    outcome = run.kernels.ais(reference.inner_proposal(label), NO_MOVES, settings.M or 1)
    x = reference.from_standard(label, outcome.pick)
    run.report(x, outcome.log_mean, None, temperature=1.0)
    ancestors = torch.arange(N, device=run.device)
    return Draws(x, outcome.log_mean, ancestors, history_row(run, 1.0, outcome.log_mean), "beta")
