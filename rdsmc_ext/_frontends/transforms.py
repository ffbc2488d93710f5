"""Constraining transforms: maps from free, real coordinates onto a support, which never round onto its edge.

They are the maps of `torch.distributions.biject_to`, clamped where the dtype runs out. A density
that is computed from the clamped value is continued beyond by that of a flat one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import torch
import torch.nn.functional as F
from torch.distributions import Transform, biject_to, constraints

Tensor = torch.Tensor
Shape = tuple[int, ...]

# Multiplies the least distance from a bound. A density that changes with it is not resolved there.
MARGIN: ContextVar[float] = ContextVar("margin", default=1.0)


def _closest(bound: Tensor) -> Tensor:
    """How near a value may come to this bound."""
    spacing = torch.finfo(bound.dtype).eps * MARGIN.get()
    return (spacing * bound.detach().abs()).clamp(min=_smallest(bound))


def _smallest(like: Tensor) -> float:
    """The smallest size that a value may have. It leaves room to compute with that value."""
    info = torch.finfo(like.dtype)
    return info.tiny / info.eps * MARGIN.get()


def _largest(like: Tensor) -> float:
    info = torch.finfo(like.dtype)
    return info.max * info.eps / MARGIN.get()


def strictly_inside(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    low, high = (end.clamp(-_largest(value), _largest(value)) for end in (low, high))
    return value.clamp(low + 2 * _closest(low), high - 2 * _closest(high))


def tensor_like(number: Any, like: Tensor) -> Tensor:
    return torch.as_tensor(number, dtype=like.dtype, device=like.device)


def sum_last(x: Tensor, axes: int) -> Tensor:
    return x.sum(tuple(range(-axes, 0))) if axes > 0 else x


class Constrainer:
    """A map from free coordinates onto a support. This base class is the identity, for the real
    line.
    """

    event_dim = 0  # the last axes of a value that share one Jacobian

    @property
    def sign(self) -> Any:
        """-1 if the value falls as its coordinate rises."""
        return 1

    def free_shape(self, shape: Shape) -> Shape:
        return shape

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the value, and the log of its Jacobian."""
        return u, torch.zeros_like(u)

    def free(self, value: Tensor) -> Tensor:
        return value

    def lift(self, value: Tensor) -> Tensor:
        """As `free`, with any coordinate that the value leaves open drawn at random."""
        return self.free(value)


class Sinh(Constrainer):
    """Onto the real line. The coordinate is logarithmic in the distance from a centre, beyond
    `scale`.
    """

    def __init__(self, centre: Tensor, scale: Tensor) -> None:
        self._centre = centre
        self._scale = scale

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        most = math.log(_largest(u)) / 2 - self._scale.log()  # so that a density can square it
        inside = u.clamp(-most, most)
        log_jacobian = (self._scale * inside.cosh()).log() - (u - inside).abs()
        return self._centre + self._scale * inside.sinh(), log_jacobian

    def free(self, value: Tensor) -> Tensor:
        return ((value - self._centre) / self._scale).asinh()


class HalfLine(Constrainer):
    def __init__(self, bound: Any, sign: int = 1) -> None:
        self._bound = bound
        self._sign = sign

    @property
    def sign(self) -> Any:
        return self._sign

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        most = math.log(_largest(u))
        log_jacobian = u - 2 * (u - most).relu()
        if isinstance(self._bound, float) and (self._bound, self._sign) == (0, 1):  # in fewer ops
            return u.clamp(math.log(_smallest(u)), most).exp(), log_jacobian
        bound = tensor_like(self._bound, u)
        inside = u.clamp(min=_closest(bound).log()).clamp(max=most)
        return bound + self.sign * inside.exp(), log_jacobian

    def free(self, value: Tensor) -> Tensor:
        return (self.sign * (value - self._bound)).log()


class Interval(Constrainer):
    def __init__(self, low: Any, high: Any) -> None:
        self._low = low
        self._high = high

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        low = tensor_like(self._low, u)
        high = tensor_like(self._high, u)
        width = high - low
        ends = (_closest(low), _closest(high.abs().maximum(width)))
        least, most = ((2 * end / width.detach()).log().clamp(max=-1) for end in ends)
        value = low + width * u.clamp(least, -most).sigmoid()
        return value, width.log() + 2 * F.logsigmoid(u) - u

    def free(self, value: Tensor) -> Tensor:
        return (value - self._low).log() - (self._high - value).log()


class Simplex(Constrainer):
    """Onto the simplex by stick-breaking, with the origin at its centre."""

    event_dim = 1

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], shape[-1] - 1)

    @staticmethod
    def offsets(u: Tensor) -> Tensor:
        return torch.arange(u.shape[-1], 0, -1, dtype=u.dtype, device=u.device).log()

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        u = u - self.offsets(u)
        log_p = F.pad(F.logsigmoid(u), (0, 1)) + F.pad(F.logsigmoid(-u).cumsum(-1), (1, 0))
        least = math.log(_smallest(u))
        most = 1 - _closest(u.new_ones(()))
        return log_p.clamp(min=least).exp().clamp(max=most), log_p.sum(-1)

    def free(self, value: Tensor) -> Tensor:
        rest = value.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        return value[..., :-1].log() - rest.log() + self.offsets(rest)


