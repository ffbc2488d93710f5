"""A run from start to end: pilot, tune, sample, judge."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch

from ._diagnostics.cross_checks import CrossChecks, cross_check, from_archive, with_chains
from ._diagnostics.verdict import CALLS_TO_JUDGE, judge
from ._messages import TargetError
from ._methods.batches import repeat_to_tolerance
from ._methods.diffusion import sampler as diffusion
from ._methods.importance import adaptive
from ._methods.importance import sampler as importance
from ._methods.importance.state import fresh_samples, pool_with_chains, samples_of
from ._methods.interface import Draws, Sampler
from ._methods.pooling import pool_paths
from ._methods.tempering import sampler as tempering
from ._methods.tempering.schedule import Schedule
from ._pilot.calibration import Anneal
from ._pilot.exploration import NotCovered
from ._pilot.pilot import highest_value, run_pilot
from ._results.result import Result
from ._runtime.budget import gradient_cap
from ._runtime.precision import ask_for_float64
from ._runtime.run import Run
from ._settings import AIS, RDSMC, ImportanceSampling, Method, TemperedSMC
from ._storage.trees import storable
from ._target.meter import OutOfCalls
from ._thresholds import FEWEST_EFFECTIVE, LARGEST_WITHOUT_GRADIENTS, MOST_BY_VALUES_ALONE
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
_MENDED_BY_BATCHES = {"tolerance", "ess", "error", "tail", "outliers", "unreached", "crowd"}
_MORE_EFFORT = 2.0
_NOT_COVERED = "the refit, since the earlier fit does not cover this target"


@storable
@dataclass(frozen=True)
class Plan:
    """What the pilot made of the user's settings. It is frozen before the run, so Z is unbiased."""

    method: Method  # with every choice filled in
    cross_checks: CrossChecks
    schedule: Schedule | None = None
    peak: torch.Tensor | None = None  # the highest point seen, if a second attempt may start there
    discarded: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    settings: Method | None
    count: int
    tolerance: float | None = None
    init: torch.Tensor | None = None
    earlier: Method | None = None  # of the result that `init` is from, if this is a refit


def within_limit(run: Run, request: Request) -> Result:
    """The pipeline, with some calls held back to make a result of what it has if it runs out."""
    limit, density, settings = run.meter.limit, run.density, request.settings
    run.effort = (settings and settings.effort) or 1.0
    scarce = density.costly or (limit < _FEW_CALLS and run.dim <= LARGEST_WITHOUT_GRADIENTS)
    if isinstance(settings, ImportanceSampling) and density.gradient_free:
        scarce = True
    if scarce and isinstance(settings, ImportanceSampling | None):
        return _sample_adaptively(run, request)
    # Kept beside the run's progress, from which a higher limit resumes.
    if run.has_kept(cut_short := f"result at {limit} calls"):
        return run.recall(cut_short, lambda: pipeline(run, request))
    try:
        with run.meter.holding_back(min(4 * request.count, limit / 8)):
            return pipeline(run, request)
    except OutOfCalls:
        result = _sample_adaptively(run.without_checkpoint(), request, cut_short=True)
        result = result._discarding(f"{type(settings or RDSMC()).__name__} ran into max_calls")
        return run.keep(cut_short, result)


def _sample_adaptively(run: Run, request: Request, cut_short: bool = False) -> Result:
    """Adaptive importance sampling is its own pilot."""
    asked, count = request.settings, request.count
    settings = asked if isinstance(asked, ImportanceSampling) else ImportanceSampling()
    earlier = None if request.earlier is None else request.earlier.reference
    if run.density.costly and run.dim > MOST_BY_VALUES_ALONE and settings.reference is None:
        raise ValueError(
            f"from_numpy takes up to {MOST_BY_VALUES_ALONE} parameters, not {run.dim}, since its calls "
            "grow as their square. Write the likelihood in PyTorch or JAX, which gives gradients."
        )
    if cut_short:
        settings, earlier = ImportanceSampling(reference=run.fallback, M=4), None
    elif earlier is None:
        settings = replace(settings, init=request.init)
    pool = asked is None and request.tolerance is None
    for_checks = 0 if run.density.costly else min(CALLS_TO_JUDGE, run.meter.limit / 4)
    with run.meter.holding_back(for_checks):
        state = adaptive.adapt(run, settings, count, earlier, pool)
    if not len(state.x):
        raise OutOfCalls
    draws = samples_of(run, state, count)
    method = replace(settings, reference=state.proposal, M=math.ceil(len(state.x) / count))
    arrived = state.beta == 1 or float(ess(draws.log_weights)) > 10 * FEWEST_EFFECTIVE
    checks = from_archive(state, finished=arrived and not cut_short)
    if state.walk and state.frozen:
        checks = with_chains(checks, state.walk, draws, pool)
        draws = pool_with_chains(run, state, draws) if pool else draws
    run.report(draws.x, draws.log_weights, None, temperature=1.0)
    plan = Plan(method, checks, discarded=[_NOT_COVERED] * bool(earlier and not state.refit))
    batch = functools.partial(fresh_samples, state, count)
    return _refine_and_judge(run, plan, draws, batch, request)


