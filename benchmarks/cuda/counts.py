"""What a GPU's user will wait for, as counts from the emulator and the simulated device. It needs no GPU.

python -m benchmarks.cuda.counts [DATA]

The first table is for one leapfrog step under a dense metric. A launch lasts as long as its busiest
thread's operations, or as its memory traffic. An operation is one of the lane type's: arithmetic, a
comparison, a constant or a shuffled value. The second table is for whole runs.
"""

from __future__ import annotations

import ctypes
import importlib
import math
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

import rdsmc_ext
from rdsmc_ext import _core
from rdsmc_ext._compiler import nvrtc, program
from rdsmc_ext._kernels.cuda import Cuda
from rdsmc_ext._kernels.fused import Fused
from rdsmc_ext._kernels.problem import Problem
from rdsmc_ext._references.mixture import Mixture

from ..common import chosen, parser, table
from ..targets import kernel_targets, standard
from ..targets.standard import Case

_TESTS = Path(__file__).parents[2] / "python_tests"
_SECTOR = 32  # bytes
CASES: dict[str, Callable[[], Case]] = {
    "two-mode 16": lambda: standard.two_mode(16),
    "logistic 1000 x 63": lambda: kernel_targets.logistic(1000, 63),
    "quadratic 256": lambda: kernel_targets.quadratic(256),
    "GP 60": lambda: kernel_targets.gaussian_process(60),
}


class Step(NamedTuple):
    chains: int  # in a warp
    operations: int  # of the busiest thread
    traffic: float  # bytes for each chain


def leapfrog_step(case: Case, warps: bool = True) -> Step:
    """Without `warps`, every chain gets a thread."""
    sys.path.append(str(_TESTS))
    emulator, images = importlib.import_module("emulator.machine"), []

    def build(source: str, _: int) -> bytes:
        images.append(emulator.build_image(source, counted=True))
        return images[-1]

    bound = rdsmc_ext.compile_target(case.target, case.dim, backend="eager")._bound
    machine = Cuda(_core.Gpu(emulator.driver_path(), 0), lambda: 0)
    machine.reduce = lambda *_: None  # type: ignore[method-assign]
    with (
        mock.patch.object(nvrtc, "build_image", build),
        mock.patch.object(program, "_WARP_GAIN", program._WARP_GAIN if warps else math.inf),
    ):
        traced = bound.trace()
        backend = Fused(bound.density, traced, machine)
        memory = traced.unit("cuda").memory
    library, chains, launch = (
        ctypes.CDLL(images[0].decode()),
        backend._whole.compiled.width,
        machine.launch,
    )
    unit = torch.eye(case.dim, dtype=torch.float64)
    metric = Mixture.of(0 * unit[:1], (unit + 0.1)[None], unit[0, :1])
    constants = [
        backend._whole.data,
        backend._whole.indices,
        *metric.packed(backend._packer.like, "cuda").values(),
    ]

    def watched(module: Any, kernel: str, job: Any, *sizes: int) -> None:
        ranges = [(tensor.data_ptr(), tensor.nbytes) for tensor in constants]
        for begin, size in [*ranges, (job.workspace, 4 * chains * memory)]:
            library.counts_watch(ctypes.c_uint64(begin), ctypes.c_uint64(size))
        launch(module, kernel, job, *sizes)

    def counts(leapfrogs: int) -> list[int]:
        with mock.patch.object(machine, "launch", watched):
            backend.solve(Problem(chains, leapfrogs=leapfrogs, step=0.01, reference=metric))
        library.counts_take(taken := (ctypes.c_uint64 * 2)())
        return list(taken)

    operations, sectors = (
        after - before for before, after in zip(counts(1), counts(2), strict=True)
    )
    return Step(chains, operations, _SECTOR * sectors / chains)


def main() -> None:
    options = parser(__doc__, data="optional", only=True).parse_args()

    def row(name: str, make: Callable[[], Case]) -> list[Any]:
        step = leapfrog_step(make())
        return [name, step.chains, f"{step.operations:,}", step.traffic / 1e3]

    header = ["A leapfrog step", "Chains a warp", "Serial operations", "kB for each chain"]
    table(header, (row(*case) for case in chosen(CASES, options.only).items()))
    path = os.pathsep.join([str(_TESTS), str(_TESTS.parent), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, "-m", "emulator.device", "-m", "benchmarks.cuda.host_waits"]
    command += [str(options.data.absolute())] if options.data else []
    subprocess.run(command, env={**os.environ, "PYTHONPATH": path}, check=True)


if __name__ == "__main__":
    main()
