"""A prior as a map from a standard normal z, which is the unit cube's probit."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import distributions
from torch.utils._python_dispatch import _disable_current_modes

from .._messages import TargetError, check_count, describe, show
from .modes import Cast, Guard
from .params import Layout
from .prior import as_distribution, param_of
from .scipy_priors import check_univariate, is_frozen

Tensor = torch.Tensor

# How far out z still tells points apart: near 1 in the cube, and near 0.
_NEAR_ONE, _NEAR_ZERO = 7.5, 36.0


def _log_normal(z: Tensor) -> Tensor:
    return -(z.square().sum(1) + z.shape[1] * math.log(2 * math.pi)) / 2


def _cube(z: Tensor) -> Tensor:
    return torch.special.log_ndtr(z).exp().clamp(1e-300, 1 - 2**-53)


class _Part:
    """Some parameters, of this `shape`, from `size` coordinates."""

    shape: tuple[int, ...]
    size: int
    highest = _NEAR_ONE

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Their flat values, and the prior's log density of z."""
        return self.values(z).reshape(len(z), -1), _log_normal(z)

    def values(self, z: Tensor) -> Tensor:
        raise NotImplementedError


class _Transformed(_Part):
    def __init__(self, transform: Callable[..., Any], size: int, vectorized: bool) -> None:
        self._transform, self.size, self._batched = transform, size, False
        cube = np.random.default_rng(0).uniform(0.1, 0.9, (size + 1, size))
        together = None
        with contextlib.suppress(Exception):
            together = np.asarray(transform(cube.copy()), float) if vectorized else None
        try:  # one that was written for a point may run on a batch, and mix its rows
            apart = self._by_point(cube)
        except TargetError:
            if together is None:
                raise
            apart = together
        self._batched = together is not None and np.array_equal(apart, together)
        if apart.ndim != 2 or len(apart) != len(cube):
            raise TargetError(
                "The prior transform must map a point (d,) of the cube to an array (d,)."
            )
        self.shape = apart.shape[1:]

    def _by_point(self, cube: np.ndarray) -> np.ndarray:
        rows = []
        for row, point in enumerate(cube.copy()):
            try:
                rows.append(np.array(self._transform(point), float, ndmin=1))
            except Exception as error:
                raise TargetError(
                    f"The prior transform raised {describe(error)} at u = {show(cube[row])}. Check dim=."
                ) from error
        return np.array(rows)

    def values(self, z: Tensor) -> Tensor:
        cube = _cube(z).numpy()
        return torch.from_numpy(
            np.array(self._transform(cube), float) if self._batched else self._by_point(cube)
        )


class _Quantiles(_Part):
    """Of a SciPy distribution, with both tails at full precision."""

    highest = _NEAR_ZERO

    def __init__(self, frozen: Any) -> None:
        self._frozen, self.shape = frozen, np.shape(frozen.median())
        self.size = math.prod(self.shape)

    def values(self, z: Tensor) -> Tensor:
        z = z.reshape(len(z), *self.shape)
        tail = _cube(-z.abs()).numpy()
        return torch.from_numpy(np.where(z > 0, self._frozen.isf(tail), self._frozen.ppf(tail)))


class _Torch(_Part):
    """By its quantiles, or failing those by its density in standardised, unconstrained coordinates."""

    def __init__(self, name: str, distribution: distributions.Distribution) -> None:
        self._distribution, param = distribution, param_of(name, distribution)
        self.shape, self._layout = tuple(param.shape), Layout({"x": param})  # type: ignore[arg-type]
        self.size = self._layout.dim
        self._layout.prior = lambda count: {"x": distribution.sample((count,))}
        low, self._centre, high = self._layout.draw(1024, 0).quantile(
            torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64, device="cpu"), 0
        )
        self._scale = (high - low) / 2.56
        self._density = self._layout.with_jacobian(lambda x: distribution.log_prob(x).sum())
        self._has_quantiles = not (
            distribution.event_shape or isinstance(distribution, distributions.Normal)
        )
        try:
            if self._has_quantiles:
                self.values(self._centre[None] * 0)
        except NotImplementedError:
            self._has_quantiles = False
        self.highest = _NEAR_ONE if self._has_quantiles else math.inf

    def values(self, z: Tensor) -> Tensor:
        with Cast(z.dtype, z.device):
            return self._distribution.icdf(_cube(z).clamp(min=2**-53).reshape(len(z), *self.shape))

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self._has_quantiles:
            return super().__call__(z)
        free = self._centre + self._scale * z
        with Cast(z.dtype, z.device):
            values = self._layout.constrain(free)["x"].reshape(len(z), -1)
            log_density = torch.vmap(lambda point: _guarded(self._density, point))(free)
        return values, log_density + self._scale.log().sum()


