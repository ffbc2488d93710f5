"""Functions that torch lacks or cannot compile, in ops that compile and have gradients."""

from __future__ import annotations

import math

import torch

Tensor = torch.Tensor

_TERMS = 96  # of a series or continued fraction. One that has not converged by then gives NaN
_CONVERGED = 1e-7


def _fraction(numerators: Tensor, denominators: Tensor) -> Tensor:
    """b0 + a1 / (b1 + a2 / (b2 + ...)) along the last axis, or NaN if its last quarter matters."""
    tops = numerators.unbind(-1)
    bottoms = denominators.expand_as(numerators).unbind(-1)
    ends = []
    for depth in (_TERMS, 3 * _TERMS // 4):
        value = bottoms[depth - 1]
        for k in reversed(range(1, depth)):
            value = bottoms[k - 1] + tops[k] / value
        ends.append(value)
    return ends[0].where((ends[0] - ends[1]).abs() <= _CONVERGED * ends[0].abs(), math.nan)


def incomplete_gamma(a: Tensor, x: Tensor, upper: bool) -> Tensor:
    """The regularised function, by its series below a + 1 and by Legendre's continued fraction
    above.
    """
    a, x = torch.broadcast_tensors(a, x)
    k = torch.arange(_TERMS, dtype=x.dtype, device=x.device)
    low = x < a + 1
    near = x.where(low, a).clamp(min=torch.finfo(x.dtype).tiny)
    far = x.where(~low, a + 1).clamp(max=1e30)
    terms = (near.log()[..., None] - (a[..., None] + k + 1).log()).cumsum(-1).exp()
    series = (1 + terms.sum(-1)).where(terms[..., -1] <= _CONVERGED * terms.sum(-1), math.nan)
    below = (a * near.log() - near - (a + 1).lgamma()).exp() * series
    fraction = _fraction(k * (a[..., None] - k), (far - a)[..., None] + 2 * k + 1)
    above = (a * far.log() - far - a.lgamma()).exp() / fraction
    return (1 - below).where(low, above) if upper else below.where(low, 1 - above)


def incomplete_beta(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The regularised function, by its continued fraction on the side of the mean where that
    converges.
    """
    a, b, x = torch.broadcast_tensors(a, b, x)
    flip = x > (a + 1) / (a + b + 2)
    a, b, x = (
        b.where(flip, a),
        a.where(flip, b),
        (1 - x).where(flip, x).clamp(min=torch.finfo(x.dtype).tiny),
    )
    k = torch.arange(_TERMS, dtype=x.dtype, device=x.device)
    m = (k / 2).floor()
    p = a[..., None]
    q = b[..., None]
    tops = (m * (q - m)).where(k % 2 == 0, -(p + m) * (p + q + m)) / (p + (k - 1).relu()) / (p + k)
    front = a * x.log() + b * (-x).log1p() + (a + b).lgamma() - (a + 1).lgamma() - b.lgamma()
    value = front.exp() / _fraction(tops * x[..., None], torch.ones_like(k))
    return (1 - value).where(flip, value)


def scaled_bessel(x: Tensor, order: int) -> Tensor:
    """exp(-|x|) I(x), by the midpoint rule on its integral, and far out by its asymptotic series."""
    size = x.abs()
    angles = (torch.arange(24, dtype=x.dtype, device=x.device) + 0.5) * math.pi / 24
    near = ((size[..., None] * (angles.cos() - 1)).exp() * (order * angles).cos()).mean(-1)
    far = size.clamp(min=40)
    series = torch.ones_like(x)
    for k in range(9, 0, -1):
        series = 1 + series * ((2 * k - 1) ** 2 - 4 * order**2) / (8 * k * far)
    value = near.where(size < 40, series / (2 * math.pi * far).sqrt())
    return value * x.sign() if order else value


def inverse_erf(y: Tensor) -> Tensor:
    """Winitzki's approximation, and Halley's steps from it. The last one carries the gradient."""
    size = y.detach().abs()
    log = ((1 - size) * (1 + size)).log()
    middle = 2 / (math.pi * 0.147) + log / 2
    x = ((middle.square() - log / 0.147).sqrt() - middle).relu().sqrt()
    for _ in range(3):
        step = (
            (1 - size - x.erfc()).where(size > 0.5, x.erf() - size)
            * x.square().exp()
            * math.pi**0.5
            / 2
        )
        x = x - step / (1 + x * step)
    value = x * y.detach().sign() + (y - y.detach()) * x.square().exp() * math.pi**0.5 / 2
    return value.where(size != 1, y.detach() * math.inf)


def lu(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The packed factors, the pivots and the permutation, by elimination with row swaps."""
    own = torch.arange(a.shape[-2], device=a.device)
    order = own.to(a.dtype).expand(a.shape[:-1])[..., None]
    pivots = []
    for k in range(min(a.shape[-2:])):
        pivots.append(a[..., k].detach().abs().where(own >= k, -1).max(-1).indices)
        hot = (own == pivots[-1][..., None])[..., None]
        here = (own == k)[:, None]
        a, order = (
            m.where(hot, 0).sum(-2, True).where(here, m[..., k : k + 1, :].where(hot, m))
            for m in (a, order)
        )
        columns = torch.arange(a.shape[-1], device=a.device)
        ratios = (a[..., k] / a[..., k, k, None]).where(own > k, 0)[..., None]
        a = ratios.where(
            (own > k)[:, None] & (columns == k), a - ratios * a[..., k : k + 1, :] * (columns > k)
        )
    return a, torch.stack(pivots, -1), order[..., 0].long()
