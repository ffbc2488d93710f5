"""Runs the sampler that a set of complete settings names."""

from __future__ import annotations

from .._runtime.run import Run
from .._settings import RDSMC, ImportanceSampling, Method
from .draws import Draws
from .importance import importance_sampling
from .paper_proposal import PaperProposal
from .rdsmc import rdsmc
from .reference_proposal import ReferenceProposal
from .tempering import Schedule, temper


def draw_samples(run: Run, settings: Method, schedule: Schedule | None, N: int) -> Draws:
    """Nothing adapts in here beyond what the settings say. Only tempering takes a `schedule`."""
    if isinstance(settings, RDSMC):
        kind = ReferenceProposal if settings.proposal == "reference" else PaperProposal
        return rdsmc(run, kind(run, settings), settings, N)
    if isinstance(settings, ImportanceSampling):
        return importance_sampling(run, settings, N)
    assert schedule is not None
    return temper(run, settings, schedule, N)
