"""NumPy likelihoods with priors, as dynesty, nautilus and emcee take them."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..._target.density import Density
from ..._target.forms import Form
from ..interface import FrontEnd
from .cube import Cube
from .pools import Caller


class NumpyTarget(FrontEnd):
    """The log posterior of z, under which the prior is a standard normal."""

    def __init__(self, caller: Caller, cube: Cube) -> None:
        self.caller = caller
        self.cube = cube
        self.dim = cube.dim

    def form(self) -> Form:
        caller = copy.copy(self.caller)  # so that each call has its own processes

        def function(z: torch.Tensor) -> torch.Tensor:
            points, value = self.cube.values_and_log_prior(z)
            inside = points.isfinite().all(1) & value.isfinite()
            density.meter.calls -= int((~inside).sum())
            likelihoods, blobs = caller(points[inside].numpy())
            value[inside] += torch.from_numpy(likelihoods)
            for seen in density.listeners:
                rows = z[inside].numpy()
                seen.update({rows[row].tobytes(): record for row, record in blobs.items()})
            return value.where(inside, -math.inf)

        density = Density(
            function,
            "native",
            self.dim,
            torch.float64,
            torch.device("cpu"),
            self.cube,
            guarded=False,
            cast=False,
            autograd=False,
            gradient_free=True,
            costly=True,
            release=caller.close,
        )
        return Form(function, self.dim, self.cube, density=density)


def _by_name(function: Callable[..., Any], prior: Any, point: Any) -> Any:
    return function(prior.physical_to_dictionary(point))


def from_numpy(
    log_likelihood: Callable[..., Any],
    prior: Any,
    *,
    dim: int | None = None,
    names: Sequence[str] | None = None,
    vectorized: bool = False,
    periodic: Sequence[int | str] = (),
    pool: Any = None,
) -> Any:
    """A target from a likelihood that is written in NumPy, or is costly. Its log Z is the evidence.

    Args:
        log_likelihood: Maps a float64 array (d,) to a number. It is called only inside the prior's
            support, and may return -inf. Any numbers that follow it in a tuple are kept as blobs.
        prior: A dict or list of frozen `scipy.stats` or torch distributions, or a transform of the
            unit cube. With a `nautilus.Prior`, the function gets a dict, as it does in nautilus.
        dim: The number of parameters, for a transform.
        names: One for each parameter, in the results. A dict's keys are the default.
        vectorized: Whether the function maps a batch (B, d) to (B,).
        periodic: Indices or names of parameters whose range wraps around.
        pool: A number of processes, or anything with `map`. It does not change the result.

    Returns:
        A target for `sample`, whose default method is then `ImportanceSampling`.
    """
    if not callable(log_likelihood):
        raise TypeError(f"log_likelihood must be a function, not {type(log_likelihood).__name__}")
    if hasattr(prior, "physical_to_dictionary"):
        log_likelihood = functools.partial(_by_name, log_likelihood, prior)
        prior = {k: d for k, d in zip(prior.keys, prior.dists, strict=True) if hasattr(d, "isf")}
    cube = Cube(prior, dim, names, bool(vectorized), periodic)
    return NumpyTarget(Caller(log_likelihood, bool(vectorized), pool), cube)
