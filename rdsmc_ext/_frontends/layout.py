"""The place of a model's named parameters in the one unconstrained vector that is sampled."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch

from .._target.coordinates import Coordinates
from .._target.density import Density
from .._target.dispatch import Cast, Guard
from .._target.forms import Form
from .._target.mapping import Named, mapped, seeded
from .._thresholds import EXTREME
from .interface import FrontEnd, Model, near_the_start
from .transforms import MARGIN, Shape, bounds_of

_WIDEST_RANGE = 100.0  # of the logarithm of a value, beyond which a prior's draws are no starts
_CLIPPED = 600.0  # a logarithm that only a value at the end of float64's range has
_PUSHES = (1.0, 1.5, 2.25)  # factors on the free coordinates, under which values must still change
_WIDER_MARGIN = 16.0
_CHANGE = 1e-3  # of the log density, from which the wider margin counts as felt


def _has_extreme_bounds(support: Any) -> bool:
    sizes = [
        float(torch.as_tensor(b, dtype=torch.float64, device="cpu").abs().max())
        for b in bounds_of(support)
    ]
    sizes = [size for size in sizes if size < math.inf]
    return max(sizes, default=1) > EXTREME**3 or (len(sizes) == 2 and max(sizes) < EXTREME**-3)


def _is_interval(support: Any) -> bool:
    return not any(isinstance(b, float) and math.isinf(b) for b in bounds_of(support))


def split(x: Any, shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Splits the last axis of a tensor or an array into named pieces."""
    pieces = {}
    start = 0
    for name, shape in shapes.items():
        pieces[name] = x[..., start : start + math.prod(shape)].reshape((*x.shape[:-1], *shape))
        start += math.prod(shape)
    return pieces


