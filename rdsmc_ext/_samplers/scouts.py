"""Scouts: short HMC chains from starts of many scales, which find where the mass might be.

Each chain tunes its own steps, so none is an exact sampler. They are never resampled by weight,
so a small mode survives. They are chains, not optimisers: a mode may hold no mass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import torch

from .._backends.problem import INFINITE_VALUES, Outcome, Problem
from .._messages import TargetError, describe
from .run import Run

Tensor = torch.Tensor

_START_SCALES = (-1.5, 3.0)  # powers of ten
_REDRAWS = 32
FAR, _HUGE = 1e12, 1e30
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


def launch(run: Run, count: int, init: Tensor | None) -> Scouts:
    """Scouts inside the support. Given starting points get half of them."""
    found = []
    if init is not None:
        inside = init.double()[run.evaluate(init)[0].isfinite()]
        if not len(inside):
            raise TargetError(
                "The log density is not finite at any point of init. Start inside the support."
            )
        found.append(_cycled(inside, max(len(inside), count // 2)))
        count -= count // 2
    drawn = _inside_starts(run, count, required=init is None)
    x = torch.cat([*found, _cycled(drawn, count)] if len(drawn) else found * 2)
    return at(run, x, x.abs().mean(1, keepdim=True).clamp(min=1e-3) / 4)


def at(run: Run, x: Tensor, reach: Tensor) -> Scouts:
    """Scouts at these points, whose first trajectory goes no further than about `reach`."""
    value, gradient = run.evaluate(x)
    steep = (reach / gradient.abs().amax(1, keepdim=True)).sqrt()
    return Scouts(x, value, gradient, (torch.minimum(steep, reach) / LEAPFROGS).expand_as(x))


def explore(run: Run, scouts: Scouts, rounds: int) -> Scouts:
    """Runs each chain with a diagonal metric of its own.

    A coordinate's width is the geometric mean of how far the chain moves and how little its
    gradient changes, which is exact for a Gaussian even far out in the tail. Where there is no
    curvature, the range that the chain has covered bounds it.
    """
    like = run.target._points(scouts.x[:1], "x")
    x, value, gradient, width = (
        t.to(like) for t in (scouts.x, scouts.value, scouts.gradient, scouts.width)
    )
    pace, average = torch.ones_like(x[:, :1]), x
    moved, turned, spread = (torch.zeros_like(x) for _ in range(3))
    for done in range(rounds):
        outcome = run.anneal(replace(hmc(run, len(x)), start=x, step=pace * width))
        taken = (outcome.pick != x).any(1, keepdim=True)
        fade = 1 - 0.35 * taken.to(x)
        # Mean sizes, not squares, which would overflow on the way in from far out.
        moved = torch.add(fade * moved, (outcome.pick - x).abs_())
        turned = torch.add(fade * turned, (outcome.mean_force - gradient).abs_())
        x, value, gradient = outcome.pick, outcome.pick_log_h, outcome.mean_force
        spread = spread.lerp((x - average).abs_(), 1 - fade)
        average = average.lerp(x, (1 - fade) / 2)
        fresh = torch.fmin((moved / turned).sqrt_(), 3 * spread).clamp(width / 8, width * 8)
        width = torch.where(taken, fresh, width).clamp(1e-30, _HUGE)
        pace = next_pace(pace, outcome).clamp(max=1)
        slow = pace < 0.05  # fold it into the width, whose bounds would otherwise hold it back
        width, pace = torch.where(slow, width * pace * 4, width), torch.where(slow, 0.25, pace)
        if done % 10 == 9:
            _check_proper(x, value, width)
        run.show(done + 1)
    return Scouts(x.double(), value.double(), gradient.double(), (width * pace.sqrt()).double())


def next_pace(pace: Tensor, outcome: Outcome) -> Tensor:
    """Each chain's own step factor, moved toward an acceptance of a little over one half."""
    return pace * (1.3 * (outcome.chances[:, None].to(pace) - 0.6)).exp()


def _cycled(x: Tensor, count: int) -> Tensor:
    return x[torch.arange(count, device=x.device) % len(x)]


