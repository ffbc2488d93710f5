"""Fits the reference: anneal from it, refit it to where the chains end, and repeat."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._backends.mixture import Mixture
from .._backends.problem import Outcome, Problem
from .basins import MOST_BASINS, Survey
from .budget import gradient_cap, population
from .em import refit
from .gaussians import Gaussian, mixture_of
from .lifted import allocate, around, in_target_space, shape_of
from .patches import patched
from .run import Run
from .steps import adapted
from .weights import ess, log_mean, shares, tail_index

Tensor = torch.Tensor

# Each shape comes in four sizes, for the tails. In high dimension a small factor is a long way.
_LOG_RADII, _RADIUS_WEIGHTS = (0.0, 0.7, 1.8, 4.0), (0.76, 0.16, 0.06, 0.02)
_FLOOR = 0.05  # of the weight, shared evenly among the shapes
_NEGLIGIBLE = 14.0  # nats below the whole mass
_GOOD_ENOUGH = 0.4  # ESS fraction of plain importance sampling
_MOST_ROUNDS = 6


@dataclass(frozen=True)
class Trial:
    """Independent annealing chains from the whole reference."""

    label: Tensor
    outcome: Outcome
    log_weights: Tensor
    step: Tensor

    @property
    def efficiency(self) -> float:
        return float(ess(self.log_weights)) / len(self.label)


def attempt(run: Run, reference: Mixture, problem: Problem, adapt: bool = True) -> Trial:
    """Runs a problem from the reference, after a few short runs that find its step size."""
    step = torch.as_tensor(problem.step, dtype=torch.float64, device=run.device)
    for _ in range(6 * (adapt and problem.moves > 0)):
        short = replace(problem, particles=256, levels=min(problem.levels, 6), step=step)
        acceptance = run.anneal(around(short, reference, allocate(run, reference, 256))).acceptance
        step = adapted(step, acceptance).clamp(max=1.2)
        if not abs(acceptance - 0.75) > 0.1:
            break
    label = allocate(run, reference, problem.particles)
    outcome = run.anneal(around(replace(problem, step=step), reference, label))
    return Trial(label, outcome, outcome.log_mean, step)


def with_tails(parts: list[Gaussian], masses: Tensor) -> Mixture:
    radii = (masses.new_tensor(_LOG_RADII) / math.sqrt(len(parts[0].mean))).exp()
    return mixture_of(parts, _floored(masses)[:, None] * masses.new_tensor(_RADIUS_WEIGHTS), radii)


def fit_reference(run: Run, found: Survey, effort: float | None) -> Mixture:
    run.begin("fitting")
    count = population(
        run, effort, 40, max(1024, min(4 * run.dim, 4096)), 8192 if run.dim < 24 else 4096
    )
    bounds = found.log_mass_bounds
    reference = with_tails(found.parts, (bounds - bounds.max()).clamp(min=-3).exp())
    most = max(1, min(MOST_BASINS, int(400 / run.dim**1.2)))
    leapfrogs = 1 if run.density.gradient_free else 3
    step, gain, stop = run.dim**-0.25, math.inf, run.gradients + gradient_cap(run, effort) / 4
    for round_ in range(_MOST_ROUNDS):
        run.show(round_ + 1)
        plain = attempt(run, reference, Problem(count, moves=0))
        if not plain.log_weights.isfinite().any():
            break
        if round_ == 0:  # the weights so far were guesses
            matter = (bounds > log_mean(plain.log_weights) - _NEGLIGIBLE) | (bounds == bounds.max())
            masses = _masses(reference, plain)
            reference = with_tails(
                [p for p, m in zip(found.parts, matter, strict=True) if m], masses[matter] + 1e-300
            )
            plain = attempt(run, reference, Problem(count, moves=0))
        good = plain.efficiency > _GOOD_ENOUGH and tail_index(plain.log_weights) < 0.5
        if good or gain < 0.05 or (round_ and run.gradients > stop):
            break
        levels = (4 if plain.efficiency > 0.05 else 12) * 3 // leapfrogs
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
    return torch.where(shape_of(reference, label) == shapes, values, -math.inf)


def _masses(reference: Mixture, trial: Trial) -> Tensor:
    return shares(_by_shape(reference, trial.label, trial.log_weights).logsumexp(1))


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
    weights = (_floored(masses) * (masses > math.exp(-_NEGLIGIBLE))) @ shares(
        _by_shape(reference, label, log_weights)
    )
    order = run.uniform(len(live)).argsort()  # the fit holds out by position
    x, weights = in_target_space(reference, label, trial.outcome.pick[live])[order], weights[order]
    gradient = None if run.density.gradient_free else run.evaluate(x)[1]
    parts, masses = refit(reference, x, gradient, weights / weights.sum(), max(most, len(masses)))
    if not parts:
        return reference, 0.0
    refitted = with_tails(parts, masses)
    return refitted, float(weights @ (refitted.log_prob(x) - reference.log_prob(x)) / weights.sum())
