"""Repeats a frozen run until log Z has the standard error that was asked for.

To stop when the error looks small would bias Z, since a batch that misses the large weights has both
a low mean and a low spread. So each batch's weight in the average is fixed before it is drawn, from
the batches before it, and the run ends when the weights sum to 1. The errors then form a martingale.
The first batch gets no weight, and only tells how many more are needed. Only if the error still ends
up too large are the weights given again, for a stricter goal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from .._limits import OverLimit
from .._runtime.run import Run
from .._smc.draws import Draws
from .._storage.trees import storable
from .pilot.annealing import Ensembles

Tensor = torch.Tensor

Batch = Callable[[Run, Ensembles], tuple[Draws, Ensembles]]

_MARGIN = 0.93  # of the tolerance, so that the last batch seldom tips the error over it
_MOST = 100_000  # batches


@storable("Batches")
@dataclass(frozen=True)
class Batches:
    """Each batch's estimate, and for each particle one of its draws, picked by weight."""

    estimates: Tensor  # (K, 2): log Z and its error
    log_weights: Tensor  # summed over the batches
    rows: dict[str, Tensor]  # "x", "family", perhaps "value", and blobs with a prefix
    ensembles: Ensembles = None  # where the last batch's chains stopped

    def extended(self, run: Run, draws: Draws, ensembles: Ensembles) -> Batches:
        total = self.log_weights.logaddexp(draws.log_weights)
        swap = run.random.uniform(len(total)).log() < draws.log_weights - total
        fresh = _rows(draws, len(self.estimates))
        rows = {
            name: fresh.get(name, old * math.nan).where(swap.view(-1, *[1] * (old.dim() - 1)), old)
            for name, old in self.rows.items()
        }
        return Batches(torch.cat([self.estimates, _estimate(draws)]), total, rows, ensembles)


def _estimate(draws: Draws) -> Tensor:
    return draws.log_weights.new_tensor([[draws.log_z, draws.error]])


def _rows(draws: Draws, number: int) -> dict[str, Tensor]:
    rows = {"x": draws.x, "family": draws.ancestors + number * len(draws.x)}
    if draws.values is not None:
        rows["value"] = draws.values
    return rows | {f"+{name}": value for name, value in draws.blobs.items()}


def variance_of(estimates: np.ndarray) -> float:
    """The variance of one batch's Z over the true one. Many batches show it by their spread too."""
    ratios = np.exp(estimates[:, 0] - estimates[:, 0].max())
    ratios /= ratios.mean()
    # An error that is unknown is not small, unless its batch has no weight at all.
    errors = np.where(ratios == 0, 0, np.nan_to_num(estimates[:, 1], nan=np.inf, posinf=np.inf))
    within = np.mean((ratios * errors) ** 2)
    between = ratios.var() if len(ratios) >= 16 else 0
    return float(max(within, between))


def weights_for(
    goal: float, first: Callable[[int], np.ndarray], expect: Callable[[int], None]
) -> np.ndarray:
    """Each batch's weight. `first(k)` gives the estimates of the first k, and draws any that are new."""
    weights = [0.0]
    left = 1.0
    squares = 0.0
    while left > 1e-12:
        # A weight cannot be taken back, so a variance from few batches is taken to be larger.
        variance = variance_of(first(len(weights))) * (1 + 1 / len(weights))
        room = goal**2 / max(variance, 1e-300) - squares
        more = math.ceil(left**2 / room) if room > left**2 / _MOST else 1
        expect(len(weights) + more)
        weights.append(left / max(1, more))
        left = left - weights[-1]
        squares = squares + weights[-1] ** 2
    return np.array(weights)


def repeat_to_tolerance(
    run: Run,
    start: Draws,
    batch: Batch,
    tolerance: float,
    other_errors: Callable[[int, float], tuple[float, float]],
) -> tuple[Draws, int, bool]:
    """The draws of all batches, their number, and whether the calls and the time lasted.

    For so many batches and a log Z, `other_errors` gives the two that the verdict will add: the mass
    that may be unreached, and the rounding error.
    """
    state = Batches(_estimate(start), start.log_weights, _rows(start, 0))
    state = run.recall("batches", lambda: state)
    run.progress.begin("refining", None)

    def first(count: int) -> np.ndarray:
        nonlocal state
        while (done := len(state.estimates)) < count:
            other = run.repetition(done)
            state = run.keep("batches", state.extended(other, *batch(other, state.ensembles)))
            run.progress.note(run.meter.calls, float(state.estimates[:, 0].mean()))
            run.progress.show(done + 1)
        return state.estimates[:count].cpu().numpy()

    def average(weights: np.ndarray) -> tuple[float, float, float, float]:
        estimates = first(len(weights))
        top = estimates[:, 0].max()
        log_z = float(top + np.log(weights @ np.exp(estimates[:, 0] - top)))
        error = math.sqrt(variance_of(estimates) * (weights @ weights))
        return log_z, error, *other_errors(len(weights), log_z)

    goal = tolerance
    found = None
    lasted = True
    try:
        while found is None or math.hypot(*found[1:]) > tolerance > 1.1 * found[3]:
            goal *= _MARGIN
            if variance_of(first(len(state.estimates))) > _MOST * goal**2:
                found = None
                break
            found = average(weights_for(goal, first, run.progress.expect))
    except OverLimit:  # which does not depend on what the batches held
        found = None
        lasted = False
    count = len(state.estimates)
    log_z, error, *_ = found or average(np.full(count, 1 / count))
    rows = state.rows
    log_weights = state.log_weights.log_softmax(0) + math.log(len(start.x)) + log_z
    draws = replace(start, x=rows["x"], values=rows.get("value"), log_weights=log_weights)
    blobs = {name[1:]: value for name, value in rows.items() if name[0] == "+"}
    families = rows["family"].unique(return_inverse=True)[1]
    return replace(draws, ancestors=families, blobs=blobs, known_error=error), count, lasted
