"""The regularised incomplete gamma and beta functions, for use in a torch target.

They compile, have a gradient in every argument, and keep their relative accuracy in both tails, for
shapes from 1e-3 to beyond 1e7.

The work is the same for all arguments. Each function is the integral of a density that is log-concave
in t = log x, or in t = logit x. So the tail that leads away from the mode falls steadily, and one
Gauss-Legendre rule covers it, from t to where it has become negligible. The other tail is 1 less that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

__all__ = ["betainc", "gammainc", "gammaincc"]

Tensor = torch.Tensor
Fall = Callable[[Tensor], tuple[Tensor, Tensor]]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_NEGLIGIBLE = 34.0  # nats by which the density has fallen at the end of the rule
# A small shape has a long flat lower tail, so a recurrence first raises it by this much.
_RAISED = 5
_STIRLING_FROM = 15.0
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def gammainc(a: Any, x: Any) -> Tensor:
    """P(a, x), the probability that a gamma variable of shape a and rate 1 lies below x."""
    below, tail = _gamma_tail(*_tensors(a, x))
    return tail.where(below, 1 - tail)


def gammaincc(a: Any, x: Any) -> Tensor:
    """Q(a, x) = 1 - P(a, x)."""
    below, tail = _gamma_tail(*_tensors(a, x))
    return (1 - tail).where(below, tail)


def betainc(a: Any, b: Any, x: Any) -> Tensor:
    """I_x(a, b), the probability that a Beta(a, b) variable lies below x."""
    a, b, x = _tensors(a, b, x)
    valid = (a >= 0) & (b >= 0) & (a + b > 0) & (x >= 0) & (x <= 1)
    inside = (a > 0) & (b > 0) & (x > 0) & (x < 1)
    at_the_ends = ((x == 1) | ((a == 0) & (x > 0))).to(x.dtype)
    a, b, x = a.where(inside, 1.0), b.where(inside, 1.0), x.where(inside, 0.5)

    # I_x(a, b) = 1 - I_(1 - x)(b, a), so only lower tails are computed.
    below = x <= (a + 1) / (a + b + 2)
    a, b = a.where(below, b), b.where(below, a)
    x, y = x.where(below, 1 - x), (1 - x).where(below, x)

    # Each step of the recurrence (DLMF 8.17.20) adds x^a y^b / (a B(a, b)), and raises a by 1.
    n = a + b
    density = (_log_density(a, n * x) + _log_density(b, n * y) - _log_density(n, n)).exp()
    tail = torch.zeros_like(x)
    for step in range(_RAISED):
        term = density / (a + step)
        tail = tail + term
        density = term * (n + step) * x
    a, n, x, y = (v[..., None] for v in (a + _RAISED, n + _RAISED, x, y))

    def fall(s: Tensor) -> tuple[Tensor, Tensor]:
        shrunk = x * (-s).expm1()
        return a * s + n * shrunk.log1p(), a - n * (x + shrunk) / (1 + shrunk)

    tail = tail + density * _integral(fall, a - n * x, n * x * y)
    return tail.where(below, 1 - tail).where(inside, at_the_ends).where(valid, math.nan)


def _gamma_tail(a: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Whether x lies in the lower tail, and the probability of the tail that it lies in."""
    valid = (a >= 0) & (x >= 0) & (a + x > 0)
    inside = (a > 0) & (x > 0) & (a + x < math.inf)
    below = (x < a + 1) & (a > 0)
    a, x = a.where(inside, 1.0), x.where(inside, 1.0)
    upwards = x >= a + 1

    # Each step of the recurrence (DLMF 8.8.5) adds x^a e^-x / Gamma(a + 1), and raises a by 1.
    density = _log_density(a, x).exp()
    raised_density = density
    terms = torch.zeros_like(x)
    for step in range(_RAISED):
        term = raised_density / (a + step)
        terms = terms + term
        raised_density = term * x.where(~upwards, 0.0)
    sign = 2 * upwards.to(x.dtype)[..., None] - 1
    a = a.where(upwards, a + _RAISED)[..., None]
    x = x[..., None]

    def fall(s: Tensor) -> tuple[Tensor, Tensor]:
        grown = x * (sign * s).expm1()
        return grown - sign * a * s, sign * (x - a + grown)

    integral = _integral(fall, sign * (x - a), x)
    tail = (density * integral).where(upwards, terms + raised_density * integral)
    return below, tail.where(inside, 0.0).where(valid, math.nan)


def _integral(fall: Fall, slope: Tensor, curvature: Tensor) -> Tensor:
    """The integral of exp(-g(s)) over s > 0, for a convex g that rises from g(0) = 0.

    `fall` gives g and g'. The `slope` and `curvature` are those at 0. All have a last axis for s.
    """
    with torch.no_grad():
        # Where a parabola would reach the limit, and then Newton's method on log g against log s.
        end = 2 * _NEGLIGIBLE / (slope + slope.hypot((2 * _NEGLIGIBLE * curvature).sqrt()))
        for _ in range(3):
            height, steepness = fall(end)
            end = end * ((_NEGLIGIBLE / height).log() * height / (end * steepness)).exp()
    nodes, weights = (end.new_tensor(v) for v in ((_NODES + 1) / 2, _WEIGHTS / 2))
    return end[..., 0] * (weights * (-fall(end * nodes)[0]).exp()).sum(-1)


def _log_density(a: Tensor, x: Tensor) -> Tensor:
    """log(x^a e^-x / Gamma(a)), without the cancellation of its large terms (Loader 2000)."""
    near = (x - a).abs() < a / 2
    log_ratio = ((x - a).where(near, 0.0) / a).log1p().where(near, x.log() - a.log())
    return a * log_ratio - (x - a) + a.log() / 2 - _LOG_ROOT_TWO_PI - _stirling_error(a)


def _stirling_error(a: Tensor) -> Tensor:
    """log Gamma(a), less Stirling's approximation to it."""
    small = a.clamp(max=_STIRLING_FROM)
    direct = small.lgamma() - (small - 0.5) * small.log() + small - _LOG_ROOT_TWO_PI
    inverse = 1 / a.clamp(min=_STIRLING_FROM)
    series = torch.zeros_like(a)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = coefficient + series * inverse.square()
    return direct.where(a < _STIRLING_FROM, series * inverse)


def _tensors(*given: Any) -> list[Tensor]:
    """Numbers and tensors, as floating tensors of one shape, dtype and device."""
    held = [value for value in given if isinstance(value, Tensor)]
    double = not held or any(value.dtype == torch.float64 for value in held)
    dtype = torch.float64 if double else torch.float32
    device = next((value.device for value in held if not value.is_cpu), torch.device("cpu"))
    tensors = [torch.as_tensor(value, dtype=dtype, device=device) for value in given]
    return list(torch.broadcast_tensors(*tensors))
