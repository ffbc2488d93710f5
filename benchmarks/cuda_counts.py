"""How long the chains of a default run are on an A100, as counts from the emulator. It needs no GPU.

python -m benchmarks.cuda_counts

A launch lasts as long as its longest thread, times the waves of threads that the GPU takes in turn.
An operation is one of the lane type's: arithmetic, a comparison, a constant or a shuffled value.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import rdsmc_ext
from rdsmc_ext import _core
from rdsmc_ext._backends.cuda import Cuda
from rdsmc_ext._backends.fused import Fused
from rdsmc_ext._backends.problem import Problem
from rdsmc_ext._compiler import nvrtc, program
from rdsmc_ext._compiler.warp import WARP

from .common import arguments, table
from .kernel_targets import logistic
from .targets import Case

_RESIDENT = 108 * 512  # threads on an A100, at 25% occupancy
_PART = "constexpr int k = 0;"  # begins every operation on lanes


def serial_operations(case: Case, warps: bool) -> Callable[[Problem], int]:
    """Counts those of the busiest thread, in one chain of a problem."""
    sys.path.append(str(Path(__file__).parent.parent / "python_tests"))
    emulator = importlib.import_module("emulator.machine")
    counts = (ctypes.c_longlong * WARP).in_dll(emulator.driver(), "emulator_operations")

    def counting(source: str, _: int) -> bytes:
        declared = f'extern "C" long long emulator_operations[{WARP}];\n'
        count = f"++emulator_operations[threadIdx.x % {WARP}];"
        return emulator.build_image(declared + source.replace(_PART, _PART + count))

    bound = rdsmc_ext.compile_target(case.target, case.dim, backend="eager")._bound
    machine = Cuda(_core.Gpu(emulator.driver_path(), 0), lambda: 0)
    machine.reduce = lambda *_: None  # type: ignore[method-assign]
    with (
        mock.patch.object(nvrtc, "build_image", counting),
        mock.patch.object(program, "_WARP_GAIN", program._WARP_GAIN if warps else math.inf),
    ):
        backend = Fused(bound.density, bound.trace(), machine)

    def count(problem: Problem) -> int:
        counts[:] = [0] * WARP
        backend.anneal(replace(problem.slice(0, 1), chains=1))
        return max(counts)

    return count


def _row(case: Case, warps: bool) -> list[Any]:
    """The CPU runs the sampler, with a pilot sized as the GPU's would be."""
    threads, count = WARP if warps else 1, serial_operations(case, warps)
    launches: list[tuple[int, int]] = []
    anneal, evaluate, bind = Fused.anneal, Fused.value_and_grad, Fused.__init__

    def annealing(self: Fused, problem: Problem) -> Any:
        if self._machine.kind == "cpu":
            rounds = math.ceil(problem.chains / math.ceil(Cuda.items_wanted / problem.particles))
            chains = problem.particles * math.ceil(problem.chains / rounds)
            launches.append((chains * threads, rounds * count(problem)))
        return anneal(self, problem)

    def evaluating(self: Fused, x: Any) -> Any:
        launches.append((len(x) * threads, count(Problem(1, moves=0))))
        return evaluate(self, x)

    @functools.wraps(bind)
    def binding(self: Fused, *given: Any) -> None:
        bind(self, *given)
        self.at_once = Cuda.items_wanted // WARP * warps

    with mock.patch.multiple(Fused, anneal=annealing, value_and_grad=evaluating, __init__=binding):
        rdsmc_ext.sample(case.target, dim=case.dim, seed=0)
    sizes = sorted(size for size, _ in launches)
    return [
        "a warp" if warps else "a thread, with the CPU's pilot",
        len(launches),
        f"{sizes[len(sizes) // 2]:,}",
        sum(serial for _, serial in launches) / 1e6,
        sum(serial * math.ceil(size / _RESIDENT) for size, serial in launches) / 1e6,
    ]


def main() -> None:
    arguments(__doc__)
    header = ["For each chain", "Launches", "Median threads", "Serial, millions", "With waves"]
    table(header, (_row(logistic(1000, 63), warps) for warps in (False, True)))


if __name__ == "__main__":
    main()
