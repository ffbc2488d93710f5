"""The outer SMC: Algorithm 1 of the paper.

A particle's weight is `path + twist`, and the two are kept apart in float64. The path is exact:
the forward kernels over the proposals really drawn from. The twist estimates the noised density
and only steers resampling, so a wild one early on cannot spoil Z.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch

from .._results.trees import storable
from .run import Run
from .settings import RDSMC
from .weights import draw, ess, log_mean, shares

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

    @property
    def log_weights(self) -> Tensor:
        return (self.path + self.twist).nan_to_num(-math.inf, math.inf, -math.inf)


class Guide(Protocol):
    """The proposals and twists of one way to run the diffusion."""

    noises: list[float]  # sigma / alpha at t = 0, ..., T

    def start(self, count: int) -> Particles:
        """At t = T."""
        ...

    def move(self, particles: Particles, t: int) -> Particles:
        """From t to t - 1, with the path updated and the twist estimated afresh."""
        ...

    def can_resample(self, t: int) -> bool: ...


def fresh(x: Tensor, label: Tensor, path: Tensor, step_size: float | None) -> Particles:
    ancestor, unknown = torch.arange(len(x), device=x.device), path.new_full((), math.nan)
    return Particles(
        x,
        label,
        ancestor,
        path,
        torch.zeros_like(path),
        x,
        path.new_full((), step_size or math.nan),
        unknown,
    )


def diffuse(run: Run, guide: Guide, settings: RDSMC, count: int) -> tuple[Particles, Tensor]:
    """The final particles, and a row of diagnostics for each of the T + 1 levels."""
    T = len(guide.noises) - 1
    run.begin("sampling", T)
    particles, rows, first = run.recall(
        "particles", lambda: (guide.start(count), run.faults.new_empty(0, 7), T)
    )
    for t in range(first, 0, -1):
        resample = (
            settings.variant == "smc"
            and guide.can_resample(t)
            and t / T <= (settings.resample_from or 0)
            and bool(ess(particles.log_weights) < count * (settings.ess_threshold or 0))
        )
        rows = torch.cat([rows, _diagnostics(run, particles, guide.noises[t], resample)])
        if resample:
            particles = _resampled(run, particles, settings.resampling)
        particles = guide.move(particles, t)
        run.keep("particles", (particles, rows, t - 1))
        run.show(T - t + 1)
    return particles, torch.cat([rows, _diagnostics(run, particles, 0.0, False)])


def _resampled(run: Run, particles: Particles, scheme: str | None) -> Particles:
    count = len(particles.x)
    chances = shares(particles.log_weights).clamp(min=_FLOOR / count)
    log_expected = (chances * (count / chances.sum())).log()
    parents = draw(run, log_expected, count, scheme)
    rows = {
        name: getattr(particles, name)[parents]
        for name in ("x", "label", "ancestor", "twist", "guidance")
    }
    return replace(particles, path=(particles.path - log_expected)[parents], **rows)


def _diagnostics(run: Run, particles: Particles, noise: float, resampled: bool) -> Tensor:
    return history_row(
        run, noise, particles.log_weights, resampled, particles.acceptance, particles.step_size
    )


HISTORY = ("ess", "log_z", "acceptance", "step_size", "resampled", "gradients")


def history_row(
    run: Run,
    position: float,
    log_weights: Tensor,
    resampled: bool,
    acceptance: Tensor,
    step_size: Tensor,
) -> Tensor:
    """(1, 7): the noise or the temperature, then the columns of HISTORY."""
    known = [log_weights.new_full((), value) for value in (position, resampled, run.gradients)]
    return torch.stack(
        [known[0], ess(log_weights), log_mean(log_weights), acceptance, step_size, *known[1:]]
    )[None]


def clipped(score: Tensor, most: float | None) -> Tensor:
    score = score.nan_to_num(0, 0, 0)
    if most is None or math.isinf(most):
        return score
    return score * (most / score.norm(dim=1, keepdim=True)).clamp(max=1)
