"""Judges a finished run. Neither its ESS nor agreement between seeds can vouch for it alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from .. import _thresholds as limit
from .._frontends.layout import model_of
from .._limits import OutOfTime, OverLimit
from .._messages import TargetError
from .._results.checks import Check, at_least, at_most
from .._results.derived import Derived, all_but_the_large
from .._results.description import Description
from .._results.result import Result
from .._results.source import Source
from .._runtime.precision import NoiseCheck, check_maps, check_precision, lost_to_overflow
from .._runtime.run import Run
from .._settings import RDSMC, Method
from .._smc.draws import Draws
from .._weights import ess, normalised, tail_index
from . import prose
from .cross_checks import CrossChecks
from .mode_list import list_modes
from .tails import mass_beyond

Tensor = torch.Tensor

CALLS_TO_JUDGE = 2500  # at most, for draws whose values are known
_PATHS_KEPT = 2048


def judge(
    run: Run,
    method: Method,
    draws: Draws,
    others: CrossChecks,
    asked: Method | None,
    tolerance: float | None = None,
) -> Result:
    """Runs every check, and builds the result. `asked` is the user's method, and `method` the one
    that ran.
    """
    notes = prose.faults(run)
    advice = prose.advice(run, asked, len(draws.x), others.finished)
    run.begin("checking")
    known = draws.values is not None
    draws = _inside_the_support(run, draws, advice)
    x = draws.x
    log_weights = draws.log_weights
    rows = run.kernels.resample(log_weights, 256 if run.density.denoised else 64)
    typical = x[rows]
    rounding = 0.0
    checks = bound_check(run, method)
    not_run = _reasons(others)
    try:
        rounding, probes = _of_the_dtype(run, draws, rows)
        checks += probes
        if run.density.costly:
            not_run["beyond"] = "each call is costly, and the prior is proper"
        elif (beyond := mass_beyond(run, x, log_weights)) is None:
            not_run["beyond"] = "no image of a tail landed past the samples"
        else:
            chance = limit.FEWEST_EFFECTIVE / float(ess(log_weights))
            checks.append(at_most("beyond", beyond, max(limit.MASS_BEYOND, chance)))
    except OverLimit as over:
        if not (known or isinstance(over, OutOfTime)):
            raise
        others = replace(others, finished=False)
    # Weights that are too large to be drawn leave no trace in the spread of the others.
    missed = others.unreached(draws.log_z)
    log_z = draws.log_z
    error = math.hypot(draws.error, rounding, missed)
    if isinstance(method, RDSMC) and method.variant == "proposal":
        log_z = math.nan
        error = math.nan
        log_weights = torch.zeros_like(log_weights)
        checks.append(at_least("weights", 0, 1))
    else:
        checks += _of_the_weights(log_weights, error)
        checks.append(at_most("range", float(typical.abs().max()), limit.FAR * others.scale))
        checks += _against(others, log_z, error)
        if others.level is not None:
            checks.append(_of_the_level(draws, *others.level))
        if tolerance:
            checks.append(at_most("tolerance", error, tolerance))
        # A sample with no weight is replaced, to keep every sum finite.
        kept = torch.arange(len(x), device=x.device).where(log_weights.isfinite(), rows[0])
        x = x[kept]
        draws = replace(draws, blobs={k: v[kept] for k, v in draws.blobs.items()})
    failures = prose.failures(checks)
    names = {check.name for check in checks}
    coordinates = run.density.coordinates
    values, large = all_but_the_large(coordinates, x)
    derived = {name: values.pop(name) for name in coordinates.derived if name not in large}
    for name, blob in draws.blobs.items():
        if blob[0].numel():
            derived[f"{name}_" if name in values else name] = blob
    if any(not blob[0].numel() for blob in draws.blobs.values()):
        notes.append("Blobs that are not numbers, or not one for each point, were not kept.")
    notes += coordinates.notes
    if failures:
        notes.insert(0, f"Unreliable result. {' '.join(failures)} {advice}")
    modes, mode_labels = list_modes(coordinates, others, x, log_weights, draws.ancestors, error)
    model = model_of(run.density)
    source = None
    if model is not None and draws.values is not None:
        source = Source(model, run.density, typical[::16], draws.values[rows[::16]])
    result = Result(
        samples=coordinates.as_samples(x),
        log_weights=log_weights.log_softmax(0),
        log_z=log_z,
        log_z_se=error,
        reliable=not failures,
        warnings=notes,
        params=values,
        backend=run.target.backend.name,
        method=method,
        seed=run.random.seed,
        history=draws.history,
        _ancestors=draws.ancestors,
        calls=run.meter.calls,
        checks=checks,
        not_run={name: reason for name, reason in not_run.items() if name not in names},
        pooled=others.two_way,
        derived=Derived.of(derived, large, source, x) if large else derived,
        corrections=dict(coordinates.corrections),
        modes=modes,
        mode_labels=mode_labels,
        improper=[name for caveat in model.caveats for name in caveat.improper] if model else [],
        _description=Description.of(model) if model else None,
        _paths=_weights_of_paths(draws, others),
    )
    object.__setattr__(result, "_source", source)
    return result


def _weights_of_paths(draws: Draws, others: CrossChecks) -> dict[str, Tensor]:
    """Some log(w / Z) of each direction, for the plot. Among pieces, they are the heaviest's."""
    if (paths := draws.directions) is None:
        paths = {"forward": draws.log_weights - draws.log_z}
    log_z = draws.log_z
    if others.pieces:
        heaviest = max(others.pieces, key=lambda piece: piece.share)
        others, log_z = heaviest.checks, heaviest.log_z
    if "reverse" not in paths and others.reverse_log_weights is not None:
        paths = paths | {"reverse": others.reverse_log_weights - log_z}
    return {name: w[:: -(-len(w) // _PATHS_KEPT)].float().cpu() for name, w in paths.items()}


def _reasons(others: CrossChecks) -> dict[str, str]:
    """Why each check would be missing from this run's list."""
    reasons = dict.fromkeys(
        ("overlap", "unreached", "rhat", "peak", "ledger", "unseen"), "no chains ran"
    )
    if others.r_hat is not None or others.drift is not None:
        reasons |= dict.fromkeys(("overlap", "unreached"), "the run starts from no reference")
        reasons["rhat"] = "the modes are too many for chains to mix"
    if others.too_many_modes:
        reasons |= dict.fromkeys(("overlap", "unreached"), "chains cannot weigh so many modes")
    reasons["search"] = (
        "the run began from a given reference"
        if others.finished
        else "the time or the calls ran out before the search had ended"
    )
    if others.pilot_failed:
        reasons["search"] = "the pilot failed"
    if others.two_way:
        reasons["unreached"] = "the estimate takes the reverse paths in"
    if others.other_log_z is not None:
        reasons["agreement"] = "the other estimate is lower, and too noisy for that to count"
    return reasons | dict.fromkeys(("tail", "outliers"), "no weight is large enough to matter")


def _of_the_dtype(run: Run, draws: Draws, rows: Tensor) -> tuple[float, list[Check]]:
    """The rounding error, and the checks on it. A costly target is not called for them."""
    typical = draws.x[rows]
    if run.density.costly and draws.values is not None:
        rounding = torch.finfo(torch.float64).eps * float(draws.values[rows].abs().max())
    else:
        NoiseCheck()(run, typical, run.values(typical))
        run.kernels.verify(typical)
        check_maps(run)
        rounding = check_precision(run, typical)
    return rounding, [
        at_most("rounding", rounding, limit.LARGEST_ROUNDING),
        at_most("overflow", lost_to_overflow(run, typical), limit.LARGEST_OVERFLOW),
    ]


def bound_check(run: Run, method: Method) -> list[Check]:
    """Checks the rejection estimator's bound, with room for rounding."""
    if not isinstance(method, RDSMC) or (bound := method.log_bound) is None:
        return []
    return [at_most("bound", bound + float(run.counts.excess), bound + 1e-4 * (1 + abs(bound)))]


def _inside_the_support(run: Run, draws: Draws, advice: str) -> Draws:
    """Takes the weight off any point that rounding to the run's dtype has carried over a boundary."""
    x = draws.x.to(run.density.dtype)
    values, blobs = (
        run.kernels.evaluate_with_blobs(x) if draws.values is None else (draws.values, draws.blobs)
    )
    log_weights = torch.where(values.isfinite(), draws.log_weights, -math.inf)
    log_weights = torch.where(normalised(log_weights) > 0, log_weights, -math.inf)
    if not log_weights.isfinite().any():
        raise TargetError(
            f"The log density was minus infinity or NaN at all {len(x)} final particles. Check the target, "
            f"declare its constraints with params=, or raise N. {advice}"
        )
    return replace(draws, x=x, log_weights=log_weights, values=values, blobs=blobs)


def _of_the_weights(log_weights: Tensor, error: float) -> Iterator[Check]:
    yield at_least("ess", float(ess(log_weights)), limit.FEWEST_EFFECTIVE)
    yield at_most("error", error, limit.LARGEST_ERROR)
    dominant = max(limit.DOMINANT_WEIGHT, limit.FEWEST_EFFECTIVE / len(log_weights))
    if float(normalised(log_weights).max()) > dominant:
        top = log_weights.topk(math.isqrt(len(log_weights))).values
        yield at_most("tail", tail_index(log_weights), limit.HEAVY_TAIL)
        yield at_most("outliers", float(top[0] - top[-1]), limit.TOP_WEIGHT_SPAN)


def _of_the_level(draws: Draws, level: float, error: float) -> Check:
    """Compares the samples' mean log density with that of chains. Particles that lag behind the
    temperature, or that were caught on the way, differ in it.
    """
    assert draws.values is not None
    weights = normalised(draws.log_weights)
    gaps = (draws.values - level).where(weights > 0, 0)
    gap = weights @ gaps
    by_family = torch.bincount(draws.ancestors.cpu(), (weights * (gaps - gap)).cpu())
    own_error = float(by_family.norm())
    return at_most("level", abs(float(gap)), limit.GAP_IN_ERRORS * math.hypot(error, own_error))


def _against(others: CrossChecks, log_z: float, error: float) -> Iterator[Check]:
    yield at_least("finished", others.finished, 1)
    if others.pilot_failed:
        yield at_least("pilot", 0, 1)
    if others.smallest_peak is not None:
        yield at_most("search", others.smallest_peak, limit.LARGEST_HIDDEN_PEAK)
    if others.too_many_modes and others.level is None:
        yield at_most("crowd", error, limit.LARGEST_ERROR_AMONG_MANY_MODES)
    if others.r_hat is not None:
        yield at_most("rhat", others.r_hat, limit.LARGEST_R_HAT)
    if others.drift is not None:
        yield at_most("drift", others.drift, limit.LARGEST_DRIFT)
    if others.least_log_z is not None:
        yield at_most("peak", others.least_log_z - log_z, limit.LARGEST_PEAK_EXCESS)
    if others.log_left_out is not None:
        yield at_most(
            "ledger", math.exp(min(others.log_left_out - log_z, 700)), limit.LARGEST_LEFT_OUT
        )
    if others.rare_share is not None:
        yield at_most("unseen", others.rare_share, limit.LARGEST_RARE_SHARE)
    if (met := others.overlap(log_z)) is not None:
        yield at_least("overlap", met, limit.LEAST_OVERLAP)
        if others.has_forward_estimate:
            yield at_most("unreached", others.unreached(log_z), limit.UNREACHED_MASS)
    if others.other_log_z is None:
        return
    gap = others.other_log_z - log_z
    if not gap <= 0 or others.other_se < limit.PRECISE_ESTIMATE:
        allowed = max(limit.LARGEST_GAP, limit.GAP_IN_ERRORS * math.hypot(error, others.other_se))
        yield at_most("agreement", abs(gap), allowed)
