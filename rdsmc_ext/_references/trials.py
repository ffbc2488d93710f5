"""Short annealing runs from a reference, which measure how well it fits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from .._backends.problem import Outcome, Problem
from .._mcmc.steps import TARGET_ACCEPTANCE, adapted, longest_step
from .._runtime.run import Run
from .._thresholds import FINITE_VARIANCE, GOOD_EFFICIENCY
from .._weights import ess, log_mean, standard_error, tail_index
from .interface import Reference, allocate

Tensor = torch.Tensor


@dataclass(frozen=True)
class Trial:
    """Independent annealing chains from the whole reference."""

    label: Tensor
    outcome: Outcome
    log_weights: Tensor
    step: Tensor
    problem: Problem

    @property
    def efficiency(self) -> float:
        return float(ess(self.log_weights)) / len(self.label)

    @property
    def good(self) -> bool:
        """Whether a better reference is not worth looking for."""
        return self.efficiency > GOOD_EFFICIENCY and tail_index(self.log_weights) < FINITE_VARIANCE

    @property
    def estimate(self) -> tuple[float, float]:
        """log Z and its standard error."""
        chains = torch.arange(len(self.label), device="cpu")
        return float(log_mean(self.log_weights)), standard_error(self.log_weights, chains, None)


def attempt(run: Run, reference: Reference, problem: Problem, adapt: bool = True) -> Trial:
    """Runs a problem from the reference, after a few short runs that find its step size."""
    step = torch.as_tensor(problem.step, dtype=torch.float64, device=run.device)
    for _ in range(6 * (adapt and problem.moves > 0)):
        count = min(256, problem.particles // 4)
        short = replace(problem, particles=count, levels=min(problem.levels, 6), step=step)
        acceptance = run.anneal(reference.pose(short, allocate(run, reference, count))).acceptance
        step, before = adapted(step, acceptance).clamp(max=longest_step(problem.leapfrogs)), step
        if not abs(acceptance - TARGET_ACCEPTANCE) > 0.1 or step == before:
            break
    label = allocate(run, reference, problem.particles)
    outcome = run.anneal(reference.pose(replace(problem, step=step), label))
    return Trial(label, outcome, outcome.log_mean, step, problem)
