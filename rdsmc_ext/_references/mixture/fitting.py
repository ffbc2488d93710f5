"""Fits the mixture: anneal from it, refit it to where the chains end, and repeat."""

from __future__ import annotations

import math

import torch

from ..._backends.problem import Problem
from ..._mcmc.scouts import typical_drop
from ..._runtime.budget import few_enough, gradient_cap, population
from ..._runtime.run import Run
from ..._thresholds import (
    LARGEST_REFIT,
    MOST_BASINS,
    NEGLIGIBLE_MASS,
    SMALLEST_GAIN,
    WORKABLE_EFFICIENCY,
)
from ..._weights import ess, log_mean, normalised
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


def first_mixture(
    run: Run, parts: list[Gaussian], bounds: Tensor, effort: float | None
) -> tuple[Mixture, Trial]:
    """From a Gaussian for each basin and upper bounds on their log masses, with a plain trial."""
    count = few_enough(run, population(run, effort, 40, 512, 8192 if run.dim < 24 else 4096), 4)
    reference = with_tails(parts, (bounds - bounds.max()).clamp(min=-3).exp())
    plain = attempt(run, reference, Problem(count, moves=0))
    if len(parts) == 1 or not plain.log_weights.isfinite().any():
        return reference, plain
    matter = (bounds > log_mean(plain.log_weights) - NEGLIGIBLE_MASS) | (bounds == bounds.max())
    kept = [part for part, matters in zip(parts, matter, strict=True) if matters]
    reference = with_tails(kept, _masses(reference, plain)[matter] + 1e-300)
    return reference, attempt(run, reference, plain.problem)


def refined(
    run: Run, reference: Mixture, plain: Trial, effort: float | None
) -> tuple[Mixture, Trial]:
    if plain.good or run.dim > LARGEST_REFIT:
        return reference, plain
    most = max(1, min(MOST_BASINS, int(400 / run.dim**1.2)))
    leapfrogs = 1 if run.density.gradient_free else 3
    step, stop = run.dim**-0.25, run.tally.calls + gradient_cap(run, effort) / 4
    for round_ in range(_MOST_ROUNDS):
        run.progress.show(round_ + 1)
        levels = (4 if plain.efficiency > WORKABLE_EFFICIENCY else 12) * 3 // leapfrogs
        problem = Problem(
            len(plain.label), levels=levels, leapfrogs=leapfrogs, step=step, jitter=0.5
        )
        trial = attempt(run, reference, problem)
        refitted, gain = _improved(run, reference, trial, most)
        if plain.efficiency < WORKABLE_EFFICIENCY and _drops_a_mode(run, reference, refitted):
            break
        reference = refitted
        step, plain = float(trial.step), attempt(run, reference, plain.problem)
        if plain.good or gain < SMALLEST_GAIN or run.tally.calls > stop:
            break
    return patched(run, reference, effort), plain


def _drops_a_mode(run: Run, before: Mixture, after: Mixture) -> bool:
    """Chains from a poor reference weigh the modes so roughly that a real one can get none."""
    heights, lost = (
        run.values(before.means),
        before.log_prob(before.means) - after.log_prob(before.means),
    )
    drop = typical_drop(run.dim)
    return bool(((lost > drop) & (heights > heights.max() - drop)).any())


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
