"""The paper's study: mixtures over dimension, rings and funnels, and four logistic regressions.

python -m benchmarks.study [DATA] --budget paper   # all of its sizes and its grid, for a GPU
python -m benchmarks.study [DATA] --budget cores   # its N, T and M, for two cores
python -m benchmarks.study --budget quick          # only to see that it runs

Each finished run is stored under --out, so the same command resumes after a stop.
"""

from __future__ import annotations

import itertools
import json
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import rdsmc_ext
from rdsmc_ext import AIS, RDSMC, Target, TemperedSMC
from rdsmc_ext._storage.files import write

from . import baselines, metrics, pdds, targets
from .common import chosen, parser, table, timed

Measure = Callable[[Tensor, Tensor, int], dict[str, float]]
Runs = dict[tuple[str, str], list[dict[str, float]]]


@dataclass(frozen=True)
class Budget:
    N: int
    T: int
    M: int
    n: int
    steps: int  # of the baselines
    logistic: tuple[int, int]  # N and M there, for all but the default method
    starts: tuple[float, ...]  # the grid: when resampling starts, and the schedule's last rate
    rates: tuple[float, ...]
    training: int  # steps of PDDS


BUDGETS = {
    "paper": Budget(
        4096, 100, 100, 50, 1000, (4096, 100), tuple(k / 10 for k in range(11)), (5, 10, 20), 20_000
    ),
    "cores": Budget(4096, 100, 100, 10, 50, (256, 16), (0.2, 0.4, 0.6, 0.8, 1.0), (10, 20), 2000),
    "quick": Budget(64, 5, 2, 2, 2, (32, 2), (0.5,), (10, 20), 2),
}
_TUNING_SEED = 1000  # the report takes others, from 0 up
METHODS = (
    "default",
    "RDSMC",
    "RDSMC (IS)",
    "RDSMC (Proposal)",
    "SMC",
    "AIS",
    "RDMC",
    "SLIPS",
    "SMS",
    "PDDS",
)


@dataclass(frozen=True)
class Task:
    case: targets.Case
    measure: Measure
    validate: Callable[[Tensor, Tensor], float]  # what tuning makes least
    paper: dict[str, Any]  # the paper's fixed settings
    scale: float  # what SLIPS and SMS are told of the target's size
    logistic: bool = False
    by_log_z: bool = False  # whether tuning adds its error, where samples cannot tell rates apart


def _by(measure: Measure, metric: str) -> Callable[[Tensor, Tensor], float]:
    return lambda x, weights: measure(x, weights, _TUNING_SEED)[metric]


def _mixture(dim: int) -> Task:
    case = targets.two_mode(dim)
    assert isinstance(case.target, targets.GaussianMixture)
    means = case.target.means

    def measure(x: Tensor, weights: Tensor, seed: int) -> dict[str, float]:
        return {"weight error": abs(float(metrics.mode_weights(x, weights, means)[0]) - 0.1)}

    scale = math.sqrt((0.9 * float((means[0] - means[1]).norm())) ** 2 / dim + case.target.variance)
    return Task(case, measure, _by(measure, "weight error"), {"step_size": 1.0}, scale)