def _guarded(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    with Guard(None) as guard:
        value = function(point)
    return value.where(guard.valid(value), -math.inf)


def _part(name: str, given: Any) -> _Part:
    if is_frozen(given) and hasattr(given, "dist"):
        check_univariate(name, given)
        return _Quantiles(given)
    return _Torch(name, as_distribution(name, given))


class Cube:
    """The coordinates of a `from_numpy` target."""

    def __init__(
        self, prior: Any, dim: int | None, names: Any, vectorized: bool, periodic: Any
    ) -> None:
        dim = None if dim is None else check_count("dim", dim)
        if names is not None and (
            isinstance(names, str)
            or not all(isinstance(n, str) for n in names)
            or len({*names}) < len(names)
        ):
            raise TypeError(f"names must be a list of different strings, not {names!r}")
        self._parts: list[_Part]
        if isinstance(prior, Mapping | Sequence) and not isinstance(prior, str) and prior:
            items = prior.items() if isinstance(prior, Mapping) else enumerate(prior)
            self._parts = [_part(str(key), given) for key, given in items]
        elif callable(prior) and not hasattr(prior, "ppf"):
            if not (size := dim or len(names or ())):
                raise TypeError("a prior transform needs dim=, the number of parameters")
            self._parts = [_Transformed(prior, size, vectorized)]
        else:
            raise TypeError(
                "prior must be a dict or list of distributions, or a transform of the unit cube, "
                f"not {prior!r}"
            )
        self.dim = sum(part.size for part in self._parts)
        width = sum(math.prod(part.shape) for part in self._parts)
        if dim not in (None, self.dim) or (names is not None and len(names) != width):
            raise ValueError(f"the prior has {width} parameters, which dim= or names= contradicts")
        self._shapes: dict[str, tuple[int, ...]] = {"x": (width,)}
        if names is not None:
            self._shapes = dict.fromkeys(names, ())
        elif isinstance(prior, Mapping):
            self._shapes = {str(n): part.shape for n, part in zip(prior, self._parts, strict=True)}
        self.periodic = self._indices(periodic, width)

    def _indices(self, periodic: Any, width: int) -> list[int]:
        places = self._named(torch.arange(width, device="cpu")[None])
        found: list[int] = []
        for entry in (
            [periodic]
            if isinstance(periodic, str | int)
            else list(() if periodic is None else periodic)
        ):
            if isinstance(entry, str) and entry not in places:
                raise ValueError(f"periodic names {entry!r}, but the parameters are {list(places)}")
            found += (
                places[entry].flatten().tolist()
                if isinstance(entry, str)
                else [check_count("an index in periodic", entry, -width, width - 1) % width]
            )
        # A simplex has fewer coordinates than values, so count from each part's own start.
        columns = [
            start + k if part.size == math.prod(part.shape) else None
            for part, start in zip(
                self._parts, np.cumsum([0, *(p.size for p in self._parts)]).tolist(), strict=False
            )
            for k in range(math.prod(part.shape))
        ]
        return sorted({column for index in found if (column := columns[index]) is not None})

    def place(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters (B, d), and the prior's log density of z."""
        pieces = z.cpu().double().split([part.size for part in self._parts], 1)
        values, terms = zip(
            *(part(p) for part, p in zip(self._parts, pieces, strict=True)), strict=True
        )
        return torch.cat(values, 1), torch.stack(terms).sum(0)

    def _named(self, values: Tensor) -> dict[str, Tensor]:
        pieces = values.split([math.prod(shape) for shape in self._shapes.values()], 1)
        return {
            name: piece.reshape(len(values), *shape).clone()
            for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True)
        }

    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        return self._named(self.unscaled(x))

    def unscaled(self, x: Tensor) -> Tensor:
        with _disable_current_modes():
            return self.place(x)[0]

    def unconstrain(self, values: Any, like: Any = None) -> Tensor:
        raise ValueError("A from_numpy target starts from its prior, so leave out init.")

    def scaled(self, free: Tensor) -> Tensor:
        return self.unconstrain(free)

    def draw(self, count: int, seed: int) -> Tensor:
        source = torch.Generator().manual_seed(seed)
        return torch.randn(count, self.dim, generator=source, dtype=torch.float64, device="cpu")

    def beyond(self, x: Tensor, least: float, most: float) -> Tensor:
        highest = x.new_tensor([part.highest for part in self._parts for _ in range(part.size)])
        lowest = x.new_tensor(
            [
                _NEAR_ZERO if isinstance(p, _Transformed) else p.highest
                for p in self._parts
                for _ in range(p.size)
            ]
        )
        return ((x > highest) | (x < -lowest)).any(1)
