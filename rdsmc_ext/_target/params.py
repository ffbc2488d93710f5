"""Named, constrained parameters, and their place in one unconstrained vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch.distributions import Transform, biject_to, constraints

from .._messages import check_count
from .._thresholds import EXTREME
from .modes import Cast


class _Ordered(constraints.Constraint):
    """Vectors whose elements strictly increase along the last axis."""

    event_dim = 1

    def check(self, value: torch.Tensor) -> torch.Tensor:
        return (value[..., 1:] > value[..., :-1]).all(-1)


ordered = _Ordered()


class _OrderedTransform(Transform):
    domain, codomain, bijective = constraints.real_vector, ordered, True

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([x[..., :1], x[..., 1:].exp()], -1).cumsum(-1)

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        return torch.cat([y[..., :1], y.diff().log()], -1)

    def log_abs_det_jacobian(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return x[..., 1:].sum(-1)


biject_to.register(_Ordered, lambda _: _OrderedTransform())


@dataclass(frozen=True)
class Param:
    """One named parameter of a model.

    Args:
        shape: Its shape as the model sees it. An integer means a vector.
        constraint: A constraint of `torch.distributions.constraints` that torch can map to
            (real, positive, interval, simplex, corr_cholesky and others), or `rdsmc_ext.ordered`.
    """

    shape: Sequence[int] | int = ()
    constraint: constraints.Constraint = constraints.real

    def __post_init__(self) -> None:
        sizes = self.shape if isinstance(self.shape, Sequence) else (self.shape,)
        shape = tuple(check_count("each size in a Param's shape", size) for size in sizes)
        object.__setattr__(self, "shape", shape)
        if not isinstance(self.constraint, constraints.Constraint):
            raise TypeError(
                f"constraint must be like constraints.positive, not {self.constraint!r}"
            )
        try:
            transform = biject_to(self.constraint)
        except NotImplementedError:
            raise ValueError(
                f"torch has no one-to-one map onto {self.constraint}. Parameters must be continuous; "
                "build a covariance from positive scales and a corr_cholesky factor."
            ) from None
        if len(shape) < self.constraint.event_dim:
            raise ValueError(
                f"{self.constraint} needs a shape of {self.constraint.event_dim} axes, not {shape}"
            )
        try:
            with Cast(torch.float64, torch.device("cpu")):  # its bounds may be on any device
                image = transform(torch.zeros(transform.inverse_shape(shape), device="cpu")).shape
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"the shape {shape} does not fit {self.constraint}: {error}") from None
        if image != shape:
            raise ValueError(f"the bounds of {self.constraint} do not fit the shape {shape}")


# Draws of each parameter, with a leading axis of about this length, from torch's global generator.
Prior = Callable[[int], Mapping[str, Any]]


def _is_positive(constraint: Any) -> bool:
    constraint = getattr(constraint, "base_constraint", constraint)
    return hasattr(constraint, "lower_bound") and not torch.as_tensor(constraint.lower_bound).any()


def _is_interval(constraint: Any) -> bool:
    constraint = getattr(constraint, "base_constraint", constraint)
    return hasattr(constraint, "lower_bound") and hasattr(constraint, "upper_bound")


def _has_extreme_bounds(constraint: Any) -> bool:
    held = vars(getattr(constraint, "base_constraint", constraint))
    bounds = [held[side] for side in ("lower_bound", "upper_bound") if side in held]
    sizes = [float(torch.as_tensor(bound, dtype=torch.float64).abs().max()) for bound in bounds]
    return max(sizes, default=1) > EXTREME**3 or (len(sizes) == 2 and max(sizes) < EXTREME**-3)


class Coordinates(Protocol):
    """How the points (B, d) that are sampled stand for the user's parameters."""

    def constrain(self, x: torch.Tensor) -> dict[str, torch.Tensor]:
        """Each parameter's values."""
        ...

    def unconstrain(self, values: Mapping[str, Any], like: torch.Tensor) -> torch.Tensor: ...

    def unscaled(self, x: torch.Tensor) -> torch.Tensor:
        """As `Result.samples` shows them."""
        ...

    def scaled(self, free: torch.Tensor) -> torch.Tensor: ...

    def draw(self, count: int, seed: int) -> torch.Tensor:
        """Up to `count` points from the prior, on the CPU. There are none if it is unknown."""
        ...

    def beyond(self, x: torch.Tensor, least: float, most: float) -> torch.Tensor:
        """Which points lie at the end of what these sizes of number can hold."""
        ...


