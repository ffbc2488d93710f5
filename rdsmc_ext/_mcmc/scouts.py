"""Scouts: short HMC chains from starts of many scales, which find where the mass might be.

Each chain tunes its own steps, so none is an exact sampler. They are never resampled by weight,
so a small mode survives. They are chains, not optimisers: a mode may hold no mass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import torch

from .._backends.problem import Outcome, Problem
from .._messages import TargetError, show
from .._runtime.precision import ask_for_float64, check_for_noise
from .._runtime.run import Run
from .._thresholds import FAR

Tensor = torch.Tensor

_HUGE = 1e30
LEAPFROGS = 5


@dataclass(frozen=True)
class Scouts:
    x: Tensor
    value: Tensor
    gradient: Tensor
    width: Tensor  # (B, d): how far the density is flat around each chain

    @property
    def log_mass(self) -> Tensor:
        """A rough measure of the mass around each chain."""
        return self.value + self.width.log().sum(1)

    def to_fit(self, run: Run) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        """The points, gradients, weights and width that a Gaussian is fitted to."""
        gradient = None if run.density.gradient_free else self.gradient
        return self.x, gradient, torch.ones_like(self.value), self.width.median(0).values

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> Scouts:
        return Scouts(*(getattr(self, f.name)[rows] for f in fields(self)))

    def __add__(self, other: Scouts) -> Scouts:
        return Scouts(
            *(torch.cat([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self))
        )


def hmc(run: Run, count: int, moves: int = 1) -> Problem:
    """Moves on the target itself. Without a gradient, a trajectory is no better than one step."""
    shape = (moves * LEAPFROGS, 1) if run.density.gradient_free else (moves, LEAPFROGS)
    return Problem(count, moves=shape[0], leapfrogs=shape[1], beta_from=1, jitter=0.5, bare=True)


def at(run: Run, x: Tensor, reach: Tensor) -> Scouts:
    """Scouts at these points, whose first trajectory goes no further than about `reach`."""
    value, gradient = run.evaluate(x)
    steep = (reach * gradient).abs().amax(1, keepdim=True).rsqrt()
    return Scouts(x, value, gradient, (reach * steep.clamp(max=1) / LEAPFROGS).expand_as(x))


def explore(run: Run, scouts: Scouts, rounds: int) -> Scouts:
    """Runs each chain with a diagonal metric of its own.

    A coordinate's width is the geometric mean of how far the chain moves and how little its
    gradient changes, which is exact for a Gaussian even far out in the tail. Where there is no
    curvature, the range that the chain has covered bounds it.
    """
    like = run.target.points(scouts.x[:1], "x")
    x, value, gradient, width = (
        t.to(like) for t in (scouts.x, scouts.value, scouts.gradient, scouts.width)
    )
    step_factor, average = torch.ones_like(x[:, :1]), x
    moved, turned, spread = (torch.zeros_like(x) for _ in range(3))
    for done in range(rounds):
        outcome = run.anneal(replace(hmc(run, len(x)), start=x, step=step_factor * width))
        taken = (outcome.pick != x).any(1, keepdim=True)
        fade = 1 - 0.35 * taken.to(x)
        # Mean sizes, not squares, which would overflow on the way in from far out.
        moved = torch.add(fade * moved, (outcome.pick - x).abs_())
        turned = torch.add(fade * turned, (outcome.mean_gradient - gradient).abs_())
        x, value, gradient = outcome.pick, outcome.pick_log_h, outcome.mean_gradient
        spread = spread.lerp((x - average).abs_(), 1 - fade)
        average = average.lerp(x, (1 - fade) / 2)
        fresh = torch.fmin((moved / turned).sqrt_(), 3 * spread).clamp(width / 8, width * 8)
        width = torch.where(taken, fresh, width).clamp(1e-30, _HUGE)
        step_factor = next_step_factor(step_factor, outcome).clamp(max=1)
        # Fold a small factor into the width, whose bounds would otherwise hold it back.
        slow = step_factor < 0.05
        width, step_factor = (
            torch.where(slow, width * step_factor * 4, width),
            torch.where(slow, 0.25, step_factor),
        )
        if done % 10 == 9:
            check_for_noise(run, x, value)
            _check_proper(run, x, value, width)
        run.progress.show(done + 1)
    return Scouts(
        x.double(), value.double(), gradient.double(), (width * step_factor.sqrt()).double()
    )


def next_step_factor(step_factor: Tensor, outcome: Outcome) -> Tensor:
    """Each chain's own step factor, moved toward an acceptance of a little over one half."""
    return step_factor * (1.3 * (outcome.acceptances[:, None].to(step_factor) - 0.6)).exp()


def _check_proper(run: Run, x: Tensor, value: Tensor, width: Tensor) -> None:
    """A chain far out is only a straggler, unless it stands for as much mass as any seen so far."""
    log_mass = value + width.double().log().sum(1)
    run.tally.height = max(run.tally.height, float(log_mass.median()))
    escaped = (x.abs().amax(1) > FAR * run.tally.reach) | (value > _HUGE)
    if (escaped := escaped & (log_mass >= run.tally.height)).sum() > max(1, len(x) // 100):
        ask_for_float64(run)
        raise TargetError(
            f"The density may be improper: it does not fall off as far out as x = {show(x[escaped][0])}. "
            "Give every parameter a proper prior. For one that is really so large or so small, pass "
            "prior=, or a point of the right size as in method=RDSMC(init=...)."
        )


def typical_drop(dim: int) -> float:
    """How far below its peak a log-concave density's mass can lie."""
    return dim + 8 * math.sqrt(dim) + 8
