"""Functions that torch lacks or cannot compile, in ops that compile and have gradients."""

from __future__ import annotations

import math

import torch

Tensor = torch.Tensor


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


def inverse_ndtr(p: Tensor) -> Tensor:
    """Newton's steps on the logarithm of the smaller tail. The last one carries the gradient."""
    lower = p < 0.5
    inside = (p > 0) & (p < 1)
    log_tail = p.where(lower, 1 - p).where(inside, 0.5).log()
    x = -(-2 * log_tail.detach() - 1).sqrt()
    for _ in range(6):
        x = x.detach()
        log_cdf = torch.special.log_ndtr(x)
        x = x + (log_tail - log_cdf) * (log_cdf + x.square() / 2).exp() * math.sqrt(2 * math.pi)
    return x.where(lower, -x).where(inside, p.detach().logit())


def log_beta(a: Tensor, b: Tensor) -> Tensor:
    """For a large argument, Stirling's series takes the place of two lgammas that would cancel."""
    first = a < b
    small, large = a.where(first, b), b.where(first, a)
    far = (large > 1e3) & (small > 0)
    m, n = small.where(far, 1.0), large.where(far, 1e3)
    series = m - (n - 0.5) * (m / n).log1p() - m * (m + n).log() + m / (12 * n * (m + n))
    near = large.where(~far, 1.0)
    return small.lgamma() + series.where(
        far, near.lgamma() - (small.where(~far, 1.0) + near).lgamma()
    )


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
