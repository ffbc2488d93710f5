"""Named, constrained parameters of a joint density."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.distributions import constraints

from .._messages import check_count
from .._target.dispatch import Cast
from .._target.mapping import Named
from .interface import Model
from .transforms import constrainer_for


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
            constrainer = constrainer_for(self.constraint)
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
                image = constrainer.constrain(
                    torch.zeros(constrainer.free_shape(shape), device="cpu")
                )[0].shape
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"the shape {shape} does not fit {self.constraint}: {error}") from None
        if image != shape:
            raise ValueError(f"the bounds of {self.constraint} do not fit the shape {shape}")


class Joint(Model):
    """A model whose function is the joint log density of its parameters' values."""

    def __init__(self, function: Callable[..., Any], params: Mapping[str, Param]) -> None:
        if not (
            isinstance(params, Mapping)
            and params
            and all(isinstance(k, str) and isinstance(v, Param) for k, v in params.items())
        ):
            raise TypeError(
                f'params must map names to Param, like {{"mu": Param()}}, not {params!r}'
            )
        self._function = function
        self.supports = {name: param.constraint for name, param in params.items()}
        self._constrainers = {
            name: constrainer_for(support) for name, support in self.supports.items()
        }
        self.value_shapes = {name: tuple(param.shape) for name, param in params.items()}  # type: ignore[arg-type]
        self.shapes = {k: self._constrainers[k].free_shape(v) for k, v in self.value_shapes.items()}

    def log_density(self, free: Named) -> Any:
        constrained = {name: self._constrainers[name].constrain(u) for name, u in free.items()}
        # The function may change its arguments in place.
        result = self._function(**{name: value.clone() for name, (value, _) in constrained.items()})
        terms = [log_jacobian.sum() for _, log_jacobian in constrained.values()]
        return (
            result
            if result is None
            else sum(terms, torch.as_tensor(result, device=terms[0].device))
        )

    def values(self, free: Named) -> Named:
        return {name: self._constrainers[name].constrain(u)[0] for name, u in free.items()}

    def free(self, values: Named) -> Named:
        return {
            name: constrainer.free(values[name]) for name, constrainer in self._constrainers.items()
        }
