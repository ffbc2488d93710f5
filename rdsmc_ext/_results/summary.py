"""Weighted statistics of each parameter, and their tables."""

from __future__ import annotations

import html
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from .._messages import optional
from .._weights import tail_index
from .description import Description

Tensor = torch.Tensor
_FEWEST_FAMILIES = 20
_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
_AT_ONCE = 1 << 21  # values
COLUMNS = ("mean", "sd", *_QUANTILES, "mcse", "mcse_sd", "ess")
_FEWEST_FOR_A_TAIL = 100  # samples
# Past an index of 0.5 a sum has no variance, so its stated error is too small. These leave some room.
_HEAVY_FOR_AN_SD = 0.55
_HEAVY_FOR_A_MEAN = 2 * _HEAVY_FOR_AN_SD
_HEAVY_TAIL = "* A few far draws decide this figure, so it may be well off. Go by the quantiles."


class Scalars:
    """The elements of named (N, *shape) values, each under a label such as "L[1, 0]" or "rate[Oslo]"."""

    def __init__(self, named: dict[str, Tensor], description: Description | None = None) -> None:
        self._flat = {name: values.reshape(len(values), -1) for name, values in named.items()}
        self.places: dict[str, tuple[str, int]] = {}
        self.aliases: dict[str, str] = {}  # an element's label, by the one made of its position
        self.varying: list[str] = []
        for name, values in named.items():
            varies = (self._flat[name] != self._flat[name][0]).any(0).tolist()
            shape = values.shape[1:]
            positions = itertools.product(*map(range, shape))
            labels = itertools.product(*(description or Description()).labels_of(name, shape))
            for place, indices in enumerate(zip(labels, positions, strict=True)):
                label, alias = (f"{name}[{', '.join(map(str, i))}]" if i else name for i in indices)
                label = f"{label} of {name}" if shape and label in named else label
                self.places[label] = name, place
                if alias != label:
                    self.aliases[alias] = label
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
            if not own and name not in self.aliases:
                raise ValueError(f"there is no parameter {name!r}; summary() lists the names")
            found += [label for label in own if label in varying] or own or [self.aliases[name]]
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
    sd_error = 0.0
    index = 0.0
    if 0 < sd < math.inf:
        squares = ((values - mean) / sd).square()
        sd_error = float(moments(squares[:, None], weights, ancestors)[2]) * sd / 2
        index = _tail_index_of_squares(values - levels[1], weights)
    row = dict(zip(COLUMNS, (mean, sd, *levels, error, sd_error, ess), strict=True))
    return row | {
        "mean_reliable": index < _HEAVY_FOR_A_MEAN,
        "sd_reliable": index < _HEAVY_FOR_AN_SD,
    }


def _tail_index_of_squares(offsets: Tensor, weights: Tensor) -> float:
    """The Pareto index of the terms whose sum is the variance. That of the mean's terms is half of it.

    A fitted shape is blind to the terms' size, and Hill's estimate runs high for a light tail. So a tail
    counts as heavy only by the lesser of the two.
    """
    log_terms = (weights.log() + 2 * offsets.abs().log()).nan_to_num(-1e300, 1e300, -1e300)
    if len(log_terms) < _FEWEST_FOR_A_TAIL:
        return 0.0
    top = log_terms.topk(math.isqrt(len(log_terms)) + 1).values
    hill = float((top[:-1] - top[-1]).mean())
    return hill if hill < _HEAVY_FOR_AN_SD else min(hill, tail_index(log_terms))


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


class Summary(dict[str, dict[str, float]]):
    """A row of statistics for each name, which prints as a table."""

    constants: Mapping[str, dict[str, float]] = {}  # rows that can be looked up, but are not listed
    aliases: Mapping[str, str] = {}  # other names for rows

    def __missing__(self, name: str) -> dict[str, float]:
        if name in self.constants or name not in self.aliases:
            return self.constants[name]
        return self[self.aliases[name]]

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`."""
        return optional("pandas", "arviz").DataFrame.from_dict(dict(self), orient="index")

    def _cells(self) -> list[list[str]]:
        def cell(row: dict[str, float], column: str) -> str:
            mark = "" if row.get(f"{column}_reliable", True) else "*"
            return f"{row[column]:.{_digits(row, column)}g}{mark}"

        rows = [
            [printable(name), *(cell(row, c) for c in COLUMNS[:-1]), f"{row['ess']:.0f}"]
            for name, row in self.items()
        ]
        return [["", *COLUMNS], *rows]

    def _footnotes(self) -> list[str]:
        return [] if all(row["sd_reliable"] for row in self.values()) else [_HEAVY_TAIL]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in cells
        ]
        return "\n".join([*lines, *self._footnotes()])

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for row, tag in zip(
                self._cells(), itertools.chain(["th"], itertools.repeat("td")), strict=False
            )
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._footnotes())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>" + notes


def _digits(row: dict[str, float], column: str) -> int:
    """How many significant digits tell a narrow posterior's quantiles apart."""
    if column in ("sd", "mcse", "mcse_sd") or not 0 < row["sd"] < abs(row[column]) < float("inf"):
        return 2 if column.startswith("mcse") else 3
    return min(15, 2 + len(str(int(abs(row[column]) / row["sd"]))))
