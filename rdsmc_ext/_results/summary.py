"""Weighted statistics of each parameter, and their tables."""

from __future__ import annotations

import html
import itertools
from collections.abc import Mapping, Sequence

import torch

Tensor = torch.Tensor
_FEWEST_FAMILIES = 20
_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
_AT_ONCE = 1 << 21  # values
COLUMNS = ("mean", "sd", *_QUANTILES, "mcse", "ess")


class Scalars:
    """The elements of named (N, *shape) values, each under a label such as "L[1, 0]"."""

    def __init__(self, named: dict[str, Tensor]) -> None:
        self._flat = {name: values.reshape(len(values), -1) for name, values in named.items()}
        self.places: dict[str, tuple[str, int]] = {}
        self.varying: list[str] = []
        for name, values in named.items():
            varies = (self._flat[name] != self._flat[name][0]).any(0).tolist()
            for place, index in enumerate(itertools.product(*map(range, values.shape[1:]))):
                label = f"{name}[{', '.join(map(str, index))}]" if index else name
                label = f"{label} of {name}" if index and label in named else label
                self.places[label] = name, place
                if varies[place]:
                    self.varying.append(label)

    def chosen(self, names: Sequence[str] | str | None) -> list[str]:
        """The labels for these parameters or elements. A constant element is left out unless its
        own label is given.
        """
        if names is None:
            return self.varying or list(self.places)
        found = []
        varying = set(self.varying)
        for name in [names] if isinstance(names, str) else names:
            own = [label for label, place in self.places.items() if name in (label, place[0])]
            if not own:
                raise ValueError(f"there is no parameter {name!r}; summary() lists the names")
            found += [label for label in own if label in varying] or own
        return list(dict.fromkeys(found))

    def __getitem__(self, label: str) -> Tensor:
        name, place = self.places[label]
        return self._flat[name][:, place].cpu().double()

    def least_ess(self, weights: Tensor, ancestors: Tensor) -> float:
        parts = [p for v in self._flat.values() for p in v.split(max(1, _AT_ONCE // len(v)), 1)]
        sizes = torch.cat([moments(p.cpu().double(), weights, ancestors)[3] for p in parts])
        return float(sizes.nan_to_num(len(weights)).min())


def quantiles(values: Tensor, weights: Tensor, levels: list[float]) -> list[float]:
    ordered, order = values.sort()
    places = torch.searchsorted(weights[order].cumsum(0), weights.new_tensor(levels))
    return ordered[places.clamp(max=len(values) - 1)].tolist()


def moments(x: Tensor, weights: Tensor, ancestors: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each column's mean, sd, the mean's error, and the number of independent draws with that error.

    Descendants of one particle are not independent, so the error sums within families first.
    """
    x = x.where(weights[:, None] > 0, 0)
    unit = x.abs().amax(0).clamp(min=1e-300)  # so that no square overflows
    x = x / unit
    mean = weights @ x
    offsets = weights[:, None] * (x - mean)
    sd = (offsets * (x - mean)).sum(0).sqrt()
    error = torch.zeros_like(offsets).index_add(0, ancestors, offsets).norm(dim=0)
    # A few families cannot show their own spread, so each then counts as one draw.
    concentration = float(torch.zeros_like(weights).index_add(0, ancestors, weights).norm())
    error = error.maximum(sd * concentration) if concentration**-2 < _FEWEST_FAMILIES else error
    ess = ((sd / error) ** 2).clamp(max=len(x)).where((x != x[0]).any(0), len(x))
    return mean * unit, sd * unit, error * unit, ess


def statistics(values: Tensor, weights: Tensor, ancestors: Tensor) -> dict[str, float]:
    mean, sd, error, ess = map(float, moments(values[:, None], weights, ancestors))
    levels = quantiles(values, weights, list(_QUANTILES.values()))
    return dict(zip(COLUMNS, (mean, sd, *levels, error, ess), strict=True))


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


class Summary(dict[str, dict[str, float]]):
    """{name: {"mean", "sd", "q5", "q50", "q95", "mcse", "ess"}}, which prints as a table."""

    constants: Mapping[str, dict[str, float]] = {}  # rows that can be looked up, but are not listed

    def __missing__(self, name: str) -> dict[str, float]:
        return self.constants[name]

    def _cells(self) -> list[list[str]]:
        rows = [
            [
                printable(name),
                *(f"{row[c]:.{_digits(row, c)}g}" for c in COLUMNS[:-1]),
                f"{row['ess']:.0f}",
            ]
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
    """How many significant digits tell a narrow posterior's quantiles apart."""
    if column in ("sd", "mcse") or not 0 < row["sd"] < abs(row[column]) < float("inf"):
        return 2 if column == "mcse" else 3
    return min(15, 2 + len(str(int(abs(row[column]) / row["sd"]))))
