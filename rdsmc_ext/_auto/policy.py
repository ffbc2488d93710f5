"""Chooses the sampler, and what to try next when it falls short.

`attempts_for` lists the attempts in order, each with the setbacks that it can make up for. `solve`
goes down that list until one succeeds, or none is left that could help.
"""

from __future__ import annotations

import contextlib
import enum
import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from .._kernels.audit import Mistranslated
from .._kernels.bound import Bound
from .._limits import SECONDS_TO_BIND, OutOfCalls, OutOfTime, overtime, seconds_left
from .._results.result import Result
from .._runtime.precision import StartAgain
from .._runtime.run import Run
from .._settings import RDSMC, ImportanceSampling, Method, TemperedSMC
from .._storage.checkpoint import Checkpoint
from .._thresholds import FEWEST_EFFECTIVE, LARGEST_WITHOUT_GRADIENTS
from . import attempts
from .request import Request

_FEW_CALLS = 400_000  # a limit under which the pilot and the diffusion would hardly fit
# More effort cannot make up for a coarse dtype or an improper target.
_BEYOND_REPAIR = {"rounding", "overflow", "range", "drift", "beyond"}


class Setback(enum.Enum):
    UNRELIABLE = enum.auto()  # a check failed
    BEYOND_REPAIR = enum.auto()  # one failed that more effort would not mend
    OUT_OF_CALLS = enum.auto()
    OUT_OF_TIME = enum.auto()


_LIMITS = {
    OutOfCalls: (Setback.OUT_OF_CALLS, "max_calls"),
    OutOfTime: (Setback.OUT_OF_TIME, "max_time"),
}


@dataclass(frozen=True)
class Attempt:
    name: str
    run: Callable[[Run, Request, attempts.SoFar], Result]
    mends: Collection[Setback] = ()  # it runs only after one of these, unless it is the first
    held_back: float = 0  # calls that it must leave for a later attempt


def attempts_for(run: Run, request: Request) -> list[Attempt]:
    settings = request.settings
    limit = run.meter.limit

    few_calls = limit < _FEW_CALLS or run.density.slow
    scarce = run.density.costly or (few_calls and run.dim <= LARGEST_WITHOUT_GRADIENTS)
    if settings is None and scarce:
        return [Attempt("adaptive", attempts.adaptively)]
    if isinstance(settings, ImportanceSampling) and (scarce or run.density.gradient_free):
        return [Attempt("adaptive", attempts.adaptively)]

    reserve = min(4 * request.N, limit / 8)
    cut_short = Attempt(attempts.CUT_SHORT, attempts.cut_short, [Setback.OUT_OF_CALLS])
    last = [cut_short, Attempt("out of time", attempts.out_of_time, [Setback.OUT_OF_TIME])]
    if isinstance(settings, RDSMC) and settings.proposal not in (None, "reference"):
        return [Attempt("paper", attempts.as_in_the_paper, held_back=reserve), *last]

    def choose(too_many_modes: bool) -> Method:
        return settings or (TemperedSMC() if too_many_modes else RDSMC())

    def piloted(name: str, plan: attempts.Planner, mends: Collection[Setback]) -> Attempt:
        return Attempt(
            name, functools.partial(attempts.piloted, name, plan, choose), mends, reserve
        )

    listed = [piloted("full", attempts.plan_in_full, [])]
    if settings is None:
        mends = [Setback.UNRELIABLE] if math.isinf(limit) else []
        listed.append(piloted("more effort", attempts.plan_with_more_effort, mends))
    return [*listed, *last]


def solve(
    target: Bound, request: Request, new_run: Callable[[Bound], Run], checkpoint: Checkpoint | None
) -> Result:
    """Goes through the attempts. Where rounding spoils one, the whole list starts again.

    That happens at most twice: once for float64, and once to take rounding noise out of the density.
    It also starts again, on the library's own function, if a translation proves wrong at the samples.
    """
    denoised = checkpoint.restarted if checkpoint else None
    while True:
        with overtime(SECONDS_TO_BIND):
            run = new_run(target if denoised is None else target.sharpened(denoised))
        effort = (request.settings and request.settings.effort) or 1.0
        try:
            with contextlib.closing(run.progress):
                result = _try_in_turn(run.with_effort(effort), request)
                if seconds_left() < 0:
                    run.keep_journal()
                return result
        except StartAgain as again:
            denoised = again.denoised
            if checkpoint:
                checkpoint.restart(denoised)
        except Mistranslated as reason:
            with overtime(SECONDS_TO_BIND):
                target.use_the_library(str(reason))
            if checkpoint:
                checkpoint.forget_progress()


def _try_in_turn(run: Run, request: Request) -> Result:
    so_far = attempts.SoFar.resumed(run, request)
    left = attempts_for(run, request)
    names = [attempt.name for attempt in left]
    if so_far.resumes in names:
        left = left[names.index(so_far.resumes) :]
    attempt = left.pop(0)
    while True:
        result = None
        over = None
        try:
            with run.meter.holding_back(attempt.held_back):
                result = attempt.run(run, request, so_far)
            setback, reason = _setback_of(request, result, so_far)
        except (OutOfCalls, OutOfTime) as error:
            over = error
            setback, limit = _LIMITS[type(error)]
            reason = f"{type(request.settings or RDSMC()).__name__} ran into {limit}"
        while left and setback not in left[0].mends:
            left.pop(0)
        if not left:
            if result is None:
                raise over or OutOfCalls
            return result
        so_far.discarded.append(reason)
        so_far.result = result or so_far.result
        attempt = left.pop(0)


def _setback_of(
    request: Request, result: Result, so_far: attempts.SoFar
) -> tuple[Setback | None, str]:
    """Why a result calls for another attempt, as a kind and in words. The kind is None if it stands."""
    failed = {check.name for check in result.checks if not check.passed} - {"tolerance"}
    too_few_particles = request.N <= 5 * FEWEST_EFFECTIVE
    if not failed or too_few_particles:
        return None, ""
    method = type(result.method).__name__
    reason = f"{method} gave log Z = {result.log_z:.3f} and failed: {', '.join(sorted(failed))}"
    if failed & _BEYOND_REPAIR or so_far.plan is None or so_far.plan.peak is None:
        return Setback.BEYOND_REPAIR, reason
    return Setback.UNRELIABLE, reason