def pipeline(run: Run, request: Request) -> Result:
    """An unreliable refit is followed by a full run. With no settings, an unreliable full run is
    followed by one with more effort."""
    settings, count = request.settings, request.count
    if isinstance(settings, RDSMC) and settings.proposal in ("reversed", "centred"):
        return _run_as_in_the_paper(run, settings, request)
    plan = run.recall("plan", lambda: _plan(run, request))
    while True:
        result = _carry_out(run, plan, request)
        failed = {check.name for check in result.checks if not check.passed} - {"tolerance"}
        if not failed or run.has_kept("batches") or count <= 5 * FEWEST_EFFECTIVE:
            return result
        note = f"{type(result.method).__name__} gave log Z = {result.log_z:.3f} and failed: "
        discarded = [*plan.discarded, note + ", ".join(sorted(failed))]
        final = settings or failed & _BEYOND_REPAIR or math.isfinite(run.meter.limit)
        if plan.cross_checks.refit:
            plan = _plan(run, replace(request, earlier=None))
        elif final or plan.peak is None:
            return result
        else:
            plan = _with_more_effort(run, plan, result, request)
        plan = run.start_over("plan", replace(plan, discarded=discarded))


def _with_more_effort(run: Run, first: Plan, result: Result, request: Request) -> Plan:
    """A second plan, which starts from what the first saw and must account for the mass that it found.

    It anneals even if its reference seems to fit, since pooling bounds the weights that trials miss.
    """
    assert first.peak is not None
    x, checks, layout = result.draws(56).double(), first.cross_checks, run.density.layout
    run.effort, run.scale, run.highest = _MORE_EFFORT, checks.scale, run.nothing_seen()
    init = torch.cat([first.peak.expand(8, -1), x if layout is None else layout.scaled(x)])
    plan = _plan(run, replace(request, init=init, earlier=None), "always")
    least = max(plan.cross_checks.least_log_z, checks.least_log_z)  # type: ignore[type-var]
    return replace(plan, cross_checks=replace(plan.cross_checks, least_log_z=least), peak=None)


def _plan(run: Run, request: Request, anneal: Anneal = "if it pays") -> Plan:
    """The default is the diffusion, unless the modes are too many to list."""
    settings, count, method = request.settings, request.count, request.settings or RDSMC()
    makes_no_moves = getattr(method, "estimator", None) in ("is", "rejection")
    if makes_no_moves or isinstance(method, ImportanceSampling):
        anneal = "never"
    pool = settings is None and request.tolerance is None  # batches would share their reverse paths
    refit = request.earlier is not None
    try:
        pilot = run_pilot(run, request.init, method.reference, pool, anneal, refit)
    except NotCovered:
        return replace(_plan(run, replace(request, earlier=None)), discarded=[_NOT_COVERED])
    method = TemperedSMC() if settings is None and pilot.annealing.crowded else method
    run.begin("tuning")
    tuned = SAMPLERS[type(method)].tune(run, method, pilot.annealing, count)
    return Plan(tuned.settings, cross_check(run, pilot, tuned, count), tuned.schedule, pilot.peak)


def _carry_out(run: Run, plan: Plan, request: Request) -> Result:
    run.effort = plan.method.effort or 1.0
    if request.settings and request.settings.reference:  # a checkpoint holds no flow's code
        plan = replace(plan, method=replace(plan.method, reference=request.settings.reference))
    batch = functools.partial(_batch, plan, request.count)
    return _refine_and_judge(run, plan, batch(run), batch, request)


def _batch(plan: Plan, count: int, run: Run) -> Draws:
    return SAMPLERS[type(plan.method)].sample(run, plan.method, plan.schedule, count)


def _refine_and_judge(
    run: Run, plan: Plan, draws: Draws, batch: Callable[[Run], Draws], request: Request
) -> Result:
    """With a tolerance, more batches follow, unless a check has failed that they cannot mend."""
    others, tolerance, asked = plan.cross_checks, request.tolerance, request.settings
    if not (tolerance and run.has_kept("batches")):
        if others.pooled:  # which a tolerance rules out
            draws = pool_paths(run, plan.method.reference, draws, others.pooled, request.count)
        result = judge(run, plan.method, draws, others, asked, tolerance)
        failed = {check.name for check in result.checks if not check.passed}
        if not tolerance or failed - _MENDED_BY_BATCHES:
            return result._discarding(*plan.discarded)
    rounding = run.recall("rounding", lambda: {c.name: c.figure for c in result.checks}["rounding"])
    if rounding > tolerance / 2:
        ask_for_float64(run)
    with run.meter.holding_back(0 if run.density.costly else request.count + CALLS_TO_JUDGE):
        draws, count, lasted = repeat_to_tolerance(
            run, draws, batch, tolerance, lambda k, log_z: (others.unreached(log_z, k), rounding)
        )
    finished = others.finished and lasted
    others = replace(others, pooled=None, paths=others.paths * count, finished=finished)
    return judge(run, plan.method, draws, others, asked, tolerance)._discarding(*plan.discarded)


def with_bound(run: Run, settings: RDSMC) -> RDSMC:
    if settings.estimator == "rejection" and settings.log_bound is None:
        return replace(settings, log_bound=highest_value(run))
    return settings


def _run_as_in_the_paper(run: Run, settings: RDSMC, request: Request) -> Result:
    """It owes nothing to a pilot. One runs afterwards as its check, at about the run's own cost."""
    plan = run.recall("plan", lambda: Plan(with_bound(run, settings._as_in_paper()), CrossChecks()))
    batch, others = functools.partial(_batch, plan, request.count), plan.cross_checks
    draws = batch(run)
    if settings.variant != "proposal":
        run.effort = min(1, max(0.02, run.tally.calls / gradient_cap(run)))
        try:
            with run.meter.holding_back(request.count + CALLS_TO_JUDGE):
                pilot = run_pilot(run, request.init, None, True)
                others = cross_check(run, pilot, None, request.count)
        except TargetError:
            others = CrossChecks(pilot_failed=True)
        except OutOfCalls:
            others = CrossChecks(finished=False)
    return _refine_and_judge(run, replace(plan, cross_checks=others), draws, batch, request)
