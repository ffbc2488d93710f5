"""Fits the mixture: anneal from it, refit it to where the chains end, and repeat."""

from __future__ import annotations

import math

import torch

from ..._backends.problem import Problem
from ..._runtime.budget import gradient_cap, population
from ..._runtime.run import Run
from ..._thresholds import (
    FINITE_VARIANCE,
    GOOD_EFFICIENCY,
    MOST_BASINS,
    NEGLIGIBLE_MASS,
    SMALLEST_GAIN,
    WORKABLE_EFFICIENCY,
)
from ..._weights import ess, log_mean, normalised, tail_index
from ..trials import Trial, attempt
from .em import refit
from .gaussians import Gaussian, mixture_of
from .model import Mixture
from .patches import patched

Tensor = torch.Tensor

# Each shape comes in four sizes, for the tails. In high dimension a small factor is a long way.
_LOG_RADII, _RADIUS_WEIGHTS = (0.0, 0.7, 1.8, 4.0), (0.76, 0.16, 0.06, 0.02)
_FLOOR = 0.05  # of the weight, shared evenly among the shapes
_MOST_ROUNDS = 6


def with_tails(parts: list[Gaussian], masses: Tensor) -> Mixture:
    radii = (masses.new_tensor(_LOG_RADII) / math.sqrt(len(parts[0].mean))).exp()
    return mixture_of(parts, _floored(masses)[:, None] * masses.new_tensor(_RADIUS_WEIGHTS), radii)


def fit_mixture(run: Run, parts: list[Gaussian], bounds: Tensor, effort: float | None) -> Mixture:
    """From a Gaussian for each basin, and upper bounds on their log masses."""
    count = population(
        run, effort, 40, max(1024, min(4 * run.dim, 4096)), 8192 if run.dim < 24 else 4096
    )
    reference = with_tails(parts, (bounds - bounds.max()).clamp(min=-3).exp())
    most = max(1, min(MOST_BASINS, int(400 / run.dim**1.2)))
    leapfrogs = 1 if run.density.gradient_free else 3
    step, gain, stop = run.dim**-0.25, math.inf, run.tally.calls + gradient_cap(run, effort) / 4
    for round_ in range(_MOST_ROUNDS):
        run.progress.show(round_ + 1)
        plain = attempt(run, reference, Problem(count, moves=0))
        if not plain.log_weights.isfinite().any():
            break
        if round_ == 0:  # the weights so far were guesses
            matter = (bounds > log_mean(plain.log_weights) - NEGLIGIBLE_MASS) | (
                bounds == bounds.max()
            )
            masses = _masses(reference, plain)
            reference = with_tails(
                [p for p, m in zip(parts, matter, strict=True) if m], masses[matter] + 1e-300
            )
            plain = attempt(run, reference, Problem(count, moves=0))
        good = (
            plain.efficiency > GOOD_EFFICIENCY and tail_index(plain.log_weights) < FINITE_VARIANCE
        )
        if good or gain < SMALLEST_GAIN or (round_ and run.tally.calls > stop):
            break
        levels = (4 if plain.efficiency > WORKABLE_EFFICIENCY else 12) * 3 // leapfrogs
        trial = attempt(
            run,
            reference,
            Problem(count, levels=levels, leapfrogs=leapfrogs, step=step, jitter=0.5),
        )
        step = float(trial.step)
        reference, gain = _improved(run, reference, trial, most)
    return patched(run, reference, effort) if round_ else reference


def _floored(masses: Tensor) -> Tensor:
    return (1 - _FLOOR) * masses / masses.sum() + _FLOOR / len(masses)


def _by_shape(reference: Mixture, label: Tensor, values: Tensor) -> Tensor:
    """(K, P): each value in its shape's row, and -inf elsewhere."""
    shapes = torch.arange(len(reference.means), device=label.device)[:, None]
    return torch.where(reference.shape_of(label) == shapes, values, -math.inf)


def _masses(reference: Mixture, trial: Trial) -> Tensor:
    return normalised(_by_shape(reference, trial.label, trial.log_weights).logsumexp(1))


def _improved(run: Run, reference: Mixture, trial: Trial, most: int) -> tuple[Mixture, float]:
    """The refitted reference, and how much better it explains the chains."""
    live = trial.log_weights.isfinite().nonzero()[:, 0]
    if len(live) < 16:
        return reference, 0.0
    # Flatten the weights until a quarter of the chains count, and keep every shape that has mass.
    powers = 0.7 ** torch.arange(24, dtype=torch.float64, device=run.device)[:, None]
    flattened = trial.log_weights[live] * powers
    enough = ess(flattened) >= len(live) / 4
    log_weights = flattened[enough.long().argmax() if enough.any() else -1]
    masses, label = _masses(reference, trial), trial.label[live]
    weights = (_floored(masses) * (masses > math.exp(-NEGLIGIBLE_MASS))) @ normalised(
        _by_shape(reference, label, log_weights)
    )
    order = run.random.uniform(len(live)).argsort()  # the fit holds out by position
    x, weights = reference.place(label, trial.outcome.pick[live])[order], weights[order]
    gradient = None if run.density.gradient_free else run.evaluate(x)[1]
    parts, masses = refit(reference, x, gradient, weights / weights.sum(), max(most, len(masses)))
    if not parts:
        return reference, 0.0
    refitted = with_tails(parts, masses)
    return refitted, float(weights @ (refitted.log_prob(x) - reference.log_prob(x)) / weights.sum())
