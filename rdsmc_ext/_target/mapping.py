"""Applies a function of one point to many: batched by vmap where it can, and in bounded memory."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from .._torch_names import DispatchMode
from .dispatch import Guard, tensors_in

Tensor = torch.Tensor
Named = dict[str, Tensor]

ELEMENTS_AT_ONCE = 1 << 22  # of a function's intermediate results, in one call


class _OwnNoise(TorchFunctionMode):
    """Distributions fill a fresh tensor in place. Under vmap, each draw needs one of its own."""

    def __init__(self, zero: Tensor) -> None:
        super().__init__()
        self._zero = zero

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(function, "__name__", "") in ("normal_", "uniform_", "cauchy_", "exponential_"):
            args = (args[0] + self._zero.to(args[0]), *args[1:])
        return function(*args, **(kwargs or {}))


class _Size(DispatchMode):
    elements = 1

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        self.elements += 0 if op.is_view else sum(t.numel() for t in tensors_in(result))
        return result


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds torch's global generators, and restores them afterwards."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        yield


def in_batches(function: Callable[[Named], Named], rows: Mapping[str, Tensor]) -> Named | None:
    """Applies the function by vmap, with torch's validity checks off. It returns None if vmap
    cannot run it.
    """

    def guarded(point: Named, zero: Tensor) -> Named:
        with Guard(None), _OwnNoise(zero):
            return function(point)

    count = len(next(iter(rows.values())))
    try:
        with warnings.catch_warnings(action="ignore"):
            with torch.random.fork_rng(devices=[]), Guard(None), _Size() as size:
                function({name: values[0].clone() for name, values in rows.items()})
            chunk = max(1, ELEMENTS_AT_ONCE // size.elements)
            mapped = torch.vmap(guarded, randomness="different", chunk_size=min(count, chunk))
            return mapped({k: v.clone() for k, v in rows.items()}, torch.zeros(count, device="cpu"))
    except Exception:
        return None


def one_by_one(function: Callable[[Named], Named], rows: Mapping[str, Tensor]) -> Named:
    count = len(next(iter(rows.values())))
    results = {}
    for row in range(count):
        found = function({name: values[row].clone() for name, values in rows.items()})
        if not row:
            results = {name: v.new_empty(count, *v.shape) for name, v in found.items()}
        if {k: v.shape for k, v in found.items()} != {k: v.shape[1:] for k, v in results.items()}:
            raise ValueError("The function must return the same names and shapes for every sample.")
        for name, value in found.items():
            results[name][row] = value
    return results


def mapped(function: Callable[[Named], Named], rows: Mapping[str, Tensor]) -> Named:
    if (results := in_batches(function, rows)) is not None:
        return results
    with Guard(None):
        return one_by_one(function, rows)
