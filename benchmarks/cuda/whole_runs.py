"""Whole runs on a GPU, beside the same on two cores of its host. Compiling is left out.

python -m benchmarks.cuda.whole_runs
"""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable
from typing import Any

import torch

import rdsmc_ext

from ..common import chosen, parser, table, timed
from ..targets import hard_targets, kernel_targets, standard
from ..targets.standard import Case

_PATIENCE = 25  # seconds for one run
_PAPER = "funnel 9, the paper's budget"
_CASES: dict[str, Callable[[], Case]] = {
    "two-mode 16": lambda: standard.two_mode(16),
    "Groups 100": lambda: hard_targets.groups(100, 0.3),
    "logistic 100,000 x 20": lambda: kernel_targets.logistic(100_000, 20),
    _PAPER: lambda: standard.funnel(9),
}


def _run(name: str, device: str, runs: int) -> tuple[rdsmc_ext.Result, float]:
    case = _CASES[name]()
    target = rdsmc_ext.compile_target(case.target, case.dim, device=device)
    method = rdsmc_ext.RDSMC.paper() if name == _PAPER else None
    found = [
        timed(rdsmc_ext.sample, target, method=method, seed=0, max_time=_PATIENCE)
        for _ in range(runs)
    ]
    return found[-1]


def _cells(result: rdsmc_ext.Result, seconds: float) -> list[Any]:
    if any("max_time" in reason for reason in result.discarded):
        return [f"over {_PATIENCE}", "-"]
    return [
        seconds,
        f"{result.log_z:.3f} ± {result.log_z_se:.3f}" + ", flagged" * (not result.reliable),
    ]


def main() -> None:
    made = parser(__doc__, only=True, device=True)
    made.set_defaults(device="cuda")
    options = made.parse_args()
    torch.set_num_threads(2)
    failed = []

    def row(name: str) -> list[Any]:
        try:
            # A GPU's first run also compiles its map. On the CPU that is a small part.
            return [name, *_cells(*_run(name, options.device, 2)), *_cells(*_run(name, "cpu", 1))]
        except Exception:
            traceback.print_exc()
            failed.append(name)
            return [name, *["failed"] * 4]

    header = ["Target", "Seconds", "log Z", "Seconds on two cores", "Their log Z"]
    table(header, map(row, chosen(_CASES, options.only)))
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
