"""The place of a model's named parameters in the one unconstrained vector that is sampled."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import torch

from .._thresholds import EXTREME
from .charts import MARGIN, Shape, bounds_of
from .mapping import Named, mapped, seeded
from .modes import Cast, Guard

_WIDER_MARGIN = 16.0
_CHANGE = 1e-3  # of the log density, from which the wider margin counts as felt


class Model(Protocol):
    """Its functions take one point, but for `draw`."""

    shapes: dict[str, Shape]  # of each parameter's free coordinates
    value_shapes: dict[str, Shape]
    supports: dict[str, Any]

    def log_density(self, free: Named) -> Any: ...

    def values(self, free: Named) -> Named:
        """The parameters, and any fixed or derived values."""
        ...

    def free(self, values: Named) -> Named: ...

    def draw(self, count: int) -> Named | None:
        """About so many free coordinates from the prior, by torch's global generator."""
        ...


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

    def unresolved(self, x: torch.Tensor, log_density: Callable[..., torch.Tensor]) -> torch.Tensor:
        """Which points stand for values that the dtype cannot hold, where that matters."""
        ...


def _has_extreme_bounds(support: Any) -> bool:
    sizes = [
        float(torch.as_tensor(b, dtype=torch.float64, device="cpu").abs().max())
        for b in bounds_of(support)
    ]
    sizes = [size for size in sizes if size < math.inf]
    return max(sizes, default=1) > EXTREME**3 or (len(sizes) == 2 and max(sizes) < EXTREME**-3)


def _is_interval(support: Any) -> bool:
    return not any(isinstance(b, float) and math.isinf(b) for b in bounds_of(support))


def split(x: torch.Tensor, shapes: Mapping[str, Shape]) -> Named:
    """The last axis as named pieces."""
    pieces, start = {}, 0
    for name, shape in shapes.items():
        pieces[name] = x[..., start : start + math.prod(shape)].reshape((*x.shape[:-1], *shape))
        start += math.prod(shape)
    return pieces


class Layout:
    """Parameters in the model's order, each flattened in its unconstrained form."""

    def __init__(self, model: Model) -> None:
        self.model, sizes = model, [math.prod(shape) for shape in model.shapes.values()]
        self.dim, self.derived = sum(sizes), getattr(model, "derived", ())
        if not self.dim:
            raise ValueError("params leaves nothing free to sample; a simplex needs two elements")
        intervals = [_is_interval(model.supports.get(name)) for name in model.shapes]
        self.boxed = torch.tensor(intervals, device="cpu").repeat_interleave(
            torch.tensor(sizes, device="cpu")
        )  # which coordinates are the logits of an interval
        self._frame: tuple[torch.Tensor, torch.Tensor] | None = None
        self._frame = self._prior_units()
        extreme = any(map(_has_extreme_bounds, model.supports.values()))
        self.needs_float64 = extreme or self._frame is not None

    def _prior_units(self) -> tuple[torch.Tensor, torch.Tensor] | None:
        """Coordinates of extreme size are sampled in the prior's units, which takes float64."""
        free = self.draw(256, 0)
        if len(free) < 8:
            return None
        low, centre, high = free.quantile(free.new_tensor([0.16, 0.5, 0.84]), 0)
        scale = (high - low) / 2
        extreme = (scale > 0) & ((scale.log().abs() > math.log(EXTREME)) | (centre.abs() > EXTREME))
        values = self.constrain(free)
        given = [*self.model.shapes, *getattr(self.model, "fixed", ())]
        sizes = torch.cat([values[name].reshape(len(free), -1) for name in given], 1)
        least, most = sizes.abs().quantile(free.new_tensor([0.01, 0.99]), 0)
        if not (extreme.any() or ((least > EXTREME) | ((most < 1 / EXTREME) & (most > 0))).any()):
            return None
        shifted = (centre.abs() > 4 * scale) & (scale > 0)
        return centre * shifted, scale.log2().round().exp2().where(extreme, 1.0)

    def draw(self, count: int, seed: int) -> torch.Tensor:
        with seeded(seed), torch.no_grad(), Cast(torch.float64, torch.device("cpu")):
            with Guard(None):
                named = self.model.draw(count)
            if named is None:
                return torch.empty(0, self.dim, device="cpu")
            free = self._joined(named)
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

    def unresolved(self, x: torch.Tensor, log_density: Callable[..., torch.Tensor]) -> torch.Tensor:
        """Values are kept a little inside their bounds. That is harmless if keeping them further
        inside leaves the density as it is."""

        if hasattr(self.model, "near_an_edge"):  # its maps are another library's
            with Cast(x.dtype, x.device):
                return mapped(self.model.near_an_edge, self._split(x))[""].to(x.device)

        def with_wider_margin(function: Callable[..., Any], x: torch.Tensor) -> Any:
            token = MARGIN.set(_WIDER_MARGIN)
            try:
                return function(x)
            finally:
                MARGIN.reset(token)

        ours, wider = self.constrain(x), with_wider_margin(self.constrain, x)
        moved = [(ours[k] != wider[k]).reshape(len(x), -1).any(1) for k in self.model.shapes]
        if (found := torch.stack(moved).any(0)).any():
            value = log_density(x)
            room = _CHANGE + 4 * torch.finfo(x.dtype).eps * value.abs()
            found &= ~((with_wider_margin(log_density, x) - value).abs() <= room)
        return found

    def _split(self, x: torch.Tensor) -> Named:
        return split(self.unscaled(x), self.model.shapes)

    def _joined(self, free: Named) -> torch.Tensor:
        pieces = [free[name] for name in self.model.shapes]
        return self.scaled(torch.cat([piece.reshape(len(piece), -1) for piece in pieces], 1))

    def constrain(self, x: torch.Tensor) -> Named:
        with Cast(x.dtype, x.device):
            values = mapped(self.model.values, self._split(x))
        return {name: value.to(x.device, copy=True).contiguous() for name, value in values.items()}

    def unconstrain(self, values: Mapping[str, Any], like: torch.Tensor) -> torch.Tensor:
        """A batch of points from each parameter's values, with or without a leading batch axis."""
        shapes = self.model.value_shapes
        if not set(shapes) <= set(values) <= set(self.constrain(like.new_zeros(1, self.dim))):
            raise ValueError(f"init must name the parameters {list(shapes)}, not {list(values)}")
        pieces = {
            name: torch.as_tensor(values[name], dtype=like.dtype, device=like.device).reshape(
                -1, *shape
            )
            for name, shape in shapes.items()
        }
        rows = max(map(len, pieces.values()))
        with Cast(like.dtype, like.device):
            batch = {name: piece.expand(rows, *shapes[name]) for name, piece in pieces.items()}
            return self._joined(mapped(self.model.free, batch))

    def log_density(self, x: torch.Tensor) -> Any:
        """Of one unconstrained point."""
        result = self.model.log_density(self._split(x))
        if self._frame is None or not isinstance(result, torch.Tensor):
            return result
        return result + self._frame[1].log().sum()
