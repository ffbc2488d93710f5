"""Bayes factors between models."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from .._messages import notify
from .plots import figure_of_comparison
from .result import Result
from .summary import Summary, printable

_SHOWN = {"log_z": ".3f", "log_bayes_factor": ".3f", "bayes_factor": ".3g", "probability": ".3g"}


class Comparison(Summary):
    """One row for each model, from the likeliest down. Those with no evidence come last."""

    notes: Sequence[str] = ()

    def plot(self) -> Any:
        """A matplotlib figure of the log Bayes factors and the probabilities."""
        return figure_of_comparison(self)

    def _cells(self) -> list[list[str]]:
        def cell(row: dict[str, float], key: str) -> str:
            if math.isnan(row[key]):
                return "none"
            return f"{row[key]:{_SHOWN[key]}} ± {row[key + '_se']:.2g}"

        def verdict(row: dict[str, float]) -> str:
            if row["improper"]:
                return "no evidence"
            return "reliable" if row["reliable"] else "NOT reliable"

        rows = [
            [printable(str(name)), *(cell(row, key) for key in _SHOWN), verdict(row)]
            for name, row in self.items()
        ]
        return [["", "log Z", "log Bayes factor", "Bayes factor", "probability", ""], *rows]

    def _footnotes(self) -> list[str]:
        return list(self.notes)


def compare(results: Mapping[str, Result]) -> Comparison:
    """Compares models of the same data by their evidence, taking them as equally likely beforehand.

    Args:
        results: Each model's result by name, from runs that are independent.

    Returns:
        A dict by name, best first, that prints as a table. Each row holds `log_z`, the
        `log_bayes_factor` and `bayes_factor` against the best model, and the model's `probability`.
        Each has a standard error, as in `log_z_se`. `reliable` is the result's own verdict. If a prior
        is `improper`, that model's factors and probability are NaN, and the others share the whole.
    """
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(r, Result) for r in results.values())
    ):
        raise TypeError('compare takes results by name, like {"linear": first, "cubic": second}')
    for name, result in results.items():
        if not math.isfinite(result.log_z):
            raise ValueError(f"{name!r} has no log Z to compare. Run it with the default method.")
    if doubted := [name for name, result in results.items() if not result.reliable]:
        notify(f"The comparison rests on unreliable results: {doubted}. See their warnings.")
    ranked = dict(
        sorted(results.items(), key=lambda item: (bool(item[1].improper), -item[1].log_z))
    )
    factors = _factors([result for result in ranked.values() if not result.improper])
    table = Comparison()
    for place, (name, result) in enumerate(ranked.items()):
        row = {"log_z": result.log_z, "log_z_se": result.log_z_se}
        row |= {k: math.nan if result.improper else float(v[place]) for k, v in factors.items()}
        table[name] = row | {"reliable": result.reliable, "improper": bool(result.improper)}
    warned = [*_on_improper_priors(ranked), *_on_the_data(ranked)]
    for message in warned:
        notify(message)
    table.notes = [*warned, *_on_potentials(ranked)]
    return table


def _factors(results: list[Result]) -> dict[str, torch.Tensor]:
    """The columns that compare results, of which the first is the best."""
    pairs = [(result.log_z, result.log_z_se) for result in results]
    log_z, errors = torch.tensor(pairs, dtype=torch.float64, device="cpu").reshape(-1, 2).T
    log_factors = log_z - log_z[:1]
    factor_errors = errors.hypot(errors[:1])
    factor_errors[:1] = 0
    chances = log_z.softmax(0)
    slopes = chances.diag() - chances.outer(chances)
    return {
        "log_bayes_factor": log_factors,
        "log_bayes_factor_se": factor_errors,
        "bayes_factor": log_factors.exp(),
        "bayes_factor_se": log_factors.exp() * factor_errors,
        "probability": chances,
        "probability_se": (slopes * errors).norm(dim=1),
    }


def _on_improper_priors(results: Mapping[str, Result]) -> Iterator[str]:
    for name, result in results.items():
        if result.improper:
            yield (
                f"{name!r} has no Bayes factor or probability. Its prior of {result.improper} is improper "
                "or unnormalised, so its log Z holds an arbitrary constant. Give it a proper prior."
            )


def _on_potentials(results: Mapping[str, Result]) -> Iterator[str]:
    for name, result in results.items():
        if result._description and (potentials := result._description.potentials):
            yield f"The figures of {name!r} hold only if {potentials} are part of its likelihood."


def _on_the_data(results: Mapping[str, Result]) -> Iterator[str]:
    """Models may name, group and order the same data differently, so only their values are compared."""
    seen = {}
    for name, result in results.items():
        if result._description and (observed := result._description.observed):
            values = torch.cat([part.flatten().double() for part in observed.values()])
            seen[name] = values[~values.isnan()].sort().values
    for (first, ours), (second, theirs) in itertools.pairwise(seen.items()):
        if ours.shape != theirs.shape or not torch.allclose(ours, theirs, 1e-6, 0):
            yield (
                f"{first!r} and {second!r} saw different observed data, so their Bayes factor means "
                "nothing. Fit both to the same values, on the same scale."
            )