class Circle(Constrainer):
    """An angle is that of a point in the plane, so it has no seam. The radius is chi with 4 degrees,
    which keeps away from the origin."""

    def __init__(self, centre: Any = 0.0, scale: Any = 1.0) -> None:
        self.centre = centre
        self.scale = scale

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape, 2)

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        square = u.square().sum(-1)
        scale = tensor_like(self.scale, u)
        value = self.centre + scale * torch.atan2(u[..., 1], u[..., 0])
        return value, (scale * square / 2).log() - square / 2

    def free(self, value: Tensor) -> Tensor:
        angle = (value - self.centre) / self.scale
        return 2 * torch.stack([angle.cos(), angle.sin()], -1)

    def lift(self, value: Tensor) -> Tensor:
        normal = torch.randn(*value.shape, 4, dtype=value.dtype, device=value.device)
        return self.free(value) * normal.norm(dim=-1, keepdim=True) / 2


class PositiveDefinite(Constrainer):
    """Onto positive definite matrices, from the lower triangle of the Cholesky factor with logs on
    its diagonal. With `inverse`, that is the factor of the value's inverse.
    """

    event_dim = 2

    def __init__(self, inverse: bool = False) -> None:
        self._inverse = inverse

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)

    @staticmethod
    def unpack(u: Tensor) -> tuple[Tensor, Tensor]:
        """The part below the diagonal, and the logs on it."""
        own = torch.arange(math.isqrt(2 * u.shape[-1]), device=u.device)
        square = u[..., (own * (own + 1) // 2)[:, None] + own.minimum(own[:, None])]
        return square.tril(-1), square.diagonal(0, -2, -1)

    @staticmethod
    def pack(below: Tensor, logs: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(*below.shape[-2:], device=below.device)
        return (below.tril(-1) + logs.diag_embed())[..., rows, columns]

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        below, logs = self.unpack(u)
        # A diagonal far below the rest of its row would be lost in the product.
        least = _closest(16 * below.square().sum(-1)).log() / 2
        factor = (
            below + logs.clamp(min=least).clamp(max=math.log(_largest(u)) / 2).exp().diag_embed()
        )
        size = logs.shape[-1]
        powers = torch.arange(size + 1, 1, -1, device=u.device) - 2 * (size + 1) * self._inverse
        if self._inverse:
            identity = torch.eye(size, dtype=u.dtype, device=u.device)
            factor = torch.linalg.solve_triangular(factor, identity, upper=False).mT
        return factor @ factor.mT, (powers * logs).sum(-1) + size * math.log(2)

    def free(self, value: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(value.inverse() if self._inverse else value).L
        return self.pack(factor, factor.diagonal(0, -2, -1).log())


class Increasing(Constrainer):
    """Onto increasing vectors, from the first element and the logs of the gaps. Those are in the
    coordinates of another constrainer.
    """

    event_dim = 1

    def __init__(self, inner: Constrainer) -> None:
        self._inner = inner
        self._sign = inner.sign

    def spread(self, u: Tensor) -> Tensor:
        """The inner constrainer's coordinates."""
        return self._sign * torch.cat([u[..., :1], u[..., 1:].exp()], -1).cumsum(-1)

    def gaps(self, inner: Tensor) -> Tensor:
        rising = self._sign * inner
        return torch.cat([rising[..., :1], rising.diff().log()], -1)

    def sorted(self, inner: Tensor) -> Tensor:
        return self._sign * (self._sign * inner).sort().values

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        value, log_jacobian = self._inner.constrain(self.spread(u))
        return value, log_jacobian.sum(-1) + u[..., 1:].sum(-1)

    def free(self, value: Tensor) -> Tensor:
        return self.gaps(self._inner.free(value))


class Pushed(Constrainer):
    """Another constrainer, followed by torch's transforms. `ends` are its bounds, if it has any."""

    def __init__(self, inner: Constrainer, transform: Transform, ends: Sequence[Any] = ()) -> None:
        self._inner = inner
        self._transform = transform
        self._ends = ends
        self.event_dim = transform.codomain.event_dim

    @property
    def sign(self) -> Any:
        return self._inner.sign * self._transform.sign

    def free_shape(self, shape: Shape) -> Shape:
        return self._inner.free_shape(tuple(self._transform.inverse_shape(shape)))

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        x, log_jacobian = self._inner.constrain(u)
        value = self._transform(x)
        log_jacobian = sum_last(
            log_jacobian, self._transform.domain.event_dim - self._inner.event_dim
        )
        log_jacobian = log_jacobian + self._transform.log_abs_det_jacobian(x, value)
        if self._ends:
            a, b = (self._transform(tensor_like(end, u)).detach() for end in self._ends)
            value = strictly_inside(value, a.minimum(b), a.maximum(b))
        return value, log_jacobian

    def free(self, value: Tensor) -> Tensor:
        return self._inner.free(self._transform.inv(value))


class _Ordered(constraints.Constraint):
    """Vectors whose elements strictly increase along the last axis."""

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value[..., 1:] > value[..., :-1]).all(-1)


ordered = _Ordered()


def elementary(support: Any) -> Any:
    """The support without its wrappers for independent axes and for mixtures."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def bounds_of(support: Any) -> tuple[Any, Any]:
    support = elementary(support)
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def constrainer_for(support: Any) -> Constrainer:
    """The constrainer onto a support. It raises NotImplementedError if there is none."""
    support = elementary(support)
    if support is constraints.simplex:
        return Simplex()
    if support is constraints.positive_definite:
        return PositiveDefinite()
    if support is ordered:
        return Increasing(Constrainer())
    transform = biject_to(support)
    if hasattr(support, "lower_bound"):
        low, high = bounds_of(support)
        return Interval(low, high) if hasattr(support, "upper_bound") else HalfLine(low)
    if hasattr(support, "upper_bound"):
        return HalfLine(support.upper_bound, -1)
    return Constrainer() if support is constraints.real else Pushed(Constrainer(), transform)
