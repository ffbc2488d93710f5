"""Where chains start: at many scales, inside the support. And whether they have run away."""

from __future__ import annotations

import math

import torch

from ..._kernels.counts import infinite_at
from ..._messages import TargetError, describe, show
from ..._runtime.precision import NoiseCheck, ask_for_float64
from ..._target.identity import reads_nan
from ..._thresholds import FAR
from ..chains.explorers import Chains, start_at
from ..findings import PilotRun

Tensor = torch.Tensor

_START_SCALES = (-1.5, 3.0)  # powers of ten
# In nats. A plateau this far below the mass is a boundary or a clipped value, and not an improper tail.
PLATEAU_DEPTH = 200
_REDRAWS = 32
_BEYOND_THE_PRIOR = 10  # times the reach of its draws, which for a normal makes about 30 sds


def first_chains(run: PilotRun, count: int, init: Tensor | None) -> Chains:
    """Starts so many chains. Given points get half of them, and a prior most of the rest."""
    parts = []
    if init is not None:
        x = init.double()[_cycle(run, init, max(len(init), count // 2))]
        small = (x.abs() < 1e-6) & (x != 0)  # such a coordinate is in units of its own
        if not len(given := start_at(run, x, torch.where(small, x.abs() / 4, first_length(x)))):
            ask_for_float64(run)
            raise TargetError(
                "The log density is not finite at any point of init. Start inside the support."
            )
        parts.append(given)
        count -= count // 2
    if (drawn := run.prior_draws(count)) is not None:
        low, high = drawn.quantile(drawn.new_tensor([0.25, 0.75]), 0, keepdim=False)
        if len(inside := start_at(run, drawn, ((high - low) / 4).clamp(min=1e-30))):
            parts.append(inside[_cycle(run, inside, count - count // 8)])
            count //= 8
    for points in (init, drawn):
        if points is not None:
            run.findings.scale = max(run.findings.scale, float(points.abs().median(0).values.max()))
    if len(x := _inside_starts(run, count, required=not parts)):
        x = x[_cycle(run, x, count)]
        parts.append(start_at(run, x, first_length(x)))
    chains = Chains.together(parts)
    run.findings.check_for_noise(run, chains.x, chains.value)
    return chains


def scattered(run: PilotRun, count: int) -> Tensor:
    """Points like the starts of the first chains, though some may lie outside the support."""
    drawn = run.prior_draws(count - count // 2)
    drawn = run.zeros(0, run.dim) if drawn is None else drawn
    return torch.cat([drawn, _starts(run, count - len(drawn), wider=0.0)])


def check_chains(run: PilotRun, chains: Chains, level: float = -math.inf) -> None:
    """Raises if chains have gone far out and stand for as much mass as most others, or as `level`."""
    escaped = (chains.x.abs().amax(1) > FAR * run.findings.scale) | (chains.value > 1e30)
    if not escaped.any():
        return
    log_mass = chains.log_mass
    escaped &= log_mass >= log_mass.median().clamp(min=level)
    if escaped.sum() > max(1, len(chains) // 100):
        NoiseCheck()(run, chains.x, chains.value)
        ask_for_float64(run)
        raise TargetError(
            "The density may be improper: it does not fall off as far out as "
            f"x = {show(chains.x[escaped][0])}. "
            "Give every parameter a proper prior. For one that is really so large or so small, pass "
            "prior=, or a point of the right size as in method=RDSMC(init=...)."
        )


def first_length(x: Tensor) -> Tensor:
    """Of the first trajectory from each point, where nothing is known of the target's scale."""
    return x.abs().mean(1, keepdim=True).clamp(min=1e-3) / 4


def _cycle(run: PilotRun, rows: Tensor | Chains, count: int) -> Tensor:
    """So many indices, which go through the rows again and again."""
    return torch.arange(count, device=run.device) % len(rows)


def _starts(run: PilotRun, count: int, wider: float) -> Tensor:
    """Draws starting points at many scales: mostly around the origin, with some positive, some
    increasing, and some along the diagonal.
    """
    low, high = _START_SCALES
    scale = 10 ** (low - wider + (high - low + 2 * wider) * run.random.uniform(count, 1))
    x = run.random.normal(count, run.dim)
    kind = torch.arange(count, device=run.device)[:, None] % 16
    x = torch.where(kind < 2, x.abs(), x)
    x = torch.where(kind == 2, x.abs().cumsum(1) / run.dim, x)
    diagonal = x[:, :1] + x.roll(1, 0) * 10 ** (-3 * run.random.uniform(count, 1))
    return _within_the_prior(run, scale * diagonal.where(kind == 3, x))


def _within_the_prior(run: PilotRun, x: Tensor) -> Tensor:
    """Folds each coordinate that the prior rules out back into the range that it allows."""
    if (extent := run.density.coordinates.extent) is None:
        return x
    centre, reach = (part.to(x.device) for part in extent)
    allowed = _BEYOND_THE_PRIOR * reach
    return x.where((x - centre).abs() <= allowed, centre + allowed * x.sin())


def _inside_starts(run: PilotRun, count: int, required: bool) -> Tensor:
    points = []
    values = []
    for attempt in range(_REDRAWS):
        x = _starts(run, count, wider=2.0 if attempt % 4 == 3 else 0.0)
        evaluation = run.kernels.evaluate(x)
        if attempt == 0:
            _check_finite(x, evaluation.infinite)
        points.append(x)
        values.append(evaluation.value)
        inside = _inside(torch.cat(values))
        if (found := int(inside.sum())) >= count * (0.5 if attempt < 8 else 0.05):
            break
    if required and not found:
        ask_for_float64(run)
        raise TargetError(_nowhere(run, points[0], len(inside)))
    return torch.cat(points)[inside][:count]


def _inside(values: Tensor) -> Tensor:
    """Which values lie inside the support. A plateau far below the rest is a boundary, written as a
    huge negative number.
    """
    finite = values.isfinite()
    # Those outside get values that are all unlike, so that they make no plateau.
    unlike = torch.arange(len(values), device=values.device).to(values) * 1e290 + 1e300
    common = values.where(finite, unlike).mode().values
    plateau = values == common
    low = (common <= -1e6) | (common < values.max() - PLATEAU_DEPTH)
    return finite & ~(plateau & low & (plateau.sum() > max(2, len(values) // 100)))


def _check_finite(x: Tensor, infinite: Tensor) -> None:
    """Raises for +inf near the origin, where it is the target's own. Far out it may only be
    overflow.
    """
    infinite = infinite & (x.abs().amax(1) < 5)
    if infinite.any():
        raise infinite_at(x[infinite][0])


def _nowhere(run: PilotRun, x: Tensor, tried: int) -> str:
    if reads_nan(run.density):
        return (
            "The target's data hold NaN, so the log density is nowhere finite. Drop or fill those "
            "values, or mask their terms."
        )
    return (
        f"The log density was minus infinity, NaN or a huge negative constant at all {tried:,} points "
        f"tried{_complaint(run, x)}. Check the data, declare constraints with prior= or params=, "
        "or give a point inside the support: method=RDSMC(init=...)."
    )


def _complaint(run: PilotRun, x: Tensor) -> str:
    """What the target itself says at a point, when its validity checks are left to raise."""
    point = run.target.points(x[x.abs().amax(1).argmin()].abs(), "x")
    try:
        run.density.function(point if run.density.batching == "native" else point[0])
    except Exception as error:
        return f" (at one, it raised {describe(error)})"
    return ""
