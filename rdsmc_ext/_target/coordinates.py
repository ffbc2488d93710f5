"""How the points that are sampled stand for the user's parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

Tensor = torch.Tensor


_REMOTE = 1.5  # times the reach of the prior's draws


class Coordinates:
    """These are the plain ones, in which a point is its own value. A front end gives a subclass."""

    named = False  # whether a front end declared the parameters
    needs_float64 = False
    standard_prior = False  # whether the prior is N(0, I) in them
    boxed: Tensor | None = None  # which of them are the logits of an interval
    periodic: Sequence[int] = ()  # those whose range wraps around
    derived: Sequence[str] = ()  # the names from `constrain` that are not parameters
    notes: Sequence[str] = ()  # for the result's warnings
    corrections: Mapping[str, float] = {}  # the constants that were added to normalise priors
    # The centre of the prior's draws, and how far from it they reach in each coordinate.
    extent: tuple[Tensor, Tensor] | None = None

    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        """Each parameter's values at the points (B, d)."""
        return {"x": x}

    def unconstrain(self, values: Mapping[str, Any], like: Tensor) -> Tensor:
        """The inverse of `constrain`."""
        raise ValueError("init can be a dict only for a target with params; pass a (B, d) tensor")

    def as_samples(self, x: Tensor) -> Tensor:
        """The points as `Result.samples` shows them."""
        return x

    def from_samples(self, samples: Tensor) -> Tensor:
        """The inverse of `as_samples`."""
        return samples

    def draw(self, count: int, seed: int) -> Tensor:
        """Up to `count` points to start from, on the CPU: draws from the prior, where those will do.
        There are none if it is unknown.
        """
        return torch.empty(0, device="cpu")

    def remote(self, x: Tensor) -> Tensor:
        """Which points lie far out in the prior's tails: for a normal, beyond about 4.5 sds."""
        assert self.extent is not None
        centre, reach = (part.to(x.device) for part in self.extent)
        return ~((x - centre).abs() <= _REMOTE * reach).all(1)

    def unresolved(self, x: Tensor, log_density: Callable[..., Tensor]) -> Tensor:
        """Which points stand for values that the dtype cannot hold, where that matters."""
        return x.new_zeros(len(x), dtype=torch.bool)


def centre_and_scale(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's median, and the sd of a normal with the same range from 10% to 90%.

    Unlike moments, these suit a prior with heavy tails.
    """
    low, centre, high = draws.quantile(draws.new_tensor([0.1, 0.5, 0.9]), 0)
    return centre, (high - low) / 2.56
