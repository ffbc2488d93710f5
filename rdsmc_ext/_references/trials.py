"""Short annealing runs from a reference, which measure how well it fits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from .._backends.problem import Outcome, Problem
from .._mcmc.steps import TARGET_ACCEPTANCE, adapted
from .._runtime.run import Run
from .._weights import ess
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


def attempt(run: Run, reference: Reference, problem: Problem, adapt: bool = True) -> Trial:
    """Runs a problem from the reference, after a few short runs that find its step size."""
    step = torch.as_tensor(problem.step, dtype=torch.float64, device=run.device)
    for _ in range(6 * (adapt and problem.moves > 0)):
        short = replace(problem, particles=256, levels=min(problem.levels, 6), step=step)
        acceptance = run.anneal(reference.pose(short, allocate(run, reference, 256))).acceptance
        step = adapted(step, acceptance).clamp(max=1.2)
        if not abs(acceptance - TARGET_ACCEPTANCE) > 0.1:
            break
    label = allocate(run, reference, problem.particles)
    outcome = run.anneal(reference.pose(replace(problem, step=step), label))
    return Trial(label, outcome, outcome.log_mean, step, problem)
