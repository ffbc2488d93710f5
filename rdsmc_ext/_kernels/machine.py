"""What the kernel back ends need from a device, and the CPU's version of it."""

from __future__ import annotations

import copy
import functools
import os
from typing import NamedTuple, Protocol

import torch

from .. import _core, _threads
from .._compiler.program import Unit, chains_source
from .._compiler.toolchain import build_library
from .._messages import check_choice
from .._weights import systematic

# Up to here, chains that are built for their dimension take a tenth to a third less time.
_UNROLLED_DIMENSIONS = 16


class Compiled(Protocol):
    """A target's two fused kernels."""

    width: int  # lanes whose records are interleaved

    def run(
        self, kernel: str, job: _core.Job, like: torch.Tensor, seconds: float, long: bool = False
    ) -> bool:
        """Runs "ais" or "evaluate". It returns False if it gave up after so many `seconds`.

        `long` says that the job is part of enough work to repay a kernel that takes seconds to build.
        """
        ...


class Loaded(NamedTuple):
    """Kernels, with the constants and the tables that they read."""

    compiled: Compiled
    data: torch.Tensor
    indices: torch.Tensor

    def run(
        self, kernel: str, job: _core.Job, like: torch.Tensor, seconds: float, long: bool = False
    ) -> bool:
        job.data = self.data.data_ptr()
        job.indices = self.indices.data_ptr()
        return self.compiled.run(kernel, job, like, seconds, long)


class Machine(Protocol):
    kind: str  # which source it runs: "cpu" or "cuda"
    items_wanted: int  # lanes of work that keep it busy
    memory_limit: int  # bytes for one launch's records and working memory

    def width(self, float64: bool) -> int: ...

    def load(self, unit: Unit) -> Compiled: ...

    def advance(self, job: _core.Job, float64: bool) -> None: ...

    def reduce(self, job: _core.Reduction, float64: bool) -> None: ...

    def resample(self, log_weights: torch.Tensor, draws: int, uniform: float) -> torch.Tensor:
        """Systematic indices, from contiguous float64 log weights whose maximum is finite."""
        ...

    def pause(self) -> None:
        """Lets Ctrl-C through between two long launches."""
        ...


def resampling_job(
    log_weights: torch.Tensor, draws: int, uniform: float, tile_words: int
) -> tuple[_core.Resampling, torch.Tensor, torch.Tensor]:
    """The job, its output, and the scratch memory that must outlive its launch."""
    count = len(log_weights)
    scratch = log_weights.new_empty(count + tile_words, dtype=torch.int64)
    out = log_weights.new_empty(draws, dtype=torch.int64)
    job = _core.Resampling(
        count=count,
        draws=draws,
        uniform=uniform,
        log_weights=log_weights.data_ptr(),
        sums=scratch.data_ptr(),
        tiles=scratch.data_ptr() + 8 * count,
        out=out.data_ptr(),
    )
    return job, out, scratch


class CpuCompiled:
    def __init__(self, unit: Unit, float64: bool) -> None:
        self._target = _loaded(unit.source).target()
        self.width = self._target.width
        prebuilt = (kernels.chains(float64) for kernels in _core.supported_kernels())
        fitting = [chains for chains in prebuilt if chains.width == self.width]
        if not fitting:
            raise RuntimeError("it was built for an instruction set that this processor lacks")
        self._chains = fitting[0]

    def with_forces(self, forces: CpuCompiled, unit: Unit) -> CpuCompiled:
        """The same kernel, with another's gradient within trajectories. Its `unit` must outlive it."""
        other = copy.copy(self)
        other._target = self._target.with_forces(
            forces._target, unit.data.data_ptr(), unit.indices.data_ptr()
        )
        return other

    def run(
        self, kernel: str, job: _core.Job, like: torch.Tensor, seconds: float, long: bool = False
    ) -> bool:
        chains = self._chains
        if long and job.dim <= _UNROLLED_DIMENSIONS:
            chains = _loaded(chains_source(job.dim, like.dtype)).chains()
        threads = min(_threads.chosen(), -(-job.particles * job.slots // self.width))
        workspace = like.new_empty(threads * self._target.memory_bytes // like.itemsize)
        job.workspace = workspace.data_ptr()
        return bool(getattr(chains, kernel)(self._target, job, threads, seconds))


def _loaded(source: str) -> _core.Library:
    return _library(str(build_library(source)))


_library = functools.lru_cache(maxsize=32)(_core.Library)


class Cpu:
    kind = "cpu"
    items_wanted = 512
    memory_limit = 32 << 20

    def __init__(self) -> None:
        kernels = {table.name: table for table in _core.supported_kernels()}
        name = os.environ.get("RDSMC_ISA") or next(iter(kernels))
        self._kernels = kernels[check_choice("RDSMC_ISA on this CPU", name, kernels)]

    def width(self, float64: bool) -> int:
        return self._kernels.chains(float64).width

    def load(self, unit: Unit) -> Compiled:
        return CpuCompiled(unit, unit.data.dtype == torch.float64)

    def advance(self, job: _core.Job, float64: bool) -> None:
        self._kernels.advance(job, float64, _threads.chosen())

    def reduce(self, job: _core.Reduction, float64: bool) -> None:
        _core.reduce(job, float64, _threads.chosen())

    def resample(self, log_weights: torch.Tensor, draws: int, uniform: float) -> torch.Tensor:
        job, out, _scratch = resampling_job(log_weights, draws, uniform, 0)
        if not abs(self._kernels.resample(job, _threads.chosen())) < float("inf"):
            out.zero_()
        return out

    def pause(self) -> None:
        pass


def resample_on(
    machine: Machine | None, log_weights: torch.Tensor, draws: int, uniform: float
) -> torch.Tensor:
    """Systematic resampling by a machine's kernel, or by torch on a device that has none."""
    if machine is None:
        return systematic(log_weights, draws, uniform)
    return machine.resample(log_weights.double().contiguous(), draws, uniform)
