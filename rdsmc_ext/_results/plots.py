"""The figure of a result."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._messages import optional
from .summary import Scalars, printable, quantiles

if TYPE_CHECKING:
    from .result import Result

_SHOWN = 6
_MOST_SHOWN = 12
_COLOUR = "#2a5c9a"


def figure(result: Result, names: list[str] | None) -> Any:
    columns = Scalars(result.params | result.derived)
    every = columns.chosen(None)
    chosen = every[:_SHOWN] if names is None else columns.chosen(names)
    if not 0 < len(chosen) <= _MOST_SHOWN:
        raise ValueError(
            f"a corner plot takes 1 to {_MOST_SHOWN} coordinates, not {len(chosen)}; name single elements"
        )
    side = max(5.0, 1.45 * len(chosen))
    pyplot = optional("matplotlib.pyplot", "plot")
    whole = pyplot.figure(figsize=(side + 4, side + 0.4), layout="constrained")
    if "inline" in pyplot.get_backend():
        # A notebook shows a cell's value, and then every figure that is still open.
        whole._repr_html_ = functools.partial(pyplot.close, whole)
    left, right = whole.subfigures(1, 2, width_ratios=(side, 4))
    _corner(
        left, {printable(name): columns[name] for name in chosen}, result.log_weights.exp().cpu()
    )
    _diagnostics(right, result)
    shown = f"   ({len(chosen)} of {len(every)} coordinates)" if len(chosen) < len(every) else ""
    whole.suptitle(result._headlines()[0] + shown)
    return whole


def _limits(values: torch.Tensor, weights: torch.Tensor) -> tuple[float, float]:
    low, high = quantiles(values, weights, [0.001, 0.999])
    margin = 0.05 * (high - low) or 0.5 * max(1, abs(low))
    return low - margin, high + margin


def _corner(area: Any, columns: dict[str, torch.Tensor], weights: torch.Tensor) -> None:
    names = list(columns)
    values = [column.numpy() for column in columns.values()]
    limits = [_limits(column, weights) for column in columns.values()]
    grid = area.subplots(len(names), len(names), squeeze=False)
    bins = 80 if len(names) <= 2 else 36
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.hist(values[row], bins, range=limits[row], weights=weights.numpy(), color=_COLOUR)
            axes.set(yticks=[], xlim=limits[row])
        else:
            area_limits = [limits[column], limits[row]]
            axes.hist2d(
                values[column],
                values[row],
                bins,
                range=area_limits,
                weights=weights.numpy(),
                cmap="Blues",
                cmin=1e-12,
                norm=optional("matplotlib.colors", "plot").PowerNorm(0.5, vmin=0),
            )
        axes.locator_params(axis="x", nbins=3 if len(names) > 2 else 6)
        axes.tick_params(labelsize=8, labelbottom=row == len(names) - 1, labelleft=column == 0)
        if row == len(names) - 1:
            axes.set_xlabel(names[column], parse_math=False)
        if column == 0 and row:
            axes.set_ylabel(names[row], parse_math=False)


def _diagnostics(area: Any, result: Result) -> None:
    history = {name: values.numpy() for name, values in result.history.items()}
    steps = np.arange(len(history["ess"]))
    resampled = history["resampled"]
    top, middle, bottom = area.subplots(3, 1, sharex=True)
    style = {"color": _COLOUR, "marker": "." if len(steps) < 40 else None}
    fraction = history["ess"] / len(result.samples)
    top.plot(steps, fraction, **style)
    top.plot(steps[resampled], fraction[resampled], "v", color="#c8501e", label="resampled")
    top.set(ylabel="ESS / N", ylim=(0, 1.05))
    top.legend(loc="lower right", fontsize=8)
    middle.set(ylabel="acceptance", ylim=(0, 1.05))
    if np.nan_to_num(history["acceptance"]).any():
        middle.plot(steps, history["acceptance"], **style)
    else:
        middle.text(0.5, 0.5, "no inner MCMC moves", ha="center", transform=middle.transAxes)
    # Early estimates can be astronomically low, and would flatten the rest.
    last = history["log_z"][-1]
    bottom.plot(
        steps, np.where(abs(history["log_z"] - last) < 1e3, history["log_z"], np.nan), **style
    )
    if np.isfinite([result.log_z, result.log_z_se]).all():
        bottom.axhspan(
            last - 2 * result.log_z_se, last + 2 * result.log_z_se, color=_COLOUR, alpha=0.15
        )
    bottom.set(ylabel="running log Z", xlabel="step")
    bottom.locator_params(axis="x", integer=True)
    bottom.ticklabel_format(axis="y", useOffset=False)
