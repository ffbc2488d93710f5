"""Sums discrete variables out of a product of factors, by variable elimination over plates
(Obermeyer et al. 2019)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from ..._messages import TargetError

Tensor = torch.Tensor


@dataclass(frozen=True)
class Factor:
    """A log density in Pyro's layout: plates on the last axes, and enumerated variables before."""

    term: Tensor
    scale: Any
    plates: frozenset[tuple[str, int]]  # each with its axis
    variables: dict[int, str]  # by axis
    observed: tuple[str, ...] = ()  # the observed sites that it holds

    @property
    def scaled(self) -> Tensor:
        return self.term if _is_one(self.scale) else self.term * self.scale


def _is_one(scale: Any) -> bool:
    return not isinstance(scale, Tensor) and scale == 1


def eliminated(factors: dict[str, Factor], discrete: list[str]) -> list[Factor]:
    """Sums the discrete variables out. A variable's scale multiplies the log of its sum, so that a
    row with scale 2 counts twice.
    """
    left = list(factors.values())
    for name in sorted(reversed(discrete), key=lambda name: -len(factors[name].plates)):
        own = factors[name]
        near = [f for f in left if name in f.variables.values()]
        left = [f for f in left if name not in f.variables.values()]
        axes = {pair for f in near for pair in f.variables.items()}
        if len(dict(axes)) < len(axes) or any(factors[k].plates - own.plates for _, k in axes):
            raise TargetError(
                f"The discrete site {name!r} is coupled to others across plates, so it cannot be "
                "summed out. Sum it out in the model."
            )
        if near:  # it has more than one value
            axis = next(axis for axis, other in axes if other == name)
            terms = [_within(factor, own, name) for factor in near]
            rest = {k: v for k, v in axes if k != axis}
            seen = tuple(site for factor in near for site in factor.observed)
            total = sum(terms[1:], terms[0]).logsumexp(axis, True)
            left.append(Factor(total, own.scale, own.plates, rest, seen))
    return left


def _within(factor: Factor, own: Factor, name: str) -> Tensor:
    """The factor as a term of the sum over this variable."""
    if own.plates - factor.plates or (_is_one(factor.scale) and not _is_one(own.scale)):
        raise TargetError(
            f"A site depends on the discrete site {name!r} from outside its plate or its scale, so "
            "that cannot be summed out. Move the site inside, or sum it out in the model."
        )
    term = factor.term
    if factor.scale is not own.scale:
        ratio = factor.scale / own.scale
        term = term * (ratio.nan_to_num(1) if isinstance(ratio, Tensor) else ratio)
    inner = [axis for _, axis in factor.plates - own.plates]
    return term.sum(inner, True) if inner else term
