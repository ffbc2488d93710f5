"""Torch ops and host waits in a warm default run on CUDA. `cuda_counts` runs it on the simulated device."""

from __future__ import annotations

import collections
import importlib
import statistics
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rdsmc_ext

from ..common import chosen, parser, table
from ..targets import hard_targets, standard
from ..targets.standard import Case

# Ops that read a number or a shape back from the device.
_READS = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "masked_scatter", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "isin", "_linalg_check_errors"),
    *("_linalg_eigh", "_linalg_svd"),
}


class Counts(TorchDispatchMode):
    """An upload from pageable memory waits for the stream too, but is counted apart."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: collections.Counter[str] = collections.Counter()

    @staticmethod
    def kind(op: Any, args: Any, result: Any) -> str | None:
        name, here = (
            op.overloadpacket.__name__,
            getattr(args[0] if args else None, "is_cuda", False),
        )
        if name in ("_to_copy", "copy_", "lift_fresh"):
            source = name != "lift_fresh" and getattr(args[name == "copy_"], "is_cuda", False)
            return {(True, False): "wait", (False, True): "upload"}.get((source, result.is_cuda))
        if name in ("index", "index_put", "index_put_") and here:
            if any(index is not None and index.dtype == torch.bool for index in args[1]):
                return "wait"
            return (
                "upload" if any(index is not None and index.is_cpu for index in args[1]) else None
            )
        return (
            "wait" if here and (name in _READS or "repeat_interleave.Tensor" in str(op)) else None
        )

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        self.seen.update(["op", self.kind(op, args, result) or "other"])
        return result


def cases() -> dict[str, Case]:
    light = {"two-mode 16": standard.two_mode(16), "funnel 9": standard.funnel(9)}
    return light | {"Groups 100": hard_targets.groups(100, 0.3)}


def _row(name: str, case: Case, seeds: int) -> list[Any]:
    target, runs = rdsmc_ext.compile_target(case.target, case.dim, device="cuda"), []
    for seed in range(seeds):
        with Counts() as counts:
            rdsmc_ext.sample(target, seed=seed)
        runs.append(counts.seen)
    return [
        name,
        *(statistics.median_low(run[k] for run in runs) for k in ("op", "wait", "upload")),
    ]


def main() -> None:
    options = parser(__doc__, only=True, seeds=3).parse_args()
    with importlib.import_module("emulator.fast").cpu_kernels():
        rows = (_row(*case, options.seeds) for case in chosen(cases(), options.only).items())
        table(["A default run", "Torch ops", "Host waits", "Uploads"], rows)


if __name__ == "__main__":
    main()
