"""A torch distribution as a target."""

from __future__ import annotations

import math

import torch
from torch.distributions import Distribution, biject_to

from .._messages import TargetError
from .._target.forms import Form, declared_dim
from .._torch_names import all_true
from .layout import form_of_model
from .params import Joint, Param


def form_of_distribution(distribution: Distribution, dim: int | None) -> Form:
    """A batch of distributions counts as their product."""
    shape = tuple(
        n for part in ("batch_shape", "event_shape") for n in getattr(distribution, part, ())
    )
    if not shape and hasattr(distribution, "dim"):  # one of the user's own, which states no shape
        shape = (declared_dim(distribution) or dim or 1,)
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    if support is not None and support.is_discrete:
        raise TargetError(
            f"{type(distribution).__name__} is discrete; a target must be a continuous density"
        )
    try:
        thin = support is not None and tuple(biject_to(support).inverse_shape(shape)) != shape
    except NotImplementedError:
        thin = support is not None and support.event_dim == 2
    if thin and support is not None:  # a simplex, for one, has no volume in its own coordinates
        params = {"x": Param(shape, support)}
        return form_of_model(Joint(lambda x: distribution.log_prob(x).sum(), params))

    def log_density(x: torch.Tensor) -> torch.Tensor:
        value = x.reshape(-1, *shape)
        if support is not None:
            all_true()(support.check(value))  # the guard makes this a mask
        return distribution.log_prob(value).reshape(len(x), -1).sum(1)

    return Form(log_density, math.prod(shape), batched=True)
