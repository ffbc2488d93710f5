"""Where scouts start: at many scales, inside the support."""

from __future__ import annotations

import torch

from .._backends.problem import INFINITE_VALUES, Outcome, Problem
from .._mcmc.scouts import Scouts, at
from .._messages import TargetError, describe
from .._runtime.run import Run
from .._runtime.tally import infinite_at

Tensor = torch.Tensor

_START_SCALES = (-1.5, 3.0)  # powers of ten
_REDRAWS = 32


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


def _cycled(x: Tensor, count: int) -> Tensor:
    return x[torch.arange(count, device=x.device) % len(x)]


def _starts(run: Run, count: int, wider: float) -> Tensor:
    """Mostly around the origin; some positive, some increasing, some along the diagonal."""
    low, high = _START_SCALES
    scale = 10 ** (low - wider + (high - low + 2 * wider) * run.random.uniform(count, 1))
    x, kind = (
        run.random.normal(count, run.dim),
        torch.arange(count, device=run.device)[:, None] % 16,
    )
    x = torch.where((kind == 0) | (kind == 1), x.abs(), x)
    x = torch.where(kind == 2, x.abs().cumsum(1) / run.dim, x)
    return scale * torch.where(
        kind == 3, x[:, :1] + x.roll(1, 0) * 10 ** (-3 * run.random.uniform(count, 1)), x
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


def _nowhere(run: Run, x: Tensor, tried: int) -> str:
    return (
        f"The log density was minus infinity, NaN or a huge negative constant at all {tried:,} points "
        f"tried{_complaint(run, x)}. Check the data, declare constraints with params=, or give a point "
        "inside the support: method=RDSMC(init=...)."
    )


def _complaint(run: Run, x: Tensor) -> str:
    """What the target itself says at a point, when its validity checks are left to raise."""
    point = run.target.points(x[x.abs().amax(1).argmin()].abs(), "x")
    try:
        run.density.function(point if run.density.batching == "native" else point[0])
    except Exception as error:
        return f" (at one, it raised {describe(error)})"
    return ""
