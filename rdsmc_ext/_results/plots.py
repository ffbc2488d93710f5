"""The figures of a result and of a comparison."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._messages import optional
from .summary import printable, quantiles

if TYPE_CHECKING:
    from .result import Result

_SHOWN = 6
_MOST_SHOWN = 12
_MODES_SHOWN = 12
_COLOUR = "#2a5c9a"
_OTHER_COLOUR = "#c8501e"


def figure(result: Result, names: list[str] | None) -> Any:
    columns = result._scalars(names)
    every = columns.chosen(None)
    chosen = every[:_SHOWN] if names is None else columns.chosen(names)
    if not 0 < len(chosen) <= _MOST_SHOWN:
        raise ValueError(
            f"a corner plot takes 1 to {_MOST_SHOWN} coordinates, not {len(chosen)}; name single elements"
        )
    side = max(5.0, 1.45 * len(chosen))
    whole = _new_figure(side + 4, side + 0.4)
    left, right = whole.subfigures(1, 2, width_ratios=(side, 4))
    _corner(
        left, {printable(name): columns[name] for name in chosen}, result.log_weights.exp().cpu()
    )
    _diagnostics(right, result)
    shown = f"   ({len(chosen)} of {len(every)} coordinates)" if len(chosen) < len(every) else ""
    whole.suptitle(result._headlines()[0] + shown)
    return whole


def figure_of_comparison(table: Mapping[str, Mapping[str, float]]) -> Any:
    whole = _new_figure(8, 1.3 + 0.45 * len(table))
    left, right = whole.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    for place, row in enumerate(table.values()):
        if row["improper"]:
            beside = left.get_yaxis_transform()
            left.text(
                0.5,
                place,
                "no evidence: improper prior",
                ha="center",
                va="center",
                transform=beside,
            )
            continue
        colour = _COLOUR if row["reliable"] else _OTHER_COLOUR
        spread = 2 * row["log_bayes_factor_se"]
        left.errorbar(row["log_bayes_factor"], place, xerr=spread, fmt="o", color=colour)
        bars = right.barh(place, row["probability"], 0.6, color=colour)
        right.bar_label(bars, [f"{row['probability']:.2g}"], padding=3)
    labels = [
        printable(str(k)) + ("" if row["reliable"] else " (NOT reliable)")
        for k, row in table.items()
    ]
    left.set_yticks(range(len(table)), labels, parse_math=False)
    left.axvline(0, color="0.7", zorder=0)
    left.set(xlabel="log Bayes factor, ± 2 standard errors", ylim=(len(table) - 0.5, -0.5))
    right.set(xlabel="probability", xlim=(0, 1.15))
    return whole


def _new_figure(width: float, height: float) -> Any:
    pyplot = optional("matplotlib.pyplot", "plot")
    whole = pyplot.figure(figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():
        # A notebook shows a cell's value, and then every figure that is still open.
        whole._repr_html_ = functools.partial(pyplot.close, whole)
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
    """A panel for each thing that decided this run."""
    panels = [_modes] if len(result.modes) > 1 else []
    panels.append(_weights)
    if len(result.history["ess"]) > 2:  # the start, and more than one step
        panels += [_ess_by_step, _log_z_by_step]
    grid = area.add_gridspec(max(2, len(panels)))
    for row, panel in enumerate(panels):
        axes = area.add_subplot(grid[row])
        axes.tick_params(labelsize=8)
        panel(axes, result)


def _modes(axes: Any, result: Result) -> None:
    modes = result.modes[:_MODES_SHOWN]
    errors = [2 * mode.share_se for mode in modes]
    axes.bar(range(len(modes)), [mode.share for mode in modes], yerr=errors, color=_COLOUR)
    some = f", the heaviest of {len(result.modes)}" if len(modes) < len(result.modes) else ""
    axes.set(xlabel=f"mode{some}", ylabel="share of Z", xticks=range(len(modes)))


def _weights(axes: Any, result: Result) -> None:
    paths = result._paths or {"forward": result.log_weights.cpu() + math.log(len(result.samples))}
    finite = {name: ratios[ratios.isfinite()].cpu().numpy() for name, ratios in paths.items()}
    finite = {name: ratios for name, ratios in finite.items() if len(ratios)}
    low, high = np.quantile(np.concatenate([[0.0], *finite.values()]), [0.03, 0.999])
    edges = np.linspace(max(min(low, -0.1), -5 * max(high, 1)), max(high, 0.1), 41)
    for (name, ratios), colour in zip(finite.items(), (_COLOUR, _OTHER_COLOUR), strict=False):
        shares = np.full(len(ratios), 1 / len(ratios))
        axes.hist(ratios, edges, weights=shares, color=colour, alpha=0.55, label=name)
    axes.axvline(0, color="0.3", linewidth=0.8)
    overlap = next((check.figure for check in result.checks if check.name == "overlap"), None)
    axes.legend(fontsize=8, title=overlap and f"overlap {overlap:.2f}", title_fontsize=8)
    axes.set(xlabel="log(weight / Z)", ylabel="share of paths")


def _ess_by_step(axes: Any, result: Result) -> None:
    history = {name: values.numpy() for name, values in result.history.items()}
    steps = np.arange(len(history["ess"]))
    marker = "." if len(steps) < 40 else None
    fraction = history["ess"] / len(result.samples)
    axes.plot(steps, fraction, color=_COLOUR, marker=marker, label="ESS / N")
    if (resampled := history["resampled"]).any():
        axes.plot(
            steps[resampled], fraction[resampled], "v", color=_OTHER_COLOUR, label="resampled"
        )
    if np.nan_to_num(history["acceptance"]).any():
        axes.plot(steps, history["acceptance"], color="0.5", marker=marker, label="acceptance")
    axes.set(xlabel="step", ylim=(0, 1.05))
    axes.locator_params(axis="x", integer=True)
    axes.legend(fontsize=8)


def _log_z_by_step(axes: Any, result: Result) -> None:
    running = result.history["log_z"].numpy()
    # Early estimates can be astronomically low, and would flatten the rest.
    shown = np.where(abs(running - running[-1]) < 1e3, running, np.nan)
    axes.plot(shown, color=_COLOUR, marker="." if len(running) < 40 else None, label="running")
    if np.isfinite([result.log_z, result.log_z_se]).all():
        band = (result.log_z - 2 * result.log_z_se, result.log_z + 2 * result.log_z_se)
        axes.axhspan(*band, color=_OTHER_COLOUR, alpha=0.3, label="result ± 2 errors")
    axes.set(xlabel="step", ylabel="log Z")
    axes.locator_params(axis="x", integer=True)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(fontsize=8)
