"""The outer SMC: Algorithm 1 of Wu, Han, Naesseth and Cunningham (2025).

A particle's weight is `path + twist`, and the two are kept apart in float64. The path is exact:
the forward kernels over the proposals really drawn from. The twist estimates the noised density
and only steers resampling, so a wild one early on cannot spoil Z.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch

from ..._runtime.run import Run
from ..._settings import RDSMC
from ..._storage.trees import storable
from ..._weights import ess, normalised
from ..interface import Draws, history_row
from .schedules import Level

Tensor = torch.Tensor

# All of a particle's inner chains can miss a bounded support, yet it may still lead there. So no
# particle's chance of being resampled falls below this fraction of an even share.
_FLOOR = 0.01


@storable
@dataclass(frozen=True)
class Particles:
    x: Tensor
    label: Tensor  # which component of the reference, if there is one
    ancestor: Tensor
    path: Tensor
    twist: Tensor
    guidance: Tensor  # what the inner chains say about the next move
    step_size: Tensor
    acceptance: Tensor

    @functools.cached_property
    def log_weights(self) -> Tensor:
        return (self.path + self.twist).nan_to_num(-math.inf, math.inf, -math.inf)


class Proposal(Protocol):
    """The reverse kernels and twists of one way to run the diffusion."""

    levels: list[Level]  # at t = 0, ..., T

    def place(self, particles: Particles) -> Tensor:
        """In the target's coordinates, for t > 0."""
        ...

    def start(self, count: int) -> Particles:
        """At t = T, not yet weighed."""
        ...

    def propose(self, particles: Particles, t: int) -> Particles:
        """From t to t - 1, with the path weight of that move."""
        ...

    def reweight(self, particles: Particles, t: int) -> Particles:
        """With the twist and guidance that inner chains estimate at t."""
        ...

    def can_resample(self, t: int) -> bool: ...


def fresh(x: Tensor, label: Tensor, path: Tensor, step_size: float | None) -> Particles:
    ancestor, unknown = torch.arange(len(x), device=x.device), path.new_full((), math.nan)
    step = path.new_full((), step_size or math.nan)
    return Particles(x, label, ancestor, path, torch.zeros_like(path), x, step, unknown)


def diffuse(run: Run, proposal: Proposal, settings: RDSMC, count: int) -> Draws:
    T = len(proposal.levels) - 1
    run.begin("sampling", T)
    particles, rows, first = run.recall(
        "particles", lambda: (proposal.reweight(proposal.start(count), T), run.zeros(0, 7), T)
    )

    def report(t: int, parents: Tensor | None) -> None:
        if run.hooks.callback:
            x = proposal.place(particles) if t else particles.x
            run.report(x, particles.log_weights, parents, time=proposal.levels[t].time)

    report(first, None)
    for t in range(first, 0, -1):
        degenerate = (
            settings.variant == "smc"
            and proposal.can_resample(t)
            and t / T <= (settings.resample_from or 0)
            and bool(ess(particles.log_weights) < count * (settings.ess_threshold or 0))
        )
        rows = torch.cat([rows, _history_row(run, particles, proposal.levels[t].noise, degenerate)])
        parents = torch.arange(count, device=run.device)
        if degenerate:
            particles, parents = resample(run, particles, settings.resampling)
        particles = proposal.propose(particles, t)
        particles = proposal.reweight(particles, t - 1)
        run.keep("particles", (particles, rows, t - 1))
        run.progress.show(T - t + 1)
        report(t - 1, parents)
    rows = torch.cat([rows, _history_row(run, particles, 0.0, False)])
    draws = Draws(particles.x, particles.log_weights, particles.ancestor, rows, "noise")
    return replace(draws, resampling=settings.resampling, label=particles.label)


def resample(run: Run, particles: Particles, scheme: str | None) -> tuple[Particles, Tensor]:
    count = len(particles.x)
    probabilities = normalised(particles.log_weights).clamp(min=_FLOOR / count)
    log_expected = (probabilities * (count / probabilities.sum())).log()
    parents = run.resample(log_expected, count, scheme)
    names = ("x", "label", "ancestor", "twist", "guidance")
    rows = {name: getattr(particles, name)[parents] for name in names}
    return replace(particles, path=(particles.path - log_expected)[parents], **rows), parents


def _history_row(run: Run, particles: Particles, noise: float, resampled: bool) -> Tensor:
    moves = particles.acceptance, particles.step_size
    return history_row(run, noise, particles.log_weights, resampled, moves)


def clipped(score: Tensor, most: float | None) -> Tensor:
    score = score.nan_to_num(0, 0, 0)
    if most is None or math.isinf(most):
        return score
    return score * (most / score.norm(dim=1, keepdim=True)).clamp(max=1)
