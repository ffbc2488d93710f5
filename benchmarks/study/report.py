"""The study's tables and its figure."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass
from pathlib import Path

from ..common import table
from .plan import Settings
from .published import LOGISTIC_METRIC, published
from .runs import Outcome
from .tasks import Task

Row = tuple[str, int | None]  # a method, and its schedule's rate


@dataclass(frozen=True)
class Entry:
    chosen: Settings  # what tuning had to choose
    outcomes: list[Outcome]  # by seed
    figures: dict[str, list[float]]

    @classmethod
    def of(cls, task: Task, chosen: Settings, outcomes: list[Outcome]) -> Entry:
        measured = [
            task.measure(found.x, found.weights, seed)
            | {"log Z error": abs(found.log_z - task.case.log_z)}
            for seed, found in enumerate(outcomes)
        ]
        return cls(chosen, outcomes, {name: [m[name] for m in measured] for name in measured[0]})


Entries = dict[Row, dict[str, Entry]]  # by row, and by the task's name


def _label(row: Row) -> str:
    return row[0] if row[1] is None else f"{row[0]}, rate {row[1]}"


def _figure(values: list[float], paper: float | None) -> str:
    text = ""
    if values and not any(map(math.isnan, values)):
        mean = statistics.fmean(values)
        text = f"{mean:.1f}" if -1e5 < mean < 0 else f"{float(f'{mean:.2g}'):g}"
        if len(values) > 1 and math.isfinite(mean) and statistics.stdev(values) > 1e-9:
            text += f" ± {float(f'{statistics.stdev(values) / math.sqrt(len(values)):.1g}'):g}"
    return text if paper is None else f"{text} [{paper:g}]".strip()


def _cost(entries: list[Entry]) -> list[float]:
    """Of one run on each of these targets, in all."""
    means = [
        sum(statistics.fmean(getattr(found, name) for found in entry.outcomes) for entry in entries)
        for name in ("seconds", "gradients")
    ]
    return [means[0], means[1] / 1e6]


def tables(experiment: str, tasks: dict[str, Task], entries: Entries) -> None:
    metrics = {
        "mixture": ["weight error"],
        "rings": ["radius TVD", "log Z error"],
        "funnel": ["sliced KS", "log Z error"],
        "logistic": [LOGISTIC_METRIC[experiment]],
    }
    mixtures, synthetic, logistic = (
        [
            (name, metric)
            for name, task in tasks.items()
            if task.family in group
            for metric in metrics[task.family]
        ]
        for group in (("mixture",), ("rings", "funnel"), ("logistic",))
    )
    evidences = [(name, "log Z error") for name, _ in mixtures]
    for columns in filter(None, (mixtures, evidences, synthetic, logistic)):
        rows = []
        for row, by_task in entries.items():
            ran = {name: by_task[name] for name, _ in columns if name in by_task}
            cells = [
                _figure(
                    ran[name].figures[metric] if name in ran else [],
                    published(experiment, row[0], name, metric),
                )
                for name, metric in columns
            ]
            if ran and any(cells):
                rows.append([_label(row), *cells, *_cost(list(ran.values()))])
        header = (f"{name}: {metric}" for name, metric in columns)
        table([experiment.capitalize(), *header, "Seconds", "Million gradients"], rows)
    table(
        ["Method", "Target", "N", "Seeds", "Chosen by tuning"],
        (
            [_label(row), name, len(entry.outcomes[0].x), len(entry.outcomes), entry.chosen]
            for row, by_task in entries.items()
            for name, entry in by_task.items()
        ),
    )


def plot(tasks: dict[str, Task], experiments: dict[str, Entries], path: Path) -> None:
    """The paper's Figure 1 for each experiment: a histogram, and both errors over the dimension."""
    from matplotlib.figure import Figure

    dims = {name: task.case.dim for name, task in tasks.items() if task.family == "mixture"}
    figure = Figure(figsize=(11.5, 3 * len(experiments)), layout="constrained")
    panels = figure.subplots(len(experiments), 3, squeeze=False)
    methods = list(dict.fromkeys(row[0] for entries in experiments.values() for row in entries))
    lines = {}
    for (experiment, entries), (histogram, *errors) in zip(
        experiments.items(), panels, strict=True
    ):
        first = next(iter(dims))
        small, large = tasks[first].case.target.means  # type: ignore[attr-defined]
        apart = large - small
        for row, by_task in entries.items():
            colour = f"C{methods.index(row[0])}"
            if (
                row[0] in ("RDSMC", "RDSMC (Proposal)", "Default")
                and row[1] != 10
                and first in by_task
            ):
                found = by_task[first].outcomes[0]
                histogram.hist(
                    ((found.x - small) @ apart / (apart @ apart)).numpy(),
                    50,
                    range=(-0.6, 1.6),
                    weights=found.weights.numpy(),
                    histtype="step",
                    color=colour,
                    density=True,
                )
            ran = [name for name in dims if name in by_task]
            for axes, metric in zip(errors, ("weight error", "log Z error"), strict=True):
                means = [max(statistics.fmean(by_task[name].figures[metric]), 1e-4) for name in ran]
                if ran:
                    (lines[_label(row)],) = axes.loglog(
                        [dims[name] for name in ran],
                        means,
                        ":" if row[1] == 10 else "-",
                        marker=".",
                        color=colour,
                    )
                axes.set(xlabel="dimension", ylabel=metric)
                axes.set_xticks(list(dims.values()), map(str, dims.values()))
                axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        histogram.set(
            xlabel=f"from the small mode to the large, d={dims[first]}",
            ylabel="density",
            title=experiment,
        )
    figure.legend(lines.values(), lines, loc="outside right center")
    figure.savefig(path, dpi=90)
