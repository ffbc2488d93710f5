"""A run from start to end: explore, fit, choose, run, judge."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

from ._diagnostics.cross_checks import CrossChecks, cross_check, from_archive
from ._diagnostics.verdict import CALLS_TO_JUDGE, judge
from ._messages import TargetError
from ._methods.diffusion import sampler as diffusion
from ._methods.diffusion.tuning import with_bound
from ._methods.importance import adaptive
from ._methods.importance import sampler as importance
from ._methods.interface import Sampler
from ._methods.tempering import sampler as tempering
from ._pilot.basins import Survey
from ._pilot.exploration import survey
from ._pilot.fitting import fit_reference
from ._references.interface import Reference
from ._results.result import Result
from ._runtime.run import Run
from ._settings import AIS, RDSMC, ImportanceSampling, Method, TemperedSMC
from ._storage.trees import storable
from ._target.meter import OutOfCalls
from ._thresholds import FEWEST_EFFECTIVE, LARGEST_WITHOUT_GRADIENTS
from ._weights import ess

SAMPLERS: dict[type, Sampler] = {
    RDSMC: diffusion,
    TemperedSMC: tempering,
    AIS: tempering,
    ImportanceSampling: importance,
}

# A run of the paper's method that costs more gradients than this is checked against a pilot.
_WORTH_CHECKING = 5_000_000
_FEW_CALLS = 400_000  # a limit under which scouts and the diffusion would hardly fit


@storable
@dataclass(frozen=True)
class Plan:
    """What the pilot made of the user's settings. It is frozen before the run, so Z is unbiased."""

    method: Method  # with every choice filled in
    cross_checks: CrossChecks
    schedule: list[float] | None = None


def within_limit(run: Run, settings: Method | None, count: int) -> Result:
    """The pipeline, with some calls held back to make a result of what it has if it runs out."""
    limit, density = run.meter.limit, run.density
    scarce = density.costly or (limit < _FEW_CALLS and run.dim <= LARGEST_WITHOUT_GRADIENTS)
    if isinstance(settings, ImportanceSampling) and density.gradient_free:
        scarce = True
    if scarce and isinstance(settings, ImportanceSampling | None):
        return _adaptively(run, settings, count)
    run.meter.limit = limit - min(4 * count, limit // 8 if math.isfinite(limit) else 0)
    try:
        return pipeline(run, settings, count)
    except OutOfCalls:
        run.meter.limit = limit
        return _adaptively(run, settings, count, cut_short=True)
    finally:
        run.meter.limit = limit


def _adaptively(run: Run, asked: Method | None, count: int, cut_short: bool = False) -> Result:
    """Adaptive importance sampling is its own pilot."""
    settings = asked if isinstance(asked, ImportanceSampling) else ImportanceSampling()
    if cut_short:
        run.forget_checkpoint()
        settings = ImportanceSampling(reference=run.tally.best_reference, M=4)
    limit = run.meter.limit
    if not run.density.costly:  # for the checks that evaluate the target
        run.meter.limit -= min(CALLS_TO_JUDGE, limit // 4 if math.isfinite(limit) else 0)
    try:
        state = adaptive.adapt(run, settings, count)
    finally:
        run.meter.limit = limit
    if not len(state.x):
        raise OutOfCalls
    draws = adaptive.draws_of(run, state, count)
    method = replace(settings, reference=state.proposal, M=math.ceil(len(state.x) / count))
    arrived = state.beta == 1 or float(ess(draws.log_weights)) > 10 * FEWEST_EFFECTIVE
    others = from_archive(state, finished=arrived and not cut_short)
    return judge(run, method, draws, others, asked)


def pipeline(run: Run, settings: Method | None, count: int) -> Result:
    """With no settings, the diffusion runs where it can be trusted, and tempering elsewhere."""
    if isinstance(settings, RDSMC) and settings.proposal in ("reversed", "centred"):
        return _without_a_pilot(run, settings, count)
    given = settings or RDSMC()

    @functools.cache
    def explore_and_fit() -> tuple[Reference, Survey]:
        found = survey(run, given.init, given.effort)
        if given.reference is None:
            run.tally.best_reference, found = fit_reference(run, found, given.effort)
        return given.reference or run.tally.best_reference, found

    def choose(*candidates: Method) -> Plan:
        reference, found = explore_and_fit()
        for method in candidates:
            tuned = SAMPLERS[type(method)].tune(run, method, reference, found, count)
            if tuned.trusted:
                break
        return Plan(tuned.settings, cross_check(run, found, tuned, count), tuned.schedule)

    def run_and_judge(plan: Plan) -> Result:
        draws = SAMPLERS[type(plan.method)].sample(run, plan.method, plan.schedule, count)
        return judge(run, plan.method, draws, plan.cross_checks, settings)

    candidates = [settings] if settings else [RDSMC(), TemperedSMC()]
    result = run_and_judge(run.recall("plan", lambda: choose(*candidates)))
    if settings or result.reliable or not _worth_tempering(result):
        return result
    return run_and_judge(run.start_over("plan", choose(TemperedSMC())))


def _worth_tempering(result: Result) -> bool:
    """It cannot make up for too few particles, a coarse dtype or an improper target."""
    failed = {check.name for check in result.checks if not check.passed}
    enough = len(result.samples) > 5 * FEWEST_EFFECTIVE
    return (
        isinstance(result.method, RDSMC)
        and enough
        and not failed & {"rounding", "overflow", "range", "beyond"}
    )


def _without_a_pilot(run: Run, settings: RDSMC, count: int) -> Result:
    plan = run.recall("plan", lambda: Plan(with_bound(run, settings._as_in_paper()), CrossChecks()))
    draws = SAMPLERS[RDSMC].sample(run, plan.method, None, count)
    others: CrossChecks | None = plan.cross_checks
    if run.tally.calls >= _WORTH_CHECKING and settings.variant != "proposal":
        try:
            reference, found = fit_reference(run, survey(run, None, None), None)
            log_z, error = diffusion.tune(run, RDSMC(), reference, found, count).estimate
            others = CrossChecks(other_log_z=log_z, other_se=error, rising=found.rising)
        except TargetError:
            others = None
    return judge(run, plan.method, draws, others, settings)
