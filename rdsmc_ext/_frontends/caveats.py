"""What is said of a prior that may not integrate to 1. Every front end says it in these terms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch

Tensor = torch.Tensor

_MEANINGLESS = "so log Z is no evidence, and Bayes factors from it mean nothing."


@dataclass(frozen=True)
class Caveat:
    text: str  # for the result's warnings
    improper: Sequence[str] = ()  # the priors that make log Z no evidence
    potentials: Sequence[str] = ()  # terms that do so unless they belong to the likelihood


def improper(name: str) -> Caveat:
    return Caveat(f"The prior of {name!r} is improper, {_MEANINGLESS}", improper=[name])


def unnormalised(name: str) -> Caveat:
    return Caveat(f"The prior of {name!r} does not integrate to 1, {_MEANINGLESS}", improper=[name])


def not_checked(name: str, reason: str) -> Caveat:
    return Caveat(
        f"The prior of {name!r} was not checked to integrate to 1, since {reason}. If it does not, "
        "log Z is off by its constant."
    )


def of_potentials(at_draws: Mapping[str, Tensor]) -> list[Caveat]:
    """Judges the potentials of a model that has other data, from their values at draws of the prior.

    If their product has a mean of 1 there, they only reshape the prior.
    """
    if not at_draws:
        return []
    total = torch.stack([term.reshape(len(term), -1).sum(1) for term in at_draws.values()]).sum(0)
    weights = total.nan_to_num(-math.inf).exp()
    error = min(0.05, float(weights.std()) / len(weights) ** 0.5)
    if abs(weights.mean() - 1) <= 0.02 + 4 * error:
        return []
    names = list(at_draws)
    text = f"Unless {names} are part of the likelihood, they leave the prior unnormalised, {_MEANINGLESS}"
    return [Caveat(text, potentials=names)]
