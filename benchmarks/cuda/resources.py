"""Registers, local memory and occupancy of the CUDA kernels, as ptxas reports them. It needs no GPU.

python -m benchmarks.cuda.resources
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import rdsmc_ext
from rdsmc_ext._compiler.nvrtc import compile_image
from rdsmc_ext._compiler.warp import WARP
from rdsmc_ext._kernels.cuda import BLOCK, prebuilt_source

from ..common import chosen, parser, table
from ..targets.kernel_targets import kernel_cases
from ..targets.standard import standard_cases

# The most warps that one multiprocessor holds. Each has 65,536 registers, given out 256 at a time.
ARCHITECTURES = {75: 32, 80: 64, 90: 64, 100: 64, 120: 48}
_REPORT = re.compile(
    r"entry function '(\w+)'.*?(\d+) bytes stack frame.*?Used (\d+) registers", re.DOTALL
)


class Resources(NamedTuple):
    registers: int
    local_bytes: int
    occupancy: float


def resources(source: str, architecture: int) -> dict[str, Resources]:
    log, found = compile_image(source, architecture, "--ptxas-options=-v")[1], {}
    for kernel, local, registers in _REPORT.findall(log):
        warps = (
            65536 // (-(-int(registers) * WARP // 256) * 256) // (BLOCK // WARP) * (BLOCK // WARP)
        )
        found[kernel] = Resources(
            int(registers), int(local), min(1.0, warps / ARCHITECTURES[architecture])
        )
    return found


def _rows(name: str, source: str, architectures: list[int]) -> Iterator[list[str]]:
    reports = [resources(source, architecture) for architecture in architectures]
    for kernel in sorted(set(reports[0]) - {"rdsmc_evaluate"}):
        cells = (
            f"{r.registers} / {r.local_bytes} / {r.occupancy:.0%}"
            for r in (report[kernel] for report in reports)
        )
        yield [f"{kernel.removeprefix('rdsmc_')} {name}".strip(), *cells]


def main() -> None:
    made = parser(__doc__, data="optional", only=True)
    made.add_argument("--sm", type=int, nargs="+", choices=ARCHITECTURES, default=[80])
    options = made.parse_args()
    every = standard_cases(options.data) | {
        n: make() for n, make in kernel_cases(options.data).items()
    }
    cases = chosen(every, options.only)
    sources = {
        name: rdsmc_ext.compile_target(c.target, c.dim, backend="eager").source("cuda")
        for name, c in cases.items()
    }
    rows = (
        row
        for name, source in {**sources, "": prebuilt_source()}.items()
        for row in _rows(name, source, options.sm)
    )
    table(["Kernel: registers / local bytes / occupancy", *(f"sm_{a}" for a in options.sm)], rows)


if __name__ == "__main__":
    main()
