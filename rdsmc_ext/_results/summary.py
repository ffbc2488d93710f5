"""Weighted statistics of each parameter, and their tables."""

from __future__ import annotations

import html
import itertools
from collections.abc import Iterator

import torch

Tensor = torch.Tensor
_FEWEST_FAMILIES = 20
_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
COLUMNS = ("mean", "sd", *_QUANTILES, "mcse")


def columns_of(params: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Each scalar's name, such as "L[1, 0]", and its (N,) values."""
    for name, values in params.items():
        for index in itertools.product(*map(range, values.shape[1:])):
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            yield label, values.movedim(0, -1)[index].cpu().double()


def quantiles(values: Tensor, weights: Tensor, levels: list[float]) -> list[float]:
    ordered, order = values.sort()
    places = torch.searchsorted(weights[order].cumsum(0), weights.new_tensor(levels))
    return ordered[places.clamp(max=len(values) - 1)].tolist()


def statistics(values: Tensor, weights: Tensor, ancestors: Tensor) -> dict[str, float]:
    """Descendants of one particle are not independent, so the error sums within families first."""
    mean = weights @ values
    offsets = weights * (values - mean)
    families = torch.zeros_like(offsets).index_add(0, ancestors, offsets)
    levels = quantiles(values, weights, list(_QUANTILES.values()))
    sd, error = float(offsets @ (values - mean)) ** 0.5, float(families.norm())
    # A few families cannot show their own spread, so each then counts as one draw.
    concentration = float(torch.zeros_like(weights).index_add(0, ancestors, weights).norm())
    error = max(error, sd * concentration) if concentration**-2 < _FEWEST_FAMILIES else error
    numbers = (float(mean), sd, *levels, error)
    return dict(zip(COLUMNS, numbers, strict=True))


class Summary(dict[str, dict[str, float]]):
    """{name: {"mean", "sd", "q5", "q50", "q95", "mcse"}}, which prints as a table."""

    def _cells(self) -> list[list[str]]:
        rows = [
            [name, *(f"{row[c]:.{_digits(row, c)}g}" for c in COLUMNS)]
            for name, row in self.items()
        ]
        return [["", *COLUMNS], *rows]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in cells
        )

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for row, tag in zip(
                self._cells(), itertools.chain(["th"], itertools.repeat("td")), strict=False
            )
        )
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _digits(row: dict[str, float], column: str) -> int:
    """Enough to tell a narrow posterior's quantiles apart."""
    if column in ("sd", "mcse") or not 0 < row["sd"] < abs(row[column]) < float("inf"):
        return 2 if column == "mcse" else 3
    return min(15, 2 + len(str(int(abs(row[column]) / row["sd"]))))
