"""The law of a prior's free coordinates, written in those coordinates.

Mapping to the value, rounding, and taking its density loses whatever lies nearer to a bound than the
dtype can tell. Every family that piles up there is the log of a gamma variable or the logit of a
beta one, shifted and scaled, and those two are exact everywhere.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import distributions as D
from torch.distributions import Distribution, constraints

from ..._torch_names import standard_gamma
from ..transforms import (
    Constrainer,
    PositiveDefinite,
    Pushed,
    Shape,
    Simplex,
    bounds_of,
    constrainer_for,
    elementary,
    sum_last,
)

Tensor = torch.Tensor


@dataclass(frozen=True)
class Law:
    """The distribution of a parameter's free coordinates."""

    log_prob: Callable[[Tensor], Tensor]  # with the distribution's batch shape
    draw: Callable[[Shape], Tensor]  # from a sample shape

    def moved(self, shift: Any, scale: Any = 1.0) -> Law:
        """The law of shift + scale u."""
        log_scale = scale.abs().log() if isinstance(scale, Tensor) else math.log(abs(scale))
        return Law(
            lambda u: self.log_prob((u - shift) / scale) - log_scale,
            lambda shape: shift + scale * self.draw(shape),
        )

    def joint(self, axes: int) -> Law:
        return Law(lambda u: sum_last(self.log_prob(u), axes), self.draw)


@dataclass(frozen=True)
class Site:
    """One parameter: the map from its free coordinates, and their law."""

    constrainer: Constrainer
    law: Law


def plain(distribution: Distribution, constrainer: Constrainer) -> Site:
    """A site whose law is the density of the value times the Jacobian. That is exact unless the
    prior piles up at a bound.
    """

    def log_prob(u: Tensor) -> Tensor:
        value, log_jacobian = constrainer.constrain(u)
        axes = len(distribution.event_shape) - constrainer.event_dim
        return distribution.log_prob(value) + sum_last(log_jacobian, axes)

    return Site(
        constrainer, Law(log_prob, lambda shape: constrainer.lift(distribution.sample(shape)))
    )


def _log_gamma(a: Tensor) -> Law:
    def draw(shape: Shape) -> Tensor:  # Gamma(a) is Gamma(a + 1) times U^(1 / a)
        larger = standard_gamma((a + 1).expand((*shape, *a.shape)))
        return larger.log() + (-torch.rand_like(larger)).log1p() / a

    return Law(lambda u: a * u - u.exp() - a.lgamma(), draw)


def _logit_beta(a: Tensor, b: Tensor) -> Law:
    a, b = torch.broadcast_tensors(a, b)
    return Law(
        lambda u: (
            a * F.logsigmoid(u)
            + b * F.logsigmoid(-u)
            + ((a + b).lgamma() - a.lgamma() - b.lgamma())
        ),
        lambda shape: _log_gamma(a).draw(shape) - _log_gamma(b).draw(shape),
    )


def _dirichlet(d: Any) -> Law:
    """Under a Dirichlet, the fractions of the broken stick are independent betas."""
    rest = d.concentration.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    return _logit_beta(d.concentration[..., :-1], rest).moved(Simplex.offsets(rest)).joint(1)


def _lkj(d: Any) -> Law:
    """Under LKJ, the partial correlations are independent betas (Lewandowski, Kurowicka and Joe
    2009). Their tanh is a rescaled sigmoid.
    """
    column = torch.tril_indices(d.dim, d.dim, -1, device=d.concentration.device)[1]
    shape = d.concentration[..., None] + (d.dim - 2 - column) / 2
    return _logit_beta(shape, shape).moved(0, 0.5).joint(1)


def wishart(df: Tensor, scale_tril: Tensor) -> Law:
    """The law of a Wishart's Cholesky factor. By Bartlett's decomposition, that is the scale's
    factor times a triangle of chi and normal variables.
    """
    size = scale_tril.shape[-1]
    scale_logs = scale_tril.diagonal(0, -2, -1).log()
    rows = torch.arange(size, device=df.device)
    chi = _log_gamma((df[..., None] - rows) / 2).moved(math.log(2) / 2, 0.5)

    def log_prob(u: Tensor) -> Tensor:
        below, logs = PositiveDefinite.unpack(u)
        factor = below + logs.exp().diag_embed()
        normal = torch.linalg.solve_triangular(scale_tril, factor, upper=False).tril(-1)
        constant = rows * (scale_logs + math.log(2 * math.pi) / 2)
        return (chi.log_prob(logs - scale_logs) - constant - normal.square().sum(-1) / 2).sum(-1)

    def draw(shape: Shape) -> Tensor:
        logs = chi.draw(shape)
        normal = torch.randn(*logs.shape, size, dtype=logs.dtype, device=logs.device).tril(-1)
        return PositiveDefinite.pack(
            scale_tril @ (normal + logs.exp().diag_embed()), logs + scale_logs
        )

    return Law(log_prob, draw)


