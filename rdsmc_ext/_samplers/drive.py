"""Runs one method from start to verdict."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from .._messages import TargetError
from .._results.result import Result
from . import verdict
from .informed import InformedGuide
from .outer import HISTORY, diffuse
from .paper import PaperGuide
from .pilot import Evidence, highest_value, plan, second_opinion
from .precision import check_precision
from .run import Run
from .settings import AIS, RDSMC, Method, TemperedSMC
from .survey import survey
from .tempering import broad_start, completed, rehearsed_start, temper
from .weights import draw, log_mean, shares, standard_error

Tensor = torch.Tensor

# A run of the paper's method that costs more gradients than this is checked against a pilot.
_WORTH_CHECKING = 5_000_000


def drive(run: Run, method: Method, count: int) -> Result:
    if isinstance(method, RDSMC):
        return _by_diffusion(run, method, count)
    return _by_tempering(run, method, count)


def with_bound(run: Run, method: RDSMC) -> RDSMC:
    if method.estimator == "rejection" and method.log_bound is None:
        return replace(method, log_bound=highest_value(run))
    return method


def bound_violation(method: RDSMC, excess: Tensor) -> list[str]:
    if method.log_bound is None or not excess > 1e-4 * (1 + abs(method.log_bound)):
        return []
    needed = method.log_bound + float(excess)
    return [
        f"The rejection bound was violated, so the estimate is too low. Pass a log_bound above {needed:.4g}."
    ]


def _by_diffusion(run: Run, method: RDSMC, count: int) -> Result:
    informed = method.proposal in (None, "reference")
    method, evidence = run.recall(
        "plan",
        lambda: (
            plan(run, method, count)
            if informed
            else (with_bound(run, method._as_in_paper()), Evidence())
        ),
    )
    guide = InformedGuide(run, method) if informed else PaperGuide(run, method)
    particles, rows = diffuse(run, guide, method, count)
    doubts = bound_violation(method, run.excess)
    if not informed and run.gradients >= _WORTH_CHECKING and method.variant != "proposal":
        try:
            evidence = second_opinion(run, survey(run, None, None), None)
        except TargetError as error:
            doubts.append(f"The check by scouts failed. {error}")
    return _result(
        run, method, particles.x, particles.log_weights, particles.ancestor, rows, evidence, doubts
    )


def _by_tempering(run: Run, method: TemperedSMC | AIS, count: int) -> Result:
    def prepare() -> tuple[TemperedSMC | AIS, Evidence]:
        found = survey(run, method.init, method.effort)
        start = method.reference or (
            rehearsed_start(run, found, method.effort) if found.crowded else broad_start(found)
        )
        settings = completed(run, replace(method, reference=start), found.crowded)
        # No small mixture covers a crowd of modes, so its opinion would be worth nothing there.
        return settings, Evidence() if found.crowded else second_opinion(run, found, method.effort)

    method, evidence = run.recall("plan", prepare)
    run.begin("sampling")
    x, state = temper(run, method, count)
    return _result(run, method, x, state.log_weights, state.ancestor, state.rows, evidence, [])


def _result(
    run: Run,
    method: Method,
    x: Tensor,
    log_weights: Tensor,
    ancestors: Tensor,
    rows: Tensor,
    evidence: Evidence,
    doubts: list[str],
) -> Result:
    notes, advice = verdict.faults(run), verdict.advice(method, len(x))
    run.begin("checking")
    x = x.to(run.density.dtype)
    # Rounding to the run's dtype can carry a point over a boundary.
    log_weights = torch.where(run.evaluate(x)[0].isfinite(), log_weights, -math.inf)
    log_weights = torch.where(shares(log_weights) > 0, log_weights, -math.inf)
    if not log_weights.isfinite().any():
        raise TargetError(
            f"The log density was minus infinity or NaN at all {len(x)} final particles. Check the target, "
            f"declare its constraints with params=, or raise N. {advice}"
        )
    typical = draw(run, log_weights, 64)
    run.target._verify(x[typical])
    rounding = check_precision(run, x[typical])
    if rounding > 0.1:
        remedy = (
            "Pass dtype=torch.float64"
            if x.dtype == torch.float32
            else "Centre and rescale the parameters"
        )
        doubts = [
            *doubts,
            f"{x.dtype} resolves the log density only to about {rounding:.2g}. {remedy}.",
        ]
    history = dict(
        zip(
            ("noise" if isinstance(method, RDSMC) else "beta", *HISTORY),
            rows.T.cpu().clone(),
            strict=True,
        )
    )
    history["resampled"], history["gradients"] = (
        history["resampled"].bool(),
        history["gradients"].long(),
    )
    scheme, resamplings = getattr(method, "resampling", None), int(history["resampled"].sum())
    log_z = float(log_mean(log_weights))
    error = math.hypot(standard_error(log_weights, ancestors, scheme, resamplings), rounding)
    if getattr(method, "variant", None) == "proposal":
        log_z, error, log_weights = math.nan, math.nan, torch.zeros_like(log_weights)
        doubts = [
            *doubts,
            'variant="proposal" drops the weights, so its samples are biased and it has no log Z.',
        ]
    else:
        doubts = [*doubts, *verdict.doubts(x[typical], log_weights, log_z, error, evidence)]
        x = torch.where(log_weights.isfinite()[:, None], x, x[typical[0]])  # keep every sum finite
    return Result(
        samples=x,
        log_weights=log_weights.log_softmax(0),
        log_z=log_z,
        log_z_se=error,
        reliable=not doubts,
        warnings=[f"Unreliable result. {' '.join(doubts)} {advice}"] * bool(doubts) + notes,
        params=run.density.constrain(x),
        backend=run.target.backend,
        method=method,
        seed=run.seed,
        history=history,
        _ancestors=ancestors,
    )