class Layout:
    """Parameters in the order given, each flattened in its unconstrained form."""

    prior: Prior | None = None

    def __init__(self, params: Mapping[str, Param]) -> None:
        if not (
            isinstance(params, Mapping)
            and params
            and all(isinstance(k, str) and isinstance(v, Param) for k, v in params.items())
        ):
            raise TypeError(
                f'params must map names to Param, like {{"mu": Param()}}, not {params!r}'
            )
        self._transforms = {name: biject_to(param.constraint) for name, param in params.items()}
        self._shapes = {
            name: tuple(self._transforms[name].inverse_shape(param.shape))
            for name, param in params.items()
        }
        self._positive = {name for name, param in params.items() if _is_positive(param.constraint)}
        self.dim = sum(map(math.prod, self._shapes.values()))
        if not self.dim:
            raise ValueError("params leaves nothing free to sample; a simplex needs two elements")
        self._extreme_bounds = any(
            _has_extreme_bounds(param.constraint) for param in params.values()
        )
        self.boxed = torch.cat(  # which coordinates are the logits of an interval
            [
                torch.full(
                    (math.prod(self._shapes[name]),), _is_interval(param.constraint), device="cpu"
                )
                for name, param in params.items()
            ]
        )
        self._frame: tuple[torch.Tensor, torch.Tensor] | None = None

    @property
    def needs_float64(self) -> bool:
        return self._frame is not None or self._extreme_bounds

    def adopt(self, prior: Prior) -> None:
        """Coordinates of extreme size are sampled in the prior's units, which takes float64."""
        self.prior = prior
        free = self.draw(256, 0)
        if len(free) < 8:
            return
        low, centre, high = free.quantile(free.new_tensor([0.16, 0.5, 0.84]), 0)
        scale = (high - low) / 2
        extreme = (scale > 0) & ((scale.log().abs() > math.log(EXTREME)) | (centre.abs() > EXTREME))
        with Cast(torch.float64, free.device):
            sizes = torch.cat([v.reshape(len(free), -1) for v in self.constrain(free).values()], 1)
        least, most = sizes.abs().quantile(free.new_tensor([0.01, 0.99]), 0)
        if extreme.any() or ((least > EXTREME) | ((most < 1 / EXTREME) & (most > 0))).any():
            shifted = (centre.abs() > 4 * scale) & (scale > 0)
            self._frame = centre * shifted, scale.log2().round().exp2().where(extreme, 1.0)

    def draw(self, count: int, seed: int) -> torch.Tensor:
        if self.prior is None:
            return torch.empty(0, self.dim, device="cpu")
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with torch.random.fork_rng(devices=gpus), torch.no_grad():
            torch.default_generator.manual_seed(seed)
            with Cast(torch.float64, torch.device("cpu")):
                free = self.unconstrain(self.prior(count), torch.empty(0, device="cpu"))
        return free[free.isfinite().all(1)]

    def unscaled(self, x: torch.Tensor) -> torch.Tensor:
        return (
            x
            if self._frame is None
            else self._frame[0].to(x.device) + self._frame[1].to(x.device) * x
        )

    def scaled(self, free: torch.Tensor) -> torch.Tensor:
        if self._frame is None:
            return free
        return (free - self._frame[0].to(free.device)) / self._frame[1].to(free.device)

    def beyond(self, x: torch.Tensor, least: float, most: float) -> torch.Tensor:
        found = torch.zeros(len(x), dtype=torch.bool, device=x.device)
        with Cast(x.dtype, x.device):
            for name, value in self.constrain(x).items():
                size = value.reshape(len(x), -1).abs()
                found |= ((size > most) | ((size < least) & (name in self._positive))).any(1)
        return found

    def _split(self, x: torch.Tensor) -> dict[str, torch.Tensor]:
        pieces, start, x = {}, 0, self.unscaled(x)
        for name, shape in self._shapes.items():
            size = math.prod(shape)
            pieces[name] = x[..., start : start + size].reshape((*x.shape[:-1], *shape))
            start += size
        return pieces

    def constrain(self, x: torch.Tensor) -> dict[str, torch.Tensor]:
        return {name: self._transforms[name](free).clone() for name, free in self._split(x).items()}

    def unconstrain(self, values: Mapping[str, Any], like: torch.Tensor) -> torch.Tensor:
        """A batch of points from each parameter's values, with or without a leading batch axis."""
        if set(values) != set(self._shapes):
            raise ValueError(
                f"init must name the parameters {list(self._shapes)}, not {list(values)}"
            )
        pieces = [
            self._transforms[name]
            .inv(torch.as_tensor(values[name], dtype=like.dtype, device=like.device))
            .reshape(-1, math.prod(shape))
            for name, shape in self._shapes.items()
        ]
        rows = max(map(len, pieces))
        return self.scaled(torch.cat([piece.expand(rows, -1) for piece in pieces], 1))

    def with_jacobian(self, model: Callable[..., Any]) -> Callable[[torch.Tensor], Any]:
        """The log density of one unconstrained point."""

        def log_density(x: torch.Tensor) -> Any:
            values, jacobian = (
                {},
                x.new_zeros(()) if self._frame is None else self._frame[1].log().sum(),
            )
            for name, free in self._split(x).items():
                value = self._transforms[name](free)
                jacobian = jacobian + self._transforms[name].log_abs_det_jacobian(free, value).sum()
                values[name] = value.clone()  # the model may change it in place
            result = model(**values)
            return result if result is None else torch.as_tensor(result, device=x.device) + jacobian

        return log_density
