"""Keeps work within memory: refuses a job that cannot fit, and cuts a batch to fit the cache."""

from __future__ import annotations

import contextlib
import gc
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

# At a run's peak, as measured on standard normals. A pilot needs as much as so many particles.
_BYTES_A_VALUE = 56
_BYTES_A_PARTICLE = 200
_PILOT = 512

CACHED_VALUES = 1 << 17
_FEWEST_ROWS = 8  # in a chunk, which share each pass over a matrix


class TooLarge(ValueError, MemoryError):
    pass


def _capacity(device: torch.device | None) -> float:
    if device is not None and device.type == "cuda":
        try:
            return torch.cuda.get_device_properties(device).total_memory
        except Exception:  # a device that does not tell has only its allocator to refuse a job
            return math.inf
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def check_memory(count: int, dim: int, device: torch.device | None) -> None:
    each = dim * _BYTES_A_VALUE + _BYTES_A_PARTICLE
    capacity = _capacity(device)
    if (needed := max(count, _PILOT) * each) > capacity:
        most = int(capacity / each)
        remedy = f"Use N={most:,} or less" if most >= _PILOT else "Use fewer parameters"
        raise TooLarge(
            f"N={count:,} particles in {dim:,} dimensions need about {needed / 1e9:,.0f} GB, and "
            f"this device has {capacity / 1e9:,.0f} GB. {remedy}, or a larger machine."
        )


def in_chunks(x: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The rows of a batch (..., B, d), so few at a time that a CPU keeps their temporaries in its cache."""
    if not x.is_cpu or x.numel() <= CACHED_VALUES:
        return (x,)
    return x.split(max(_FEWEST_ROWS, CACHED_VALUES * x.shape[-2] // x.numel()), -2)


def by_chunks(function: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    """`function(x)`, for one that takes rows (..., B, d) to rows (..., B, m).

    Only the result is then as large as the batch. The system clears each page of a large new array,
    which takes longer than most arithmetic on it.
    """
    first, *others = in_chunks(x)
    if not others or x.requires_grad:
        return function(x)
    head = function(first)
    out = head.new_empty(*head.shape[:-2], x.shape[-2], head.shape[-1])
    home, *homes = out.split(first.shape[-2], -2)
    home.copy_(head)
    for rows, home in zip(others, homes, strict=True):
        home.copy_(function(rows))
    return out


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """A graph is millions of small objects, which Python's collector would walk again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
