"""A prior as a map from a standard normal z, which is the unit cube's probit."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import distributions

from ..._messages import TargetError, check_count, describe, show
from ..._target.coordinates import Coordinates, centre_and_scale
from ..._target.dispatch import Cast, Guard
from ..._target.mapping import Named, mapped
from ..._torch_names import outside_modes
from ..layout import Layout, split
from ..priors.laws import support_of
from ..priors.named import Priors, is_fixed, is_function
from ..priors.scipy import Variable, as_torch, is_scipy, variable_of
from ..transforms import Circle, bounds_of, strictly_inside, tensor_like

Tensor = torch.Tensor

# How far out z still tells points apart: near 1 in the cube, and near 0.
_NEAR_ONE = 7.5
_NEAR_ZERO = 36.0


def _log_normal(z: Tensor) -> Tensor:
    return -(z.square().sum(1) + z.shape[1] * math.log(2 * math.pi)) / 2


def _cube(z: Tensor) -> Tensor:
    return torch.special.log_ndtr(z).exp().clamp(1e-300, 1 - 2**-53)


class _Part:
    """Maps `size` standard normal coordinates to some of the parameters, which have this `shape`."""

    shape: tuple[int, ...]
    size: int
    highest = _NEAR_ONE
    wraps = False  # whether its range is a circle

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the parameters' flat values, and the prior's log density of z."""
        return self.values(z).reshape(len(z), -1), _log_normal(z)

    def values(self, z: Tensor) -> Tensor:
        raise NotImplementedError


class _Transformed(_Part):
    def __init__(self, transform: Callable[..., Any], size: int, vectorized: bool) -> None:
        self._transform = transform
        self.size = size
        self._batched = False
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
    """A SciPy prior, through its quantile function, with both tails at full precision."""

    highest = _NEAR_ZERO

    def __init__(self, variable: Variable) -> None:
        self._variable = variable
        self.shape = variable.shape
        self.size = math.prod(self.shape)

    def values(self, z: Tensor) -> Tensor:
        v = self._variable
        z = z.reshape(len(z), *self.shape)
        tail = _cube(-z.abs()).numpy()
        upper = (z > 0).numpy()
        if self.shape:
            standard = np.where(upper, v.isf(tail), v.ppf(tail))
        else:  # some quantile functions are slow
            standard = np.empty_like(tail)
            standard[upper] = v.isf(tail[upper])
            standard[~upper] = v.ppf(tail[~upper])
        ends = (v.loc + v.scale * x for x in (standard, v.low, v.high))
        return strictly_inside(*(torch.tensor(x, dtype=z.dtype, device="cpu") for x in ends))


class _Torch(_Part):
    """Torch priors, each through its quantile function. One that has none is sampled in
    standardised free coordinates, and weighted by its density.
    """

    def __init__(self, prior: Mapping[str, Any]) -> None:
        self.priors = Priors(prior)
        if undrawn := self.priors.undrawn:
            raise TargetError(
                f"from_numpy starts from the prior, so give {undrawn} a sample method."
            )
        layout = Layout(self.priors)
        self.size = layout.dim
        drawn = layout.draw(1024, 0, exact=True)
        centre, scale = centre_and_scale(layout.as_samples(drawn))
        self._centre = split(centre, self.priors.shapes)
        self._scale = split(scale, self.priors.shapes)
        self._by_quantiles: set[str] = set()

        def try_quantiles(name: str, d: Any) -> Tensor:
            value = self.priors.site(name, d).constrainer.constrain(self._centre[name])[0]
            if not (d.event_shape or isinstance(prior[name], distributions.Normal)):
                with contextlib.suppress(NotImplementedError):
                    d.icdf(torch.full_like(value, 0.5))
                    self._by_quantiles.add(name)
            return value

        with Cast(drawn.dtype, drawn.device), Guard(None):
            self.shapes = {k: tuple(v.shape) for k, v in self.priors.run(try_quantiles).items()}
        first, *others = self.shapes.values()
        self.shape = (sum(map(math.prod, self.shapes.values())),) if others else first
        self.highest = _NEAR_ONE if self._by_quantiles else math.inf

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        with Cast(z.dtype, z.device):
            constrained = mapped(self._constrain, split(z, self.priors.shapes))
        return constrained["values"], constrained["log_density"]

    def _constrain(self, point: Named) -> Named:
        terms = []

        def visit(name: str, d: Any) -> Tensor:
            z = point[name]
            site = self.priors.site(name, d)
            if name in self._by_quantiles:
                terms.append(_log_normal(z.reshape(1, -1))[0])
                ends = (tensor_like(end, z) for end in bounds_of(support_of(d)))
                return strictly_inside(d.icdf(_cube(z).clamp(min=2**-53)), *ends)
            free = self._centre[name] + self._scale[name] * z
            terms.append(site.law.log_prob(free).sum() + self._scale[name].log().sum())
            return site.constrainer.constrain(free)[0]

        with Guard(None) as guard:
            values = torch.cat([value.flatten() for value in self.priors.run(visit).values()])
        total = torch.stack(terms).sum()
        return {"values": values, "log_density": total.where(guard.valid(total), -math.inf)}