class Layout(Coordinates):
    """Parameters in the model's order, each flattened in its unconstrained form."""

    named = True

    def __init__(self, model: Model) -> None:
        self.model = model
        sizes = [math.prod(shape) for shape in model.shapes.values()]
        self.dim = sum(sizes)
        self.derived = model.derived
        self.notes = [caveat.text for caveat in model.caveats]
        self.corrections = model.corrections
        if not self.dim:
            raise ValueError("params leaves nothing free to sample; a simplex needs two elements")
        intervals = [_is_interval(model.supports.get(name)) for name in model.shapes]
        self.boxed = torch.tensor(intervals, device="cpu").repeat_interleave(
            torch.tensor(sizes, device="cpu")
        )  # which coordinates are the logits of an interval
        self._frame: tuple[torch.Tensor, torch.Tensor] | None = None
        self._undrawn = list(model.undrawn)
        self._unusable: list[str] = []
        self._survey_draws()
        self._frame = self._prior_units()
        self.extent = self._extent()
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
        given = [*self.model.shapes, *self.model.fixed]
        sizes = torch.cat([values[name].reshape(len(free), -1) for name in given], 1)
        least, most = sizes.abs().quantile(free.new_tensor([0.01, 0.99]), 0)
        if not (extreme.any() or ((least > EXTREME) | ((most < 1 / EXTREME) & (most > 0))).any()):
            return None
        shifted = (centre.abs() > 4 * scale) & (scale > 0)
        return centre * shifted, scale.log2().round().exp2().where(extreme, 1.0)

    def _extent(self) -> tuple[torch.Tensor, torch.Tensor] | None:
        if len(x := self.draw(256, 0)) < 8:
            return None
        centre = x.median(0).values
        reach = (x - centre).abs().amax(0)
        # Without draws of its own, an unconstrained parameter may be of any size.
        values = self.constrain(x) if self._undrawn else {}
        for name in self._undrawn:
            if torch.equal(values[name], self._split(x)[name]):
                split(reach, self.model.shapes)[name].fill_(math.inf)
        return centre, reach

    def _survey_draws(self) -> None:
        """Finds the parameters whose draws are no places to start from.

        Some are often not finite, or span scores of powers of ten, as under Gamma(0.001, 0.001) and in
        all that it scales. Others never vary, since their distribution only pretends to draw.
        """

        def spread(draws: torch.Tensor) -> torch.Tensor:
            ordered = draws.nan_to_num(0).clamp(-1e300, 1e300).sort(0).values
            return (ordered[-1 - len(draws) // 10] - ordered[len(draws) // 10]).max()

        if (free := self._drawn(256, 0)) is None:
            return
        with Cast(torch.float64, torch.device("cpu")):
            values = mapped(self.model.values, free)
        doubtful = []
        for name, u in free.items():
            if (u == u[0]).all():
                self._undrawn.append(name)
                self._unusable.append(name)
                continue
            lost = (~u.isfinite()).reshape(len(u), -1).any(1).double().mean()
            logs = values[name].abs().log()
            clipped = ((logs.abs() > _CLIPPED) & logs.isfinite()).double().mean() > 0.1
            ranges = spread(u) if clipped else min(spread(u), spread(logs))
            if lost > 0.1 or ranges > _WIDEST_RANGE:
                self._unusable.append(name)
            elif ranges > _WIDEST_RANGE / 5 or spread(u) > EXTREME**6:
                doubtful.append(name)
        if self._unusable:  # these are then taken to be scaled by a power of one of those
            self._unusable += doubtful

    def _drawn(self, count: int, seed: int) -> Named | None:
        with seeded(seed), torch.no_grad(), Cast(torch.float64, torch.device("cpu")), Guard(None):
            return self.model.draw(count)

    def draw(self, count: int, seed: int, *, exact: bool = False) -> torch.Tensor:
        """Unless the draws must be `exact`, unusable ones give way to the starts of a library's NUTS."""
        if (named := self._drawn(count, seed)) is None:
            return torch.empty(0, self.dim, device="cpu")
        with seeded(seed + 1), Cast(torch.float64, torch.device("cpu")):
            for name in () if exact else self._unusable:
                named[name] = near_the_start(self.model.start.get(name, 0.0), named[name].shape)
            free = self._joined(named)
        return free[free.isfinite().all(1)]

    def as_samples(self, x: torch.Tensor) -> torch.Tensor:
        return (
            x
            if self._frame is None
            else self._frame[0].to(x.device) + self._frame[1].to(x.device) * x
        )

    def from_samples(self, samples: torch.Tensor) -> torch.Tensor:
        if self._frame is None:
            return samples
        centre, scale = (part.to(samples.device) for part in self._frame)
        return (samples - centre) / scale

    def unresolved(self, x: torch.Tensor, log_density: Callable[..., torch.Tensor]) -> torch.Tensor:
        """Finds the points whose density changes when values are kept further inside their bounds.
        Values are always kept a little inside, which is harmless at the other points.
        """
        if self.model.oracle:
            with Cast(x.dtype, x.device):
                return mapped(self._near_a_bound, self._split(x))[""].to(x.device)

        def with_wider_margin(function: Callable[..., Any], x: torch.Tensor) -> Any:
            token = MARGIN.set(_WIDER_MARGIN)
            try:
                return function(x)
            finally:
                MARGIN.reset(token)

        ours = self.constrain(x)
        wider = with_wider_margin(self.constrain, x)
        moved = [(ours[k] != wider[k]).reshape(len(x), -1).any(1) for k in self.model.shapes]
        if (found := torch.stack(moved).any(0)).any():
            value = log_density(x)
            room = _CHANGE + 4 * torch.finfo(x.dtype).eps * value.abs()
            found &= ~((with_wider_margin(log_density, x) - value).abs() <= room)
        return found

    def _near_a_bound(self, free: Named) -> Named:
        """Whether a value is about to round onto its bound, beyond which the mass would be lost."""
        own, far, further = (
            self.model.values({k: f * v for k, v in free.items()}) for f in _PUSHES
        )
        stuck = []
        for name in self.model.shapes:
            # The diagonal of a correlation matrix is constant, but for its rounding.
            noise = 8 * torch.finfo(own[name].dtype).eps * own[name].abs()
            moved = (far[name] - own[name]).abs() > noise
            stuck.append(((far[name] == further[name]) & moved).any())
        return {"": torch.stack(stuck).any()}

    def _split(self, x: torch.Tensor) -> Named:
        return split(self.as_samples(x), self.model.shapes)

    def _joined(self, free: Named) -> torch.Tensor:
        pieces = [free[name] for name in self.model.shapes]
        return self.from_samples(torch.cat([piece.reshape(len(piece), -1) for piece in pieces], 1))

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
        """The log density at one unconstrained point."""
        return self.in_these_units(lambda u: self.model.log_density(split(u, self.model.shapes)), x)

    def in_these_units(self, log_density: Callable[[torch.Tensor], Any], x: torch.Tensor) -> Any:
        """Evaluates a density of the free coordinates as one of the points that are sampled."""
        result = log_density(self.as_samples(x))
        if self._frame is None or not isinstance(result, torch.Tensor):
            return result
        return result + self._frame[1].log().sum()


def form_of_model(model: Model, function: Any = None) -> Form:
    """Lays a model out as a target. `function` is the user's own part of it, which may be a module."""
    layout = Layout(model)
    module = function if isinstance(function, torch.nn.Module) else None
    return Form(
        layout.log_density,
        layout.dim,
        layout,
        batched=False,
        module=module,
        oracle=model.oracle and model.oracle.wrapped(layout.in_these_units),
        obstacle=model.obstacle,
    )


class ModelTarget(FrontEnd):
    def __init__(self, model: Model) -> None:
        self._model = model

    def form(self) -> Form:
        return form_of_model(self._model)


def model_of(density: Density) -> Model | None:
    return density.coordinates.model if isinstance(density.coordinates, Layout) else None
