"""Reverse Diffusion SMC as the pipeline sees it."""

from __future__ import annotations

from ..._runtime.run import Run
from ..._settings import RDSMC
from ..interface import Draws
from .informed import InformedProposal
from .outer import diffuse
from .paper import PaperProposal
from .tuning import tune

__all__ = ["sample", "tune"]


def sample(run: Run, settings: RDSMC, schedule: None, count: int) -> Draws:
    kind = InformedProposal if settings.proposal == "reference" else PaperProposal
    return diffuse(run, kind(run, settings), settings, count)