class _Angle(_Part):
    """An angle, which is spread evenly around the circle and weighted by the prior's density."""

    wraps = True

    def __init__(self, distribution: distributions.Distribution, constrainer: Circle) -> None:
        self._distribution = distribution
        self._constrainer = constrainer
        self.shape = (*distribution.batch_shape, *distribution.event_shape)
        self.size = math.prod(self.shape)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        with Cast(z.dtype, z.device):
            period = tensor_like(2 * math.pi * self._constrainer.scale, z).expand(self.shape)
            values = self._constrainer.centre + period * (_cube(z).view(len(z), *self.shape) - 0.5)
            weights = self._distribution.log_prob(values).reshape(len(z), -1).sum(1)
        return values.reshape(len(z), -1), _log_normal(z) + weights + period.log().sum()


def _part(name: str, given: Any) -> _Part:
    family = getattr(getattr(given, "dist", None), "name", None)
    if family != "vonmises" and (variable := variable_of(name, given)):
        return _Quantiles(variable)
    if hasattr(given, "isf") and not is_scipy(given):  # all that nautilus asks of a prior
        ends = (np.array(end) for end in (-math.inf, math.inf))
        part = _Quantiles(Variable(given.isf, lambda q: given.isf(1 - q), given.isf, *ends))
        part.highest = _NEAR_ONE
        return part
    whole = _Torch({name: given})
    distribution = as_torch(name, given)
    constrainer = whole.priors.site(name, distribution).constrainer
    return _Angle(distribution, constrainer) if isinstance(constrainer, Circle) else whole


class Cube(Coordinates):
    """The coordinates of a `from_numpy` target."""

    named = True
    standard_prior = True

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
            named = {str(key): given for key, given in items}
            if any(
                is_fixed(v) or (is_function(v) and not hasattr(v, "isf")) for v in named.values()
            ):
                self._parts = [whole := _Torch(named)]
                shapes = whole.shapes
            else:
                self._parts = [_part(name, given) for name, given in named.items()]
                shapes = {k: part.shape for k, part in zip(named, self._parts, strict=True)}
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
            self._shapes = shapes
        self.periodic = self._indices(periodic, width)

    def _indices(self, periodic: Any, width: int) -> list[int]:
        places = self._named(torch.arange(width, device="cpu")[None])
        wraps = [part.wraps for part in self._parts for _ in range(math.prod(part.shape))]
        found = [index for index, circle in enumerate(wraps) if circle]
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

    def values_and_log_prior(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters (B, d), and the prior's log density of z."""
        pieces = z.cpu().double().split([part.size for part in self._parts], 1)
        values, terms = zip(
            *(part(p) for part, p in zip(self._parts, pieces, strict=True)), strict=True
        )
        return torch.cat(values, 1), torch.stack(terms).sum(0)

    def _named(self, values: Tensor) -> dict[str, Tensor]:
        return {name: piece.clone() for name, piece in split(values, self._shapes).items()}

    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        return self._named(self.as_samples(x))

    def as_samples(self, x: Tensor) -> Tensor:
        with outside_modes():
            return self.values_and_log_prior(x)[0]

    def unconstrain(self, values: Any, like: Any = None) -> Tensor:
        raise ValueError("A from_numpy target starts from its prior, so leave out init.")

    def from_samples(self, samples: Tensor) -> Tensor:
        return self.unconstrain(samples)

    def draw(self, count: int, seed: int) -> Tensor:
        source = torch.Generator().manual_seed(seed)
        return torch.randn(count, self.dim, generator=source, dtype=torch.float64, device="cpu")

    def unresolved(self, x: Tensor, log_density: Callable[..., Tensor]) -> Tensor:
        highest = x.new_tensor([part.highest for part in self._parts for _ in range(part.size)])
        lowest = x.new_tensor(
            [
                _NEAR_ZERO if isinstance(p, _Transformed) else p.highest
                for p in self._parts
                for _ in range(p.size)
            ]
        )
        return ((x > highest) | (x < -lowest)).any(1)
