"""An NVIDIA GPU as a machine. Kernels go onto torch's current stream, and nothing here waits for them."""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Callable, Iterator

import torch

from .. import _core
from .._compiler import nvrtc
from .._compiler.program import INCLUDE, Unit, self_contained
from .._compiler.warp import WARP
from .machine import Compiled, resampling_job

BLOCK = 128  # csrc/cuda/fused.cuh bounds its launches by this
_SCAN_BLOCK = 256


def prebuilt_source() -> str:
    return self_contained('#include "cuda/kernels.cu"\n')


def _blocks(threads: int, block: int) -> int:
    return -(-threads // block)


class Cuda:
    kind = "cuda"
    items_wanted = 1 << 16
    launch_limit = 2e11  # instructions in one launch
    serial_limit = 2e8  # instructions of one thread in one launch
    memory_limit = 1 << 30

    def __init__(self, gpu: _core.Gpu, stream: Callable[[], int]) -> None:
        self._gpu = gpu
        self._stream = stream
        self._architecture = gpu.architecture()
        self.module_of = functools.lru_cache(maxsize=32)(self._module)

    def _module(self, source: str) -> _core.GpuModule:
        return _core.GpuModule(self._gpu, nvrtc.build_image(source, self._architecture))

    @functools.cached_property
    def _prebuilt(self) -> _core.GpuModule:
        """The kernels that need no target. They come from the package's cubin for this GPU's
        family, or else through NVRTC.
        """
        for architecture in range(self._architecture, self._architecture // 10 * 10 - 1, -1):
            if (cubin := INCLUDE.parent / "cubins" / f"sm_{architecture}.cubin").exists():
                try:
                    return _core.GpuModule(self._gpu, cubin.read_bytes())
                except RuntimeError:  # built by a toolkit newer than the driver
                    break
        return self._module(prebuilt_source())

    def launch(
        self,
        module: _core.GpuModule,
        kernel: str,
        job: _core.Job | _core.Reduction | _core.Resampling,
        threads: int,
        block: int = BLOCK,
    ) -> None:
        module.launch(f"rdsmc_{kernel}", _blocks(threads, block), block, self._stream(), job)

    def width(self, float64: bool) -> int:
        return WARP

    def load(self, unit: Unit) -> Compiled:
        return _CudaCompiled(self, self.module_of(unit.source), unit)

    def advance(self, job: _core.Job, float64: bool) -> None:
        self.launch(
            self._prebuilt, f"advance_float{64 if float64 else 32}", job, job.particles * job.slots
        )

    def reduce(self, job: _core.Reduction, float64: bool) -> None:
        kernel, team = ("reduce", WARP) if job.slots >= 8 else ("reduce_few", 1)
        self.launch(
            self._prebuilt, f"{kernel}_float{64 if float64 else 32}", job, job.particles * team
        )

    def resample(self, log_weights: torch.Tensor, draws: int, uniform: float) -> torch.Tensor:
        count = len(log_weights)
        job, out, _scratch = resampling_job(
            log_weights, draws, uniform, 2 * _blocks(count, _SCAN_BLOCK) + 2
        )
        for kernel, threads in (
            ("largest_in_tiles", count),
            ("largest_of_tiles", 1),
            ("scan_in_tiles", count),
            ("scan_of_tiles", 1),
            ("search", draws),
        ):
            self.launch(self._prebuilt, kernel, job, threads, _SCAN_BLOCK)
        return out

    def pause(self) -> None:
        while not self._gpu.idle(self._stream()):
            time.sleep(0.001)


class _CudaCompiled:
    def __init__(self, machine: Cuda, module: _core.GpuModule, unit: Unit) -> None:
        self._machine = machine
        self._module = module
        self._unit = unit
        self.width = max(1, WARP // unit.threads) * unit.chains

    def run(
        self, kernel: str, job: _core.Job, like: torch.Tensor, seconds: float, long: bool = False
    ) -> bool:
        """A launch cannot be cut off, so a long job takes many, and Ctrl-C is answered between them."""
        unit = self._unit
        items = job.particles * job.slots
        threads = _blocks(items, unit.chains) * unit.threads
        parts = self._parts(job.first_round, job.end_round, job, threads)
        first = next(parts) if kernel == "ais" else (0, 0, 0, 0)
        module = self._module
        if first[-1] and unit.in_registers:
            unit = unit.in_memory()
            module = self._machine.module_of(unit.source)
        # Torch reuses freed memory only on the same stream, so this may be dropped while in use.
        workspace = like.new_empty(
            _blocks(items, self.width) * self.width * unit.memory * (not unit.in_registers)
        )
        job.workspace = workspace.data_ptr()
        deadline = time.monotonic() + seconds
        for number, part in enumerate(itertools.chain([first], parts)):
            if number:
                self._machine.pause()
            if time.monotonic() > deadline:
                return False
            job.first_round, job.end_round, job.tick, job.end_tick = part
            self._machine.launch(module, kernel, job, threads, max(BLOCK, unit.threads))
        return True

    def _parts(
        self, begin: int, end: int, job: _core.Job, threads: int
    ) -> Iterator[tuple[int, int, int, int]]:
        """For each launch, its range of rounds, and of evaluations if it has only part of a round."""
        machine = self._machine
        reference = job.reference
        metric = (
            reference.components
            * job.dim
            * (job.dim if reference.dense else 1 + 4 * reference.rank)
        )
        each = self._unit.serial_cost + metric / self._unit.threads
        most = max(1, int(min(machine.serial_limit, machine.launch_limit / threads) / each))
        ticks = 1 + job.levels * job.moves * job.leapfrogs
        rounds = max(1, most // ticks)
        for first in range(begin, end, rounds):
            for tick in range(0, ticks, most):
                end_tick = tick + most if tick + most < ticks else 0
                yield first, min(end, first + rounds), tick, end_tick
