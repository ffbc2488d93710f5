"""One line of a verdict."""

from __future__ import annotations

from dataclasses import dataclass

from .._storage.trees import storable


@storable("Check")
@dataclass(frozen=True)
class Check:
    """A figure that a run measured, beside its threshold. A figure of NaN fails.

    Attributes:
        name: As listed in docs/diagnostics.md.
        figure: What was measured.
        threshold: The worst figure that passes.
        passed: The outcome.
    """

    name: str
    figure: float
    threshold: float
    passed: bool


def at_most(name: str, figure: float, threshold: float) -> Check:
    return Check(name, float(figure), float(threshold), bool(figure <= threshold))


def at_least(name: str, figure: float, threshold: float) -> Check:
    return Check(name, float(figure), float(threshold), bool(figure >= threshold))
