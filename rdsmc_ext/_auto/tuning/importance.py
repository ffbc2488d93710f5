"""Fills in the settings of importance sampling."""

from __future__ import annotations

import functools

from ..._kernels.inner import NO_MOVES
from ..._runtime.run import Run
from ..._settings import ImportanceSampling
from ..._smc.bridge import anneal_back
from ..pilot.annealing import Annealing
from .interface import Tuned


def tune_importance(run: Run, settings: ImportanceSampling, annealing: Annealing, N: int) -> Tuned:
    settings = settings._filled(reference=annealing.reference, M=annealing.chains)
    reverse = functools.partial(anneal_back, run, annealing.reference, NO_MOVES)
    return Tuned(settings, None, settings.M or 1, reverse)
