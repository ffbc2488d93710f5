"""Judges a finished run. Neither its ESS nor agreement between seeds can vouch for it alone."""

from __future__ import annotations

import math

import torch

from .pilot import Evidence
from .precision import ask_for_float64
from .run import Run
from .scouts import FAR, infinite_at, show
from .settings import AIS, RDSMC, Method
from .weights import ess, shares, tail_index

Tensor = torch.Tensor

_LARGEST_ERROR = 0.15
_LARGEST_ERROR_IN_A_CROWD = 0.04  # modes that no chain entered add nothing to the error bar
_FEWEST_EFFECTIVE = 20
_LARGEST_GAP = 0.2  # between two estimates of log Z, if it is also four standard errors
_UNREACHED = 0.1  # of the scouts' mass


def advice(method: Method, count: int) -> str:
    if isinstance(method, RDSMC) and method.proposal != "reference":
        return "Try the default method: sample(target)."
    if isinstance(method, RDSMC):
        return "Try sample(target, method=TemperedSMC()), or method=RDSMC(effort=10)."
    other = (
        "TemperedSMC()" if isinstance(method, AIS) else f"TemperedSMC(), N={4 * max(count, 1024)}"
    )
    return f"Try the default method, sample(target), or sample(target, method={other})."


def doubts(
    typical: Tensor, log_weights: Tensor, log_z: float, error: float, evidence: Evidence
) -> list[str]:
    """Everything seen that makes the result unreliable."""
    found, effective = [], float(ess(log_weights))
    if effective < _FEWEST_EFFECTIVE or not error <= _LARGEST_ERROR:
        found.append(
            f"Too few particles carry the weight: the ESS is {effective:.1f} of {len(log_weights)}, and the "
            f"standard error of log Z is {error:.2g}. N may be too small, or the target hard or improper."
        )
    elif float(shares(log_weights).max()) > max(0.01, 20 / len(log_weights)):
        top = log_weights.topk(math.isqrt(len(log_weights))).values
        if (index := tail_index(log_weights)) > 0.7 or top[0] - top[-1] > math.log(20):
            found.append(
                f"A few weights stand far above the rest (Pareto index {index:.2f}), so mass may be missing."
            )
    if evidence.crowded and error > _LARGEST_ERROR_IN_A_CROWD:
        found.append(
            "There are too many modes for the reference, and annealing did not make up for it."
        )
    if evidence.rising or typical.abs().max() > FAR:
        seen = (
            "The scouts never stopped climbing"
            if evidence.rising
            else f"Samples lie beyond {FAR:g}"
        )
        found.append(f"{seen}, so the target may be improper.")
    if (share := evidence.unreached(log_z)) > _UNREACHED:
        found.append(
            f"{share:.0%} of the scouts found mass that the sampler hardly reaches, so log Z may be "
            "too low, or the target improper."
        )
    if evidence.other_log_z is not None:
        gap = evidence.other_log_z - log_z
        # An estimate that misses mass comes out low, so a lower one must be precise to count.
        counts = gap > 0 or evidence.other_se < 0.1
        if counts and abs(gap) > max(_LARGEST_GAP, 4 * math.hypot(error, evidence.other_se)):
            found.append(
                f"An independent estimate gives log Z = {evidence.other_log_z:.2f} ± "
                f"{evidence.other_se:.2f}, against this run's {log_z:.2f}. One of them misses "
                "mass, or the target is improper."
            )
    return found


def faults(run: Run) -> list[str]:
    """What the target did wrong at the points that the sampler drew. Plus infinity is an error."""
    drawn, nan, bad_gradients, infinite = (int(count) for count in run.faults.tolist())
    if infinite:
        ask_for_float64(run)
        raise infinite_at(run.witness)
    found = []
    if nan:
        found.append(
            f"The log density was NaN at {nan:,} of {drawn:,} points, such as x = {show(run.witness)}. "
            "They count as zero density; return -inf there if that is meant."
        )
    if bad_gradients > drawn / 1000:
        found.append(
            f"The gradient was NaN or infinite at {bad_gradients:,} of {drawn:,} points where the density "
            "is finite. The answer holds, but moves there are blind. A common cause is a torch.where "
            "whose unused branch is invalid; clamp that branch's input."
        )
    return found
