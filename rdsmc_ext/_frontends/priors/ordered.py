"""The prior of sorted draws."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch.distributions import Distribution

from ..._messages import check_count
from ..transforms import Increasing, ordered
from .laws import Law, Site, site_of
from .scipy import as_torch

Tensor = torch.Tensor


class Ordered(Distribution):
    """A prior: the sorted values of `size` independent draws, normalised.

    Args:
        distribution: Of one number: a torch distribution, or one from SciPy.
        size: How many draws.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = ordered

    def __init__(self, distribution: Any, size: int) -> None:
        base: Any = as_torch("Ordered", distribution)
        self._base = base
        size = check_count("size", size)
        if base.batch_shape not in ((), (1,)) or base.event_shape or base.support.is_discrete:
            raise ValueError(
                f"Ordered takes a continuous distribution of one number, not {distribution!r}"
            )
        super().__init__(torch.Size(), torch.Size([size]), validate_args=False)
        each = site_of(base)
        self._log_orders = math.lgamma(size + 1)
        constrainer = Increasing(each.constrainer)

        def log_prob(u: Tensor) -> Tensor:
            return (
                each.law.log_prob(constrainer.spread(u)).sum(-1)
                + u[..., 1:].sum(-1)
                + self._log_orders
            )

        def draw(shape: tuple[int, ...]) -> Tensor:
            return constrainer.gaps(
                constrainer.sorted(each.law.draw((*shape, size)).reshape(*shape, size))
            )

        self._site = Site(constrainer, Law(log_prob, draw))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._site.constrainer.constrain(self._site.law.draw(tuple(sample_shape)))[0]

    def log_prob(self, value: Tensor) -> Tensor:
        inside = self._base.log_prob(value).sum(-1) + self._log_orders
        return inside.where(ordered.check(value), -math.inf)

    def __repr__(self) -> str:
        return f"Ordered({self._base!r}, {self.event_shape[0]})"
