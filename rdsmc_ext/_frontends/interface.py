"""What every front end gives.

`from_numpy`, `from_jax` and the like each return a `FrontEnd`. Those that have named parameters build
it around a `Model`, as `params=` and `prior=` do, and layout.py turns any `Model` into a target.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch

from .._target.forms import Form
from .._target.mapping import Named
from .._target.oracle import Oracle
from .caveats import Caveat
from .transforms import Shape


class FrontEnd(ABC):
    """A target that brings its own parameters and prior."""

    @abstractmethod
    def form(self) -> Form:
        """Its log density as a torch function. This is asked for anew at each call."""

    def version(self) -> Any:
        """Something that changes whenever `form` would."""
        return None


class Model(ABC):
    """A density of named parameters. Its methods take one point, but for `draw`.

    A parameter has a value on its own scale, and free coordinates that range over all real numbers.
    """

    shapes: dict[str, Shape]  # of each parameter's free coordinates
    value_shapes: dict[str, Shape]
    supports: dict[str, Any]  # torch's constraints, where they are known

    fixed: Collection[str] = ()  # the names among `values` that the user has set to a number
    derived: Sequence[str] = ()  # those that are computed from the parameters
    caveats: Sequence[Caveat] = ()
    corrections: Mapping[str, float] = {}  # the constants that were added to normalise priors
    undrawn: Collection[str] = ()  # the parameters whose draws only stand in for their prior's

    # For a model that another library defines, and whose free coordinates it maps to values.
    oracle: Oracle | None = None  # of the free coordinates, joined into one vector
    obstacle: str | None = None  # why `log_density` cannot be called
    start: Mapping[str, Any] = {}  # the free coordinates around which the library's sampler starts

    # For ArviZ.
    dims: Mapping[str, Any] = {}
    coords: Mapping[str, Any] = {}
    constants: Mapping[str, Any] = {}  # named data that are not observed

    @abstractmethod
    def log_density(self, free: Named) -> Any:
        """The joint log density of the free coordinates, with the Jacobian."""

    @abstractmethod
    def values(self, free: Named) -> Named:
        """The parameters' values, and any fixed or derived ones."""

    @abstractmethod
    def free(self, values: Named) -> Named:
        """The inverse of `values`."""

    def draw(self, count: int) -> Named | None:
        """About so many free coordinates from the prior, by torch's global generator."""
        return None

    def observed(self) -> Mapping[str, Any]:
        """The data, by name."""
        return {}

    def pointwise(self, values: Named) -> Any:
        """Each observation's log likelihood. It is empty if the model does not tell them apart."""
        return {}

    def simulate(self, values: Named) -> Named:
        """One new set of data. It is empty if the model cannot make one."""
        return {}


def near_the_start(centre: Any, shape: Sequence[int]) -> torch.Tensor:
    """Free coordinates within 2 of a centre, where Stan and NumPyro start their chains."""
    return centre + 4 * torch.rand(tuple(shape), dtype=torch.float64, device="cpu") - 2
