"""Long HMC trajectories on real posteriors, with the metric and the length that warm-up chose."""

from __future__ import annotations

import argparse
import ctypes
import math
from dataclasses import replace
from typing import Any

import torch

import rdsmc_ext
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.pilot.exploration import find_modes
from rdsmc_ext._auto.pilot.families import finish_warm_up
from rdsmc_ext._binding import bind
from rdsmc_ext._compiler.toolchain import build_library
from rdsmc_ext._kernels.problem import Problem
from rdsmc_ext._runtime.run import Run

from ..baselines import peers
from ..common import Work, fastest, nanoseconds, table
from ..targets.real_posteriors import real_cases

# The compiled gradient alone, again and again on one pack of chains.
_BARE = """
extern "C" __attribute__((visibility("default"))) long long bare_gradients(
    long long count, const float* x, rdsmc::V* memory, const float* data, const int* indices) {
  using namespace rdsmc;
  V *point = memory, *gradient = point + kTurns * Target::kDim, value[kTurns];
  for (int i = 0; i < kTurns * Target::kDim; ++i) point[i] = V(x[i / kTurns]);
  for (long long pass = 0; pass < count; ++pass) {
    rdsmc_target.gradient(value, point, gradient, gradient + kTurns * Target::kDim, data, indices);
  }
  return count * rdsmc_target.width;
}
"""
_CHAINS = 64


def _bare(target: rdsmc_ext.Target, x: torch.Tensor, count: int) -> Work:
    backend: Any = target._bound.backend
    unit = target._bound.trace().unit("cpu")
    library = ctypes.CDLL(str(build_library(unit.source + _BARE)))
    arrays = (x.float(), torch.zeros(64 * unit.memory), backend._whole.data, backend._whole.indices)

    def run() -> int:
        before = rdsmc_ext._core.flush_subnormals(True)
        done = library.bare_gradients(
            ctypes.c_longlong(count), *(ctypes.c_void_p(a.data_ptr()) for a in arrays)
        )
        rdsmc_ext._core.flush_subnormals(before)
        return done

    return run, run()


def trajectories(options: argparse.Namespace) -> None:
    """On one thread. The peers make bare leapfrog steps, with no metric."""

    def row(name: str, case: Any) -> list[Any]:
        target = rdsmc_ext.compile_target(case.target, case.dim)
        run = PilotRun(Run(bind(target), 0, may_restart=False))
        modes = finish_warm_up(run, find_modes(run, None, lambda *_: None)[0].heaviest.modes, 0.1)
        metric, moves = modes.gaussians, modes.moves
        x = modes.x[0, torch.arange(_CHAINS) % modes.x.shape[1], -1]
        length = math.ceil(2e6 / run.target.backend.cost / moves.leapfrogs)
        problem = Problem(_CHAINS, moves=length, start=metric.whitened(x)[0], beta_from=1)
        problem = replace(problem, reference=metric, label=torch.zeros(_CHAINS, 1), **vars(moves))
        works = [
            (lambda: run.target.backend.solve(problem), problem.calls),
            _bare(target, x[0], problem.evaluations),
        ]
        if options.peers and case.for_jax:
            batched, sizes = replace(case, target=torch.vmap(case.target)), (64, 512)
            works.append(
                fastest([peers.torch_moves(batched, b, 8, False, "cpu", 8) for b in sizes])
            )
            works.append(fastest([peers.jax_moves(name, case, b, 8, 16) for b in sizes]))
            works.append(peers.torch_moves(batched, sizes[1], 2, True, "cpu", 8))
        step, bare, *others = nanoseconds(*works, repeats=3)
        form = (
            "dense"
            if metric.dense
            else "diagonal"
            if metric.axes is None
            else f"rank {metric.axes.shape[1]}"
        )
        ratios = [other / step for other in others]
        return [name, form, moves.leapfrogs, bare, f"{step / bare:.2f}", *ratios]

    cases = real_cases(options.data)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    header = [
        "Target",
        "Metric",
        "Leapfrog steps",
        "Gradient, ns",
        "A step, in gradients",
    ]
    header += ["plain PyTorch", "JAX", "torch.compile"] * options.peers
    table(
        header,
        (row(name, make()) for name, make in cases.items() if name in (options.only or cases)),
    )
    torch.set_num_threads(threads)
