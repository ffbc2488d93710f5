"""What the models of NumPyro and PyMC have in common, once their functions are in torch."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ..._messages import TargetError, check_count, describe
from ..._target.forms import Form
from ..._target.mapping import Named, mapped, seeded
from ..interface import FrontEnd, Model
from ..priors.check import check_density
from ..transforms import Shape
from .translate import precise, translated

Tensor = torch.Tensor

_MEANINGLESS = "so log Z is no evidence, and Bayes factors from it mean nothing."


class Translated(Model):
    """A library's model, with its functions translated to torch. The library's own transforms
    apply.
    """

    foreign_transforms = True
    notes: list[str]

    def __init__(
        self,
        *,
        shapes: dict[str, Shape],
        value_shapes: dict[str, Shape],
        log_density: Callable[[Named], Tensor],
        values: Callable[[Named], Named],
        free: Callable[[Named], Named],
        pointwise: Callable[[Named], Named],
        derived: list[str],
        observed: dict[str, Any],
        dims: dict[str, Any],
        coords: dict[str, Any],
    ) -> None:
        self.shapes = shapes
        self.value_shapes = value_shapes
        self.supports = {}
        self.derived = derived
        self.dims = dims
        self.coords = coords
        self.notes = []
        self._log_density = log_density
        self._values = values
        self._free = free
        self._pointwise = pointwise
        self._observed = observed
        self._drawn: Named | None = None
        self._offset = 0.0  # which normalises the prior

    def free(self, values: Named) -> Named:
        return self._free(values)

    def pointwise(self, values: Named) -> Named:
        return self._pointwise(values)

    def observed(self) -> Mapping[str, Any]:
        return self._observed

    def log_density(self, free: Named) -> Tensor:
        return self._log_density({name: u.double() for name, u in free.items()}) + self._offset

    def values(self, free: Named) -> Named:
        found = self._values(free)
        return {name: found[name] for name in (*self.shapes, *self.derived)}

    def draw(self, count: int) -> Named | None:
        if self._drawn is None:
            return None
        rows = torch.randperm(len(next(iter(self._drawn.values()))), device="cpu")[:count]
        return {name: values[rows] for name, values in self._drawn.items()}

    def check_prior(
        self,
        draws: Named,
        terms: Callable[[Named], Named],
        checked: list[str],
        improper: list[str],
        corrections: Mapping[str, float],
    ) -> None:
        """Keeps these draws of the values, and notes each part of the prior that is not normalised.

        `terms` has the `checked` parameters' log densities in their free coordinates, and potentials.
        A correction is added to a parameter's log density if that makes it pass.
        """
        free = self._drawn = mapped(self.free, draws)
        self.notes += [f"The prior of {name!r} is improper, {_MEANINGLESS}" for name in improper]
        # A draw outside the support is NaN.
        rounded = {k: _on_a_bound(v.reshape(len(v), -1)) for k, v in free.items()}
        outside = {k: v.reshape(len(v), -1).isnan().any(1) & ~rounded[k] for k, v in free.items()}
        tame = {name: u.nan_to_num(0, 0, 0) for name, u in free.items()}
        at_draws = mapped(terms, tame)

        def term(name: str, rows: Tensor, offset: float, u: Tensor) -> Tensor:
            point = {k: v[rows] for k, v in tame.items()} | {name: u}
            found = mapped(lambda p: {"": terms(p)[name]}, point)[""]
            if offset or found.shape != u.shape[: found.dim()]:
                return found.reshape(len(u), -1).sum(1) + offset
            return found

        def is_normalised(name: str, offset: float) -> bool:
            rows = at_draws[name].reshape(len(rounded[name]), -1).isfinite().all(1)
            if outside[name].double().mean() > 0.02:
                return False
            if (rows & ~rounded[name]).double().mean() > 0.995 and free[name].abs().max() < 1e150:
                try:
                    with seeded(0):
                        log_prob = functools.partial(term, name, rows, offset)
                        check_density(name, log_prob, tame[name][rows])
                except TargetError:
                    return False
            else:  # the verdict flags any posterior mass that lies there
                self.notes.append(
                    f"The prior of {name!r} was not checked to integrate to 1, since some of its draws "
                    "round onto a bound. A standard family does; check any other yourself."
                )
            return True

        for name in (name for name in checked if name in self.shapes):
            if is_normalised(name, 0.0):
                continue
            if name in corrections and is_normalised(name, corrections[name]):
                self._offset += corrections[name]
            else:
                self.notes.append(
                    f"The prior of {name!r} does not integrate to 1, as under an ordered transform, "
                    + _MEANINGLESS
                )
        potentials = [name for name in checked if name not in self.shapes]
        if potentials and self._observed:  # without other data, they are the likelihood
            each = [at_draws[k].reshape(len(at_draws[k]), -1).sum(1) for k in potentials]
            weights = torch.stack(each).sum(0).nan_to_num(-math.inf).exp()
            if not abs(weights.mean() - 1) <= 0.02 + 4 * min(
                0.05, weights.std() / len(weights) ** 0.5
            ):
                self.notes.append(
                    f"Unless {potentials} are part of the likelihood, they leave the prior "
                    f"unnormalised, {_MEANINGLESS}"
                )


def _on_a_bound(free: Tensor) -> Tensor:
    """Finds the draws that rounded onto a bound and so are infinite, or that were clipped to one
    value.
    """
    ends = free == torch.stack(free.nan_to_num(0).aminmax(dim=0))[:, None]
    return (free.isinf() | (ends & (ends.sum(1, True) > 1)).any(0)).any(1)


def traced(what: str, build: Callable[[Any], Any]) -> Any:
    """Runs `build` with JAX in float64, or in float32 if the model mixes dtypes in float64."""
    errors = []
    for double in (True, False):
        with precise(double) as jax, torch.no_grad():
            try:
                return build(jax)
            except (TargetError, ImportError):
                raise
            except Exception as error:
                errors.append(error)
    raise TargetError(
        f"The {what} raised {describe(errors[0])} when JAX traced it. It must run under jax.jit."
    ) from errors[0]


class _JaxTarget(FrontEnd):
    def __init__(self, function: Callable[[Tensor], Tensor], dim: int) -> None:
        self._function = function
        self._dim = dim

    def form(self) -> Form:
        return Form(lambda x: self._function(x.double()), self._dim, batched=False)


def from_jax(log_density: Callable[[Any], Any], dim: int) -> Any:
    """A target from a JAX function, which compiles into the kernel like a PyTorch one.

    Args:
        log_density: Maps one point (d,) to a scalar, and runs under `jax.jit`. Its data are read now.
        dim: The length of a point.
    """
    if not callable(log_density):
        raise TypeError(f"log_density must be a function, not {type(log_density).__name__}")
    dim = check_count("dim", dim)

    def build(jax: Any) -> Any:
        return translated(lambda x: jax.numpy.reshape(log_density(x), ()), (dim,))

    return _JaxTarget(traced("log density", build), dim)
