"""A log likelihood and a dict of priors, as one model."""

from __future__ import annotations

import graphlib
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from ..._messages import TargetError, describe
from ..._target.dispatch import Cast, tensors_in
from ..._target.mapping import Named, seeded
from .laws import support_of
from .program import PriorProgram, Visit, drawn
from .scipy import as_torch, is_scipy

Tensor = torch.Tensor

_TRIALS = 32  # joint draws, at each of which every function must give a valid distribution


class Priors(PriorProgram):
    """The model of `prior=`. Each prior is a distribution, a fixed value, or a function of other
    names.
    """

    def __init__(self, prior: Any, log_likelihood: Callable[..., Any] | None = None) -> None:
        if not (isinstance(prior, Mapping) and prior and all(isinstance(k, str) for k in prior)):
            raise TypeError(
                f'prior must map names to distributions, like {{"mu": Normal(0, 1)}}, not {prior!r}'
            )
        super().__init__()
        self.log_likelihood = log_likelihood
        self._names = list(prior)
        self._parents = {k: _parents(k, v, prior) for k, v in prior.items() if is_function(v)}
        self.fixed: Named = {
            name: _fixed(name, part) for name, part in prior.items() if is_fixed(part)
        }
        self._parts: dict[str, Any] = {
            name: part if name in self._parents else _distribution(name, part)
            for name, part in prior.items()
            if name not in self.fixed
        }
        if not self._parts:
            raise ValueError("prior fixes every name, so there is nothing to sample")
        try:
            graph = {name: self._parents.get(name, ()) for name in prior}
            self._order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            cycle = " -> ".join(map(repr, error.args[1]))
            raise ValueError(f"The priors depend on each other in a cycle: {cycle}") from None
        self.study()
        self.shapes = {name: self.shapes[name] for name in self._parts}
        with seeded(0), Cast(torch.float64, torch.device("cpu")):
            for _ in range(_TRIALS if self._parents else 0):
                self.draw_one()

    def run(self, visit: Visit, drawing: bool = False) -> Named:
        values: Named = {}
        for name in self._order:
            if name in self.fixed:
                values[name] = self.fixed[name].clone()
            else:
                values[name] = visit(name, self._given(name, values)).clone()
        return {name: values[name] for name in self._names}

    def _given(self, name: str, values: Named) -> Distribution:
        if name not in self._parents:
            return self._parts[name]
        try:
            found = self._parts[name](**{k: values[k].clone() for k in self._parents[name]})
        except (ArithmeticError, TypeError, ValueError) as error:
            raise TargetError(
                f"The prior of {name!r} raised {describe(error)} It must return a distribution at "
                f"every value that the priors of {self._parents[name]} allow."
            ) from error
        if not isinstance(found, Distribution):
            raise TypeError(
                f"The prior of {name!r} is a function, so it must return a torch distribution, not "
                f"{type(found).__name__}. Compute derived values in the likelihood."
            )
        return found

    def stated_support(self, name: str, distribution: Any) -> Any:
        return None if name in self._parents else support_of(distribution)

    def log_density(self, free: Named) -> Any:
        terms = []

        def visit(name: str, distribution: Distribution) -> Tensor:
            site = self.site(name, distribution)
            terms.append(site.law.log_prob(free[name]).sum())
            return site.constrainer.constrain(free[name])[0]

        values = self.run(visit)
        result = 0.0 if self.log_likelihood is None else self.log_likelihood(**values)
        if not isinstance(result, Tensor | np.ndarray | numbers.Real):
            return result
        return sum(terms, torch.as_tensor(result, device=terms[0].device).sum())

    def pointwise(self, values: Named) -> Any:
        """The likelihood's terms, if it returns them unsummed."""
        terms = self.log_likelihood(**values) if self.log_likelihood else 0.0
        return terms if math.prod(getattr(terms, "shape", ())) > 1 else {}

    def draw(self, count: int) -> Named | None:
        if self._parents or self.undrawn:
            return super().draw(count)
        return {name: drawn(self.site(name, d), d, count) for name, d in self._parts.items()}


def is_function(given: Any) -> bool:
    return callable(given) and not (isinstance(given, Distribution | type) or is_scipy(given))


def is_fixed(given: Any) -> bool:
    return isinstance(given, numbers.Real | Tensor | np.ndarray)


def _fixed(name: str, given: Any) -> Tensor:
    """Makes a float tensor of a fixed value. Torch would round a distribution's other arguments to
    an integer one.
    """
    value = torch.as_tensor(given, dtype=torch.float64, device="cpu").detach()
    if value.isnan().any():
        raise ValueError(f"prior fixes {name!r} at NaN")
    return value.float() if torch.equal(value.float().double(), value) else value


def _parents(name: str, function: Callable[..., Any], prior: Mapping[str, Any]) -> list[str]:
    """The names that a prior's function takes. `**values` stands for all that come before it."""
    found = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind is argument.VAR_KEYWORD:
            found += [k for k in list(prior)[: list(prior).index(name)] if k not in found]
        elif argument.name in prior and argument.kind is not argument.VAR_POSITIONAL:
            found.append(argument.name)
        elif argument.default is argument.empty:
            raise ValueError(
                f"The prior of {name!r} takes {argument.name!r}, which is not among the names "
                f"{list(prior)}"
            )
    return found


def _distribution(name: str, given: Any) -> Distribution:
    _check_range(name, distribution := as_torch(name, given))
    return distribution


def _check_range(name: str, distribution: Any) -> None:
    """Raises if an argument was lost. Torch stores Python numbers in float32, where 1e50 is
    infinite and 1e-50 is zero.
    """
    held = vars(distribution)
    lost = any(t.dtype == torch.float32 and t.isposinf().any() for t in tensors_in(held))
    lost |= any(
        isinstance(held.get(n), torch.Tensor) and not held[n].all() for n in ("scale", "rate")
    )
    if lost or ("low" in held and not (held["low"] < held["high"]).all()):
        raise ValueError(
            f"The prior of {name!r}, {distribution}, has lost an argument to float32. Give it "
            "tensors with dtype=torch.float64, or use scipy.stats."
        )
    if "base_dist" in held:
        _check_range(name, held["base_dist"])
