"""Time and memory as each size grows tenfold. Every row is a process of its own (Linux only).

python -m benchmarks.smc.scaling
"""

from __future__ import annotations

import multiprocessing
import re
from pathlib import Path
from typing import Any

import torch

import rdsmc_ext

from ..common import ignore_expected_warnings, parser, table, timed
from ..targets import standard


def _megabytes(name: str) -> float:
    found = re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) / 1024


def _measure(
    backend: str, N: int, T: int, M: int, n: int, dim: int, rows: int
) -> tuple[float, float]:
    """Seconds for each step, and the peak memory above that of torch and the data."""
    model: Any = (
        standard.Logistic(torch.randn(rows, dim - 1), torch.ones(rows))
        if rows
        else standard.two_mode(dim).target
    )
    before = _megabytes("VmRSS")
    target = rdsmc_ext.compile_target(model, backend=backend, dtype=torch.float32)
    x = torch.randn(N, dim)
    seconds = min(
        timed(rdsmc_ext.estimate, target, x, 0.8, 0.6, M=M, n=n, step_size=0.01)[1]
        for _ in range(1 if T else 3)
    )
    if T:
        rdsmc_ext.sample(target, N, method=rdsmc_ext.RDSMC.paper(T=T, M=M, n=n), seed=0)
    return seconds, _megabytes("VmHWM") - before


def _quietly(sizes: dict[str, Any]) -> tuple[float, float]:
    ignore_expected_warnings()
    return _measure(**sizes)


def main() -> None:
    parser(__doc__).parse_args()
    base = {"backend": "fused", "N": 4096, "T": 0, "M": 10, "n": 10, "dim": 16, "rows": 0}
    regression = {**base, "N": 512, "M": 1, "rows": 10_000}
    paper = {**base, "dim": 64, "M": 100, "n": 50, "T": 2}
    cases = {
        "mixture: N=4096, M=10, n=10, d=16": base,
        **{f"ten times {name}": {**base, name: 10 * base[name]} for name in ("N", "M", "n", "dim")},  # type: ignore[operator]
        "logistic: N=512, M=1, n=10, d=16, 10,000 rows": regression,
        "ten times the rows": {**regression, "rows": 100_000},
        "sample, paper(T=2, M=100, n=50), d=64": paper,
        "the same on stepwise with n=2": {**paper, "backend": "stepwise", "n": 2},
        "the same on stepwise with M=2": {**paper, "backend": "stepwise", "M": 2},
    }
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        table(
            ["Case", "Seconds a step", "MB above torch"],
            ([name, *pool.apply(_quietly, (sizes,))] for name, sizes in cases.items()),
        )


if __name__ == "__main__":
    main()