def _starts(run: Run, count: int, wider: float) -> Tensor:
    """Mostly around the origin; some positive, some increasing, some along the diagonal."""
    low, high = _START_SCALES
    scale = 10 ** (low - wider + (high - low + 2 * wider) * run.uniform(count, 1))
    x, kind = run.normal(count, run.dim), torch.arange(count, device=run.device)[:, None] % 16
    x = torch.where((kind == 0) | (kind == 1), x.abs(), x)
    x = torch.where(kind == 2, x.abs().cumsum(1) / run.dim, x)
    return scale * torch.where(
        kind == 3, x[:, :1] + x.roll(1, 0) * 10 ** (-3 * run.uniform(count, 1)), x
    )


def _inside_starts(run: Run, count: int, required: bool) -> Tensor:
    points, values = [], []
    for attempt in range(_REDRAWS):
        x = _starts(run, count, wider=2.0 * (attempt % 4 == 3))
        outcome = run.anneal(Problem(count, moves=0, start=x, beta_to=0, bare=True))
        if attempt == 0:
            _check_finite(run, x, outcome)
        points.append(x)
        values.append(outcome.pick_log_h)
        inside = _inside(torch.cat(values))
        if inside.sum() >= count * (0.5 if attempt < 8 else 0.05):
            break
    if required and not inside.any():
        raise TargetError(_nowhere(run, points[0], len(inside)))
    return torch.cat(points)[inside][:count]


def _inside(values: Tensor) -> Tensor:
    """A plateau far below the rest is a boundary, written as a huge negative number."""
    finite = values.isfinite()
    if not finite.any():
        return finite
    common = values[finite].mode().values
    plateau = values == common
    low = common <= -1e6 or common < values.max() - 200
    return finite & ~plateau if low and plateau.sum() > max(2, len(values) // 100) else finite


def _check_finite(run: Run, x: Tensor, outcome: Outcome) -> None:
    """Far out, +inf may be overflow. Near the origin it is the target's own."""
    infinite = (outcome.table[:, INFINITE_VALUES] > 0) & (x.abs().amax(1) < 5)
    if infinite.any():
        raise infinite_at(x[infinite][0])


def infinite_at(point: Tensor) -> TargetError:
    return TargetError(
        f"The log density is plus infinity at x = {show(point)}, so it may be improper. Check its "
        "sign, and write it so that it cannot overflow (logsigmoid, logsumexp)."
    )


def show(point: Tensor) -> str:
    return (
        "["
        + ", ".join([f"{value:.6g}" for value in point[:12].tolist()] + ["..."] * (len(point) > 12))
        + "]"
    )


def _nowhere(run: Run, x: Tensor, tried: int) -> str:
    return (
        f"The log density was minus infinity, NaN or a huge negative constant at all {tried:,} points "
        f"tried{_complaint(run, x)}. Check the data, declare constraints with params=, or give a point "
        "inside the support: method=RDSMC(init=...)."
    )


def _complaint(run: Run, x: Tensor) -> str:
    """What the target itself says at a point, when its validity checks are left to raise."""
    point = run.target._points(x[x.abs().amax(1).argmin()].abs(), "x")
    try:
        run.density.function(point if run.density.batching == "native" else point[0])
    except Exception as error:
        return f" (at one, it raised {describe(error)})"
    return ""


def _check_proper(x: Tensor, value: Tensor, width: Tensor) -> None:
    log_mass = value + width.double().log().sum(1)
    escaped = ((x.abs().amax(1) > FAR) | (value > _HUGE)) & (log_mass >= log_mass.median())
    if escaped.sum() > max(1, len(x) // 100):
        point = x[escaped][0]
        raise TargetError(
            f"The density may be improper: it does not fall off as far out as x = {show(point)}. Give "
            f"every parameter a proper prior, or rescale any that is really larger than {FAR:g}."
        )


def typical_drop(dim: int) -> float:
    """How far below its peak a log-concave density's mass can lie."""
    return dim + 8 * math.sqrt(dim) + 8
