"""The ways to get a result. policy.py says which of them run, and in what order."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch

from .._diagnostics.cross_checks import CrossChecks
from .._diagnostics.verdict import CALLS_TO_JUDGE, judge
from .._gradient_free.adaptive import first_proposal
from .._gradient_free.sampler import sample_adaptively
from .._limits import OverLimit, overtime
from .._messages import TargetError
from .._references.interface import Reference
from .._references.partition import Partition
from .._results.algorithm import described
from .._results.result import Result
from .._runtime.budget import gradient_budget
from .._runtime.precision import ask_for_float64
from .._runtime.run import Run
from .._settings import RDSMC, ImportanceSampling
from .._smc.draws import Draws
from .._storage.trees import copied
from .._thresholds import LARGEST_R_HAT
from .batches import Batch, repeat_to_tolerance
from .cross_checks import of_the_search, with_another_estimate
from .findings import Findings, PilotRun
from .pilot.pilot import explore_and_fit
from .plan import ChooseMethod, Plan, make_plan, with_bound
from .request import Request

CUT_SHORT = "cut short"
NOT_COVERED = "the refit, since the earlier fit does not cover this target"

_MORE_EFFORT = 2.0
_LAST_SECONDS = 0.5  # past `max_time`, for draws
_SECONDS_TO_JUDGE = 2.0  # likewise
_MENDED_BY_BATCHES = {"tolerance", "ess", "error", "tail", "outliers", "unreached", "crowd"}


def pilots_view(run: Run, request: Request) -> Run:
    """The pilot's algebra is small and branches often, so it runs on the host beside a GPU's kernels.

    Only a user's own reference, which may be a network on that GPU, keeps it there.
    """
    return run if request.settings and request.settings.reference else run.on_the_host()


def _with_init_on(run: Run, request: Request) -> Request:
    return request if request.init is None else replace(request, init=request.init.to(run.device))


@dataclass
class SoFar:
    """What the attempts of one call leave for the next."""

    findings: Findings
    resumes: str | None = None  # the attempt that a checkpoint had come to
    discarded: list[str] = field(default_factory=list)
    plan: Plan | None = None  # these two are the last attempt's
    result: Result | None = None

    @classmethod
    def resumed(cls, run: Run, request: Request) -> SoFar:
        so_far = cls(Findings.none(pilots_view(run, request)))
        if (plan := run.peek("plan")) is not None:
            so_far.resumes = plan.attempt
            so_far.discarded = list(plan.discarded)
        if run.has_kept(_cut_short_key(run)):
            so_far.resumes = CUT_SHORT
        return so_far


Planner = Callable[[Run, Request, ChooseMethod, SoFar], Plan]


def piloted(
    name: str, planner: Planner, choose: ChooseMethod, run: Run, request: Request, so_far: SoFar
) -> Result:
    """Makes a plan or takes the stored one, and then draws and judges."""

    def new_plan() -> Plan:
        own = pilots_view(run, request)
        plan = planner(own, _with_init_on(own, request), choose, so_far)
        plan = plan if own is run else copied(plan, run.device)
        if run.has_kept("plan"):  # all that was kept belongs to an earlier attempt
            run.forget_progress()
        return replace(plan, attempt=name, discarded=list(so_far.discarded))

    plan = run.recall("plan", new_plan) if so_far.resumes == name else run.keep("plan", new_plan())
    so_far.plan = plan
    if request.settings and request.settings.reference:  # a checkpoint holds no flow's code
        plan = replace(plan, method=replace(plan.method, reference=request.settings.reference))
    if request.tolerance and plan.cross_checks.pooled and not plan.ensembles:
        # Without the chains, every batch would pool the same reverse paths.
        plan = replace(plan, cross_checks=replace(plan.cross_checks, pooled=None))
    batch = functools.partial(plan.draw_again, request.N)
    draws = plan.draw(request.N, run)
    if not request.tolerance:
        draws = plan.with_known_values(run, draws)
    return _refine_and_judge(run, request, plan, draws, batch)


def plan_in_full(run: Run, request: Request, choose: ChooseMethod, so_far: SoFar) -> Plan:
    so_far.findings.refit = request.earlier is not None
    return make_plan(PilotRun(run, so_far.findings), request, choose)


def plan_with_more_effort(run: Run, request: Request, choose: ChooseMethod, so_far: SoFar) -> Plan:
    """Starts from the last attempt's draws, map and metric, and must account for the mass that it found.

    It anneals even if its reference seems to fit, since pooling bounds the weights that trials miss.
    """
    assert so_far.plan and so_far.plan.peak is not None and so_far.result
    before = so_far.plan.cross_checks
    draws = run.density.coordinates.from_samples(so_far.result.draws(56).double())
    starts = [so_far.plan.peak.expand(8, -1), draws]
    if so_far.plan.pieces and before.partition:  # the draws may hold none of a light mode
        starts.append(before.partition.centres.to(draws).repeat(2, 1))
    init = torch.cat(starts).to(run.device)
    findings = replace(Findings.none(run), scale=before.scale)
    # Chains that wander between the cells of a symmetry hardly move if they are held to one.
    unmixed = not (before.r_hat or 1) <= LARGEST_R_HAT
    findings.may_fold = not (unmixed and before.partition and before.partition.symmetry)
    if not (so_far.plan.pieces or before.too_many_modes):
        findings.earlier_fit = so_far.plan.method.reference.to(run.device)
    pilot = PilotRun(run.with_effort(_MORE_EFFORT), findings)
    plan = make_plan(pilot, replace(request, init=init), choose, anneal="always")
    bounds = (plan.cross_checks.least_log_z, before.least_log_z)
    least = max(bound for bound in bounds if bound is not None)
    return replace(plan, cross_checks=replace(plan.cross_checks, least_log_z=least))


def as_in_the_paper(run: Run, request: Request, so_far: SoFar) -> Result:
    """The run owes nothing to a pilot. One runs afterwards as its check, at about the same cost."""
    settings = request.settings
    assert isinstance(settings, RDSMC)
    own = pilots_view(run, request)

    def new_plan() -> Plan:
        method = with_bound(PilotRun(own, so_far.findings), settings._as_in_paper())
        return Plan(method, CrossChecks(), attempt="paper")

    plan = run.recall("plan", new_plan)
    batch = functools.partial(plan.draw_again, request.N)
    draws = plan.draw(request.N, run)
    if settings.variant != "proposal":
        effort = min(1, max(0.02, run.counts.calls / gradient_budget(run)))
        pilot = PilotRun(own.with_effort(effort), so_far.findings)
        try:
            with run.meter.holding_back(request.N + CALLS_TO_JUDGE):
                report = explore_and_fit(pilot, _with_init_on(own, request).init, None, True)
                checks = with_another_estimate(pilot, report, of_the_search(pilot, report))
        except TargetError:
            checks = CrossChecks(pilot_failed=True)
        except OverLimit:
            checks = CrossChecks(finished=False)
        plan = replace(plan, cross_checks=checks if own is run else copied(checks, run.device))
    return _refine_and_judge(run, request, plan, draws, batch)


def adaptively(run: Run, request: Request, so_far: SoFar) -> Result:
    """Adaptive importance sampling, which takes the fewest calls and no gradient."""
    settings = request.settings or ImportanceSampling()
    assert isinstance(settings, ImportanceSampling)
    earlier = None if request.earlier is None else request.earlier.reference
    if isinstance(earlier, Partition):  # which is no density to draw from
        earlier = None
    if earlier is None:
        settings = replace(settings, init=request.init)
    adaptive = sample_adaptively(run, settings, request.N, earlier, _may_bridge(request))
    plan = Plan(adaptive.settings, adaptive.cross_checks)
    if earlier is not None and not adaptive.refit:
        plan = replace(plan, discarded=[NOT_COVERED])
    return _refine_and_judge(run, request, plan, adaptive.draws, _without_chains(adaptive.batch))


def cut_short(run: Run, request: Request, so_far: SoFar) -> Result:
    """Spends the calls that were held back on draws from the best reference so far.

    The result is kept beside the progress of the attempt before it, which a higher limit resumes.
    """

    finish = functools.partial(_last_draws, run, request, so_far, so_far.findings.fallback)
    return run.recall(_cut_short_key(run), finish)


def out_of_time(run: Run, request: Request, so_far: SoFar) -> Result:
    """An earlier attempt's result, or else a moment's draws from the best reference so far.

    It is not kept, so that a later call goes on with the attempt that was cut off.
    """
    run.keep_journal()
    if so_far.result is not None:
        so_far.result.discarded.append(so_far.discarded[-1])
        return so_far.result
    findings = so_far.findings
    reference = so_far.plan and so_far.plan.method.reference
    if reference is None or isinstance(reference, Partition):
        reference = findings.fallback or (findings.rough_fit and findings.rough_fit[0])
    with overtime(_LAST_SECONDS):
        return _last_draws(run, request, so_far, reference or first_proposal(run, request.init))


def _last_draws(run: Run, request: Request, so_far: SoFar, reference: Reference | None) -> Result:
    unkept = run.without_checkpoint()
    settings = ImportanceSampling(reference=reference and reference.to(run.device), M=4)
    adaptive = sample_adaptively(unkept, settings, request.N, None, _may_bridge(request))
    checks = replace(adaptive.cross_checks, finished=False)
    plan = Plan(adaptive.settings, checks, discarded=so_far.discarded)
    return _refine_and_judge(unkept, request, plan, adaptive.draws, _without_chains(adaptive.batch))


def _may_bridge(request: Request) -> bool:
    """Moves without gradients cost too many calls to go on for every batch to a tolerance."""
    return request.may_pool and request.tolerance is None


def _without_chains(batch: Callable[[Run], Draws]) -> Batch:
    return lambda run, _: (batch(run), None)


def _cut_short_key(run: Run) -> str:
    return f"result at {run.meter.limit} calls"


def _refine_and_judge(run: Run, request: Request, plan: Plan, draws: Draws, batch: Batch) -> Result:
    """With a tolerance, more batches follow, unless a check has failed that they cannot mend."""
    checks = plan.cross_checks
    tolerance = request.tolerance

    def judged(draws: Draws, checks: CrossChecks) -> Result:
        with overtime(_SECONDS_TO_JUDGE):
            result = judge(run, plan.method, draws, checks, request.settings, tolerance)
        result.discarded.extend(plan.discarded)
        if plan.pieces:
            object.__setattr__(result, "_pieces", [described(each.method) for each in plan.pieces])
        return result

    if not (tolerance and run.has_kept("batches")):
        result = judged(draws, checks)
        failed = {check.name for check in result.checks if not check.passed}
        if not tolerance or failed - _MENDED_BY_BATCHES:
            return result

    rounding = run.recall("rounding", lambda: {c.name: c.figure for c in result.checks}["rounding"])
    if rounding > tolerance / 2:
        ask_for_float64(run)
    with run.meter.holding_back(0 if run.density.costly else request.N + CALLS_TO_JUDGE):
        draws, batches, lasted = repeat_to_tolerance(
            run,
            draws,
            batch,
            tolerance,
            lambda k, log_z: (checks.for_batches(k).unreached(log_z), rounding),
        )
    finished = checks.finished and lasted
    return judged(draws, replace(checks.for_batches(batches), finished=finished))
