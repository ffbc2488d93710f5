"""Bayes factors between models."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch

from .._messages import notify
from .result import Result
from .summary import Summary


class Comparison(Summary):
    """One row for each model, from the likeliest down."""

    def _cells(self) -> list[list[str]]:
        shown = {
            "log_z": ".3f",
            "log_bayes_factor": ".3f",
            "bayes_factor": ".3g",
            "probability": ".3g",
        }
        rows = [
            [
                str(name),
                *(f"{row[key]:{form}} ± {row[key + '_se']:.2g}" for key, form in shown.items()),
                "reliable" if row["reliable"] else "NOT reliable",
            ]
            for name, row in self.items()
        ]
        return [["", "log Z", "log Bayes factor", "Bayes factor", "probability", ""], *rows]


def compare(results: Mapping[str, Result]) -> Summary:
    """Compares models of the same data by their evidence, taking them as equally likely beforehand.

    Args:
        results: Each model's result by name, from runs that are independent.

    Returns:
        A dict by name, best first, that prints as a table. Each row holds `log_z`, the
        `log_bayes_factor` and `bayes_factor` against the best model, and the model's `probability`.
        Each has a standard error, as in `log_z_se`. `reliable` is the result's own verdict.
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
    ranked = dict(sorted(results.items(), key=lambda item: -item[1].log_z))
    log_z, errors = torch.tensor(
        [(r.log_z, r.log_z_se) for r in ranked.values()], dtype=torch.float64, device="cpu"
    ).T
    log_factors = log_z - log_z[0]
    factor_errors = errors.hypot(errors[0])
    factor_errors[0] = 0
    chances = log_z.softmax(0)
    slopes = chances.diag() - chances.outer(chances)
    columns = {
        "log_z": log_z,
        "log_z_se": errors,
        "log_bayes_factor": log_factors,
        "log_bayes_factor_se": factor_errors,
        "bayes_factor": log_factors.exp(),
        "bayes_factor_se": log_factors.exp() * factor_errors,
        "probability": chances,
        "probability_se": (slopes * errors).norm(dim=1),
    }
    return Comparison(
        {
            name: {key: float(column[i]) for key, column in columns.items()}
            | {"reliable": result.reliable}
            for i, (name, result) in enumerate(ranked.items())
        }
    )
