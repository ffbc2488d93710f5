"""A run from start to end: pilot, tune, sample, judge."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch

from ._diagnostics.cross_checks import CrossChecks, cross_check, from_archive
from ._diagnostics.verdict import CALLS_TO_JUDGE, judge
from ._messages import TargetError
from ._methods.diffusion import sampler as diffusion
from ._methods.importance import adaptive
from ._methods.importance import sampler as importance
from ._methods.interface import Sampler
from ._methods.pooling import pooled
from ._methods.tempering import sampler as tempering
from ._methods.tempering.schedule import Schedule
from ._pilot.pilot import highest_value, run_pilot
from ._results.result import Result
from ._runtime.budget import gradient_cap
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

_FEW_CALLS = 400_000  # a limit under which the pilot and the diffusion would hardly fit
# A second attempt cannot make up for too few particles, a coarse dtype or an improper target.
_BEYOND_REPAIR = {"rounding", "overflow", "range", "drift", "beyond"}
_MORE_EFFORT = 2.0


@storable
@dataclass(frozen=True)
class Plan:
    """What the pilot made of the user's settings. It is frozen before the run, so Z is unbiased."""

    method: Method  # with every choice filled in
    cross_checks: CrossChecks
    schedule: Schedule | None = None
    peak: torch.Tensor | None = None  # the highest point seen, if a second attempt may start there
    discarded: list[str] = field(default_factory=list)


def within_limit(run: Run, settings: Method | None, count: int) -> Result:
    """The pipeline, with some calls held back to make a result of what it has if it runs out."""
    limit, density = run.meter.limit, run.density
    run.effort = (settings and settings.effort) or 1.0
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
        result = _adaptively(run, settings, count, cut_short=True)
        name = type(settings or RDSMC()).__name__
        return replace(result, discarded=[f"{name} ran into max_calls"])
    finally:
        run.meter.limit = limit


def _adaptively(run: Run, asked: Method | None, count: int, cut_short: bool = False) -> Result:
    """Adaptive importance sampling is its own pilot."""
    settings = asked if isinstance(asked, ImportanceSampling) else ImportanceSampling()
    if cut_short:
        run.forget_checkpoint()
        settings = ImportanceSampling(reference=run.fallback, M=4)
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
    """With no settings, an unreliable first attempt is followed by one with more effort."""
    if isinstance(settings, RDSMC) and settings.proposal in ("reversed", "centred"):
        return _as_in_the_paper(run, settings, count)
    plan = run.recall("plan", lambda: _plan(run, settings, (settings or RDSMC()).init, count))
    result = _carried_out(run, plan, settings, count)
    failed = {check.name for check in result.checks if not check.passed}
    hopeless = failed & _BEYOND_REPAIR or count <= 5 * FEWEST_EFFECTIVE
    if settings or not failed or hopeless or plan.peak is None or math.isfinite(run.meter.limit):
        return result
    note = f"{type(result.method).__name__} gave log Z = {result.log_z:.3f} and failed: "
    # It starts from what the first attempt saw, and must account for the mass that was found.
    x, first, layout = result.draws(56).double(), plan.cross_checks, run.density.layout
    run.effort, run.scale, run.highest = _MORE_EFFORT, first.scale, run.nothing_seen()
    init = torch.cat([plan.peak.expand(8, -1), x if layout is None else layout.scaled(x)])
    plan = _plan(run, None, init, count)
    least = max(plan.cross_checks.least_log_z, first.least_log_z)  # type: ignore[type-var]
    plan = replace(plan, cross_checks=replace(plan.cross_checks, least_log_z=least))
    plan = replace(plan, peak=None, discarded=[note + ", ".join(sorted(failed))])
    return _carried_out(run, run.start_over("plan", plan), None, count)


def _plan(run: Run, settings: Method | None, init: torch.Tensor | None, count: int) -> Plan:
    """The default is the diffusion, unless the modes are too many to list."""
    method = settings or RDSMC()
    plain = getattr(method, "estimator", None) in ("is", "rejection")
    plain |= isinstance(method, ImportanceSampling)
    pilot = run_pilot(run, init, method.reference, pool=settings is None, anneal=not plain)
    method = TemperedSMC() if settings is None and pilot.annealing.crowded else method
    run.begin("tuning")
    tuned = SAMPLERS[type(method)].tune(run, method, pilot.annealing, count)
    return Plan(tuned.settings, cross_check(run, pilot, tuned, count), tuned.schedule, pilot.peak)


def _carried_out(run: Run, plan: Plan, asked: Method | None, count: int) -> Result:
    run.effort = plan.method.effort or 1.0
    draws = SAMPLERS[type(plan.method)].sample(run, plan.method, plan.schedule, count)
    if back := plan.cross_checks.pooled:
        draws = pooled(run, plan.method.reference, draws, back)
    result = judge(run, plan.method, draws, plan.cross_checks, asked)
    return replace(result, discarded=plan.discarded)


def with_bound(run: Run, settings: RDSMC) -> RDSMC:
    if settings.estimator == "rejection" and settings.log_bound is None:
        return replace(settings, log_bound=highest_value(run))
    return settings


def _as_in_the_paper(run: Run, settings: RDSMC, count: int) -> Result:
    """It owes nothing to a pilot. One runs afterwards as its check, at about the run's own cost."""
    plan = run.recall("plan", lambda: Plan(with_bound(run, settings._as_in_paper()), CrossChecks()))
    draws, others = SAMPLERS[RDSMC].sample(run, plan.method, None, count), plan.cross_checks
    if settings.variant != "proposal":
        run.effort = min(1, max(0.02, run.tally.calls / gradient_cap(run)))
        run.meter.limit -= count + CALLS_TO_JUDGE
        try:
            others = cross_check(run, run_pilot(run, None, None, True), None, count)
        except TargetError:
            others = CrossChecks(pilot_failed=True)
        except OutOfCalls:
            others = CrossChecks(finished=False)
        run.meter.limit += count + CALLS_TO_JUDGE
    return judge(run, plan.method, draws, others, settings)