def _rings(x: Tensor, weights: Tensor, seed: int) -> dict[str, float]:
    exact, thin = metrics.exact_rings(4096, seed), slice(0, None, -(-len(x) // 1024))
    return {
        "radius TVD": metrics.radius_tvd(x, weights, exact),
        "angle TVD": metrics.angle_tvd(x, weights, exact),
        "Wasserstein": metrics.entropic_wasserstein(x[thin], weights[thin], exact[:1024]),
    }


def _funnel(variance: int) -> Task:
    def measure(x: Tensor, weights: Tensor, seed: int) -> dict[str, float]:
        return {
            "sliced KS": metrics.sliced_ks(x, weights, metrics.exact_funnel(4096, variance, seed))
        }

    case, paper = targets.funnel(variance), {"proposal": "centred"}
    return Task(case, measure, _by(measure, "sliced KS"), paper, 2.12, by_log_z=True)


def _logistic(name: str, folder: Path | None) -> Task:
    features, labels = targets.classification_data(name, folder)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    train, validation, test = order.tensor_split([len(order) * 6 // 10, len(order) * 8 // 10])
    model = targets.Logistic(features[train], labels[train])

    def measure(x: Tensor, weights: Tensor, seed: int) -> dict[str, float]:
        given = (x.float(), weights, features[test], labels[test])
        return {
            "LPPD": metrics.lppd(*given),
            "log likelihood": metrics.held_out_log_likelihood(*given),
        }

    def validate(x: Tensor, weights: Tensor) -> float:
        return -metrics.lppd(x.float(), weights, features[validation], labels[validation])

    case = targets.Case(model, model.dim, math.nan)
    return Task(case, measure, validate, {}, 2.5 / math.sqrt(model.dim), logistic=True)


def tasks(folder: Path | None) -> dict[str, Task]:
    data = targets.LOGISTIC_LOG_Z if folder else ["cancer"]
    return {
        **{f"two-mode {dim}": _mixture(dim) for dim in (2, 4, 8, 16, 32, 64)},
        "rings": Task(
            targets.rings(), _rings, _by(_rings, "radius TVD"), {}, math.hypot(8**0.5, 0.15)
        ),
        **{f"funnel {variance}": _funnel(variance) for variance in (3, 9)},
        **{name: _logistic(name, folder) for name in data},
    }


def _tuned(path: Path, task: Task, target: Target, budget: Budget) -> Task:
    """With the point of the grid that does best on the validation metric."""

    def at(point: Any) -> Task:
        return replace(task, paper={**task.paper, "resample_from": point[0], "rate_max": point[1]})

    def loss(point: Any) -> float:
        x, weights, log_z = _sample("RDSMC", at(point), target, budget, _TUNING_SEED)
        error = abs(log_z - task.case.log_z) if task.by_log_z else 0
        return task.validate(x.nan_to_num(), weights) + error

    if not path.exists():
        write(
            path, json.dumps(min(itertools.product(budget.starts, budget.rates), key=loss)).encode()
        )
    return at(json.loads(path.read_text()))


def _sample(
    method: str, task: Task, target: Target, budget: Budget, seed: int
) -> tuple[Tensor, Tensor, float]:
    count, chains = budget.logistic if task.logistic else (budget.N, budget.M)
    if method == "PDDS":
        return pdds.pdds(task.case, count, min(64, budget.T), budget.training, seed)
    samplers = {
        "RDMC": lambda: baselines.rdmc(target, count, budget.steps, 0.8, seed),
        "SLIPS": lambda: baselines.slips(target, count, budget.steps, task.scale, 0.2, seed),
        "SMS": lambda: baselines.sms(target, count, max(1, budget.steps // 2), task.scale, seed),
    }
    if method in samplers:
        return (
            samplers[method]().cpu(),
            torch.full((count,), 1 / count, dtype=torch.float64),
            math.nan,
        )
    paper = RDSMC.paper(T=budget.T, M=chains, n=budget.n, **{"step_size": 0.05, **task.paper})
    ablation = {"resample_from": None, "resampling": None, "ess_threshold": None}
    start = torch.distributions.Normal(torch.zeros(task.case.dim), 1.0)
    annealing: dict[str, Any] = {"effort": min(1.0, budget.N / 4096), "reference": start}
    settings: dict[str, Any] = {
        "default": RDSMC(effort=1.0 if budget.N > 100 else 0.01),
        "RDSMC": paper,
        "RDSMC (IS)": replace(paper, variant="is", **ablation),
        "RDSMC (Proposal)": replace(paper, variant="proposal", **ablation),
        "SMC": TemperedSMC(**annealing),
        "AIS": AIS(**annealing),
    }
    count = 4096 if method == "default" and budget.N > 100 else count
    result = rdsmc_ext.sample(target, count, method=settings[method], seed=seed)
    return result.samples.cpu(), result.log_weights.exp().cpu(), result.log_z


def _run(
    path: Path, method: str, task: Task, target: Target, budget: Budget, seed: int
) -> dict[str, float]:
    if not path.exists():
        (x, weights, log_z), seconds = timed(_sample, method, task, target, budget, seed)
        found = {
            **task.measure(x.nan_to_num(), weights, seed),
            "log Z error": abs(log_z - task.case.log_z),
            "seconds": seconds,
        }
        write(path, json.dumps(found).encode())
    return json.loads(path.read_text())


def _cell(runs: list[dict[str, float]], metric: str) -> str:
    values = [run[metric] for run in runs]
    if not values or not all(map(math.isfinite, values)):
        return "-"
    error = f" ± {statistics.stdev(values) / math.sqrt(len(values)):.1g}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.{4 if values[0] < 0 else 2}g}{error}"


def _plot(runs: Runs, path: Path) -> None:
    from matplotlib.figure import Figure

    dims = [
        int(name.split()[1])
        for name, method in runs
        if name.startswith("two-mode") and method == "default"
    ]
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, metric in zip(figure.subplots(1, 2), ("weight error", "log Z error"), strict=True):
        for number, method in enumerate(METHODS[:-1]):
            means = [
                max(statistics.mean(run[metric] for run in runs[f"two-mode {d}", method]), 1e-4)
                for d in dims
            ]
            axes.loglog(
                dims,
                means,
                marker="o",
                label=method,
                color=f"C{number}",
                linewidth=3 if number == 0 else 1,
            )
        axes.set(xlabel="dimension", ylabel=metric)
        axes.set_xticks(dims, [str(d) for d in dims])
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def main() -> None:
    made = parser(__doc__, seeds=5)
    made.add_argument("--budget", choices=BUDGETS, default="paper")
    made.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    options = made.parse_args()
    (folder := options.out / f"{options.budget}-{options.device}").mkdir(
        parents=True, exist_ok=True
    )
    runs: Runs = {}
    selected = chosen(tasks(options.data), options.only)
    for name, task in selected.items():
        target = rdsmc_ext.compile_target(task.case.target, task.case.dim, device=options.device)
        task = selected[name] = _tuned(
            folder / f"{name}.json", task, target, BUDGETS[options.budget]
        )
        for method in METHODS:
            if method == "PDDS" and name != "funnel 3":  # the paper runs it there alone
                continue
            paths = [folder / f"{name}, {method}, {seed}.json" for seed in range(options.seeds)]
            runs[name, method] = [
                _run(p, method, task, target, BUDGETS[options.budget], s)
                for s, p in enumerate(paths)
            ]
    for group in (("two-mode",), ("rings", "funnel"), tuple(targets.LOGISTIC_LOG_Z)):
        names = [name for name in selected if name.startswith(group)]
        columns = [
            (n, m)
            for n in names
            for m in runs[n, "default"][0]
            if m != "seconds" and _cell(runs[n, "default"], m) != "-"
        ]
        rows = (
            [method, *(_cell(runs.get((n, method), []), m) for n, m in columns)]
            for method in METHODS
        )
        if names:
            table(["Method", *(f"{name}: {metric}" for name, metric in columns)], rows)
    table(
        ["Tuned", "Resampling starts", "Last rate"],
        ([name, t.paper["resample_from"], t.paper["rate_max"]] for name, t in selected.items()),
    )
    if any(name.startswith("two-mode") for name in selected):
        _plot(runs, folder / "mixtures.png")


if __name__ == "__main__":
    main()