_FAMILIES: dict[Any, Callable[[Any], Law]] = {
    D.Gamma: lambda d: _log_gamma(d.concentration).moved(-d.rate.log()),
    D.InverseGamma: lambda d: _log_gamma(d.concentration).moved(d.rate.log(), -1),
    D.Weibull: lambda d: _log_gamma(torch.ones_like(d.scale)).moved(
        d.scale.log(), 1 / d.concentration
    ),
    D.Beta: lambda d: _logit_beta(d.concentration1, d.concentration0),
    D.Uniform: lambda d: _logit_beta(*2 * [torch.ones_like(d.low)]),
    D.Pareto: lambda d: _logit_beta(torch.ones_like(d.alpha), d.alpha).moved(d.scale.log()),
    D.FisherSnedecor: lambda d: _logit_beta(d.df1 / 2, d.df2 / 2).moved((d.df2 / d.df1).log()),
    D.Dirichlet: _dirichlet,
    D.LKJCholesky: _lkj,
    D.Wishart: lambda d: wishart(d.df, d.scale_tril),
}
# Each of these is the constrainer of its own codomain.
_CONSTRAINING = (D.ExpTransform, D.SigmoidTransform, D.StickBreakingTransform)


def _is(distribution: Any, family: Any) -> bool:
    """Whether it is of this family. A subclass with a density of its own is not."""
    return isinstance(distribution, family) and type(distribution).log_prob is family.log_prob


def support_of(distribution: Distribution) -> Any:
    if isinstance(distribution, D.GeneralizedPareto):  # it states an interval that may not end
        unbounded = (distribution.concentration >= 0).flatten().tolist()
        if any(unbounded):
            return constraints.greater_than(distribution.loc)
    return distribution.support


def site_of(distribution: Any) -> Site:
    """The site on a distribution's true support, which for a transformed one may not be what it
    states.
    """
    if isinstance(own := getattr(distribution, "_site", None), Site):
        return own
    if _is(distribution, D.Independent):
        base = site_of(distribution.base_dist)
        return Site(base.constrainer, base.law.joint(distribution.reinterpreted_batch_ndims))
    for family, law in _FAMILIES.items():
        if _is(distribution, family):
            return Site(constrainer_for(distribution.support), law(distribution))
    if _is(distribution, D.MixtureSameFamily):
        return _mixture(distribution)
    if _is(distribution, D.TransformedDistribution) and (site := _transformed(distribution)):
        return site
    return plain(distribution, constrainer_for(support_of(distribution)))


def _mixture(d: Any) -> Site:
    parts = site_of(d.component_distribution)
    if any(isinstance(bound, Tensor) for bound in bounds_of(d.support)) or (
        isinstance(parts.constrainer, Pushed) and not parts.constrainer.event_dim
    ):  # each component has a constrainer of its own
        return plain(d, Constrainer())
    axis = -1 - len(parts.constrainer.free_shape(tuple(d.event_shape)))

    def log_prob(u: Tensor) -> Tensor:
        terms = parts.law.log_prob(u.unsqueeze(axis))
        return (terms + d.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)

    def draw(shape: Shape) -> Tensor:
        each = parts.law.draw(shape)
        which = d.mixture_distribution.expand(d.batch_shape).sample(shape)
        return each.take_along_dim(which.reshape(*which.shape, *[1] * -axis), axis).squeeze(axis)

    return Site(parts.constrainer, Law(log_prob, draw))


def _transformed(d: Any) -> Site | None:
    """A transformed distribution keeps the free coordinates of its base, and so their law."""
    base = d.base_dist
    (*first, last) = d.transforms or [None]
    if last is None or not all(transform.bijective for transform in d.transforms):
        return None
    axes = len(d.event_shape) - len(base.event_shape)
    if elementary(base.support) is constraints.real:
        constraining = type(last) in _CONSTRAINING and type(elementary(d.support)) is type(
            last.codomain
        )
        if not (constraining and all(type(t) is D.AffineTransform for t in first)):
            return None
        inner = D.TransformedDistribution(base, first, validate_args=False) if first else base
        law = Law(inner.log_prob, inner.sample).joint(len(d.event_shape) - len(inner.event_shape))
        return Site(constrainer_for(last.codomain), law)
    site = site_of(base)
    transform = D.ComposeTransform(d.transforms)
    if _is(base, D.LKJCholesky):  # whose own sampler is slightly off from three rows on
        return Site(Pushed(site.constrainer, transform), site.law.joint(axes))
    if (
        site.constrainer.event_dim
        or isinstance(site.constrainer, Pushed)
        or transform.codomain.event_dim
    ):
        return None
    return Site(Pushed(site.constrainer, transform, bounds_of(base.support)), site.law.joint(axes))


def is_circular(distribution: Distribution, draws: Tensor) -> bool:
    """Torch states the whole line as the support of an angle. A repeating density gives it away."""
    if elementary(distribution.support) is not constraints.real or draws.abs().max() > 2 * math.pi:
        return False
    here, there = (distribution.log_prob(draws[:8] + turn) for turn in (0, 2 * math.pi))
    return bool(((here - there).abs() <= 1e-9 * (1 + here.abs())).all())
