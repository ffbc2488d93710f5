"""A run from start to end: explore, fit, choose, run, judge."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ._diagnostics.cross_checks import CrossChecks, cross_check, second_opinion
from ._diagnostics.verdict import judge
from ._messages import TargetError
from ._methods import tempering
from ._methods.diffusion import sampler as diffusion
from ._methods.diffusion.tuning import with_bound
from ._methods.interface import Sampler
from ._pilot.exploration import survey
from ._pilot.fitting import fit_reference
from ._results.result import Result
from ._runtime.run import Run
from ._settings import AIS, RDSMC, Method, TemperedSMC
from ._storage.trees import storable

SAMPLERS: dict[type, Sampler] = {RDSMC: diffusion, TemperedSMC: tempering, AIS: tempering}

# A run of the paper's method that costs more gradients than this is checked against a pilot.
_WORTH_CHECKING = 5_000_000


@storable
@dataclass(frozen=True)
class Plan:
    """What the pilot made of the user's settings. It is frozen before the run, so Z is unbiased."""

    method: Method  # with every choice filled in
    cross_checks: CrossChecks


def pipeline(run: Run, settings: Method, count: int) -> Result:
    if isinstance(settings, RDSMC) and settings.proposal in ("reversed", "centred"):
        return _without_a_pilot(run, settings, count)

    def pilot() -> Plan:
        found = survey(run, settings.init, settings.effort)
        if settings.reference or isinstance(settings, RDSMC):
            reference = settings.reference or fit_reference(run, found, settings.effort)
        elif found.crowded:
            reference = tempering.rehearsed_start(run, found, settings.effort)
        else:
            reference = tempering.broad_start(found)
        sampler = SAMPLERS[type(settings)]
        method, trial = sampler.tune(run, replace(settings, reference=reference), found, count)
        return Plan(method, cross_check(run, found, method, trial, count))

    plan = run.recall("plan", pilot)
    draws = SAMPLERS[type(plan.method)].sample(run, plan.method, count)
    return judge(run, plan.method, draws, plan.cross_checks)


def _without_a_pilot(run: Run, settings: RDSMC, count: int) -> Result:
    plan = run.recall("plan", lambda: Plan(with_bound(run, settings._as_in_paper()), CrossChecks()))
    draws = SAMPLERS[RDSMC].sample(run, plan.method, count)
    others: CrossChecks | None = plan.cross_checks
    if run.tally.calls >= _WORTH_CHECKING and settings.variant != "proposal":
        try:
            others = second_opinion(run, survey(run, None, None), None)
        except TargetError:
            others = None
    return judge(run, plan.method, draws, others)
