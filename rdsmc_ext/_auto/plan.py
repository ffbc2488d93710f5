"""From a pilot to a plan, which fixes every choice before the run so that Z is unbiased."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch

from .._diagnostics.cross_checks import CrossChecks
from .._runtime.run import Run
from .._settings import AIS, RDSMC, ImportanceSampling, Method, TemperedSMC
from .._smc.draws import Draws
from .._smc.samplers import draw_samples
from .._smc.tempering import Schedule
from .._storage.trees import storable
from .cross_checks import cross_check
from .findings import PilotRun
from .pilot.calibration import Anneal
from .pilot.pilot import explore_and_fit, highest_value
from .request import Request
from .tuning.importance import tune_importance
from .tuning.interface import Tuner
from .tuning.rdsmc import tune_rdsmc
from .tuning.tempering import tune_tempering

Tensor = torch.Tensor

# From whether the modes are too many to list, to the method that is to run.
ChooseMethod = Callable[[bool], Method]

TUNERS: dict[type, Tuner] = {
    RDSMC: tune_rdsmc,
    TemperedSMC: tune_tempering,
    AIS: tune_tempering,
    ImportanceSampling: tune_importance,
}


@storable("Plan")
@dataclass(frozen=True)
class Plan:
    method: Method  # with every choice filled in
    cross_checks: CrossChecks
    schedule: Schedule | None = None
    peak: Tensor | None = None  # the highest point seen, where a later attempt may start
    attempt: str = ""  # the name of the one that made it
    discarded: list[str] = field(default_factory=list)  # why those before it were given up

    def draw(self, N: int, run: Run) -> Draws:
        return draw_samples(run, self.method, self.schedule, N)


def make_plan(
    run: PilotRun,
    request: Request,
    choose: ChooseMethod,
    *,
    refit: bool = False,
    anneal: Anneal = "if it pays",
) -> Plan:
    """Runs the pilot, tunes the chosen method, and measures what the verdict will need."""
    settings = request.settings
    without_moves = isinstance(settings, RDSMC) and settings.estimator in ("is", "rejection")
    if without_moves or isinstance(settings, ImportanceSampling):
        anneal = "never"
    given = None if settings is None else settings.reference
    pilot = explore_and_fit(run, request.init, given, request.may_pool, anneal, refit)
    method = choose(pilot.annealing.too_many_modes)
    run.begin("tuning")
    tuned = TUNERS[type(method)](run, method, pilot.annealing, request.N)
    checks = cross_check(run, pilot, tuned, request.N)
    return Plan(tuned.settings, checks, tuned.schedule, pilot.peak)


def with_bound(run: PilotRun, settings: RDSMC) -> RDSMC:
    """Finds the bound that rejection sampling needs, if the user gave none."""
    if settings.estimator == "rejection" and settings.log_bound is None:
        return replace(settings, log_bound=highest_value(run))
    return settings
