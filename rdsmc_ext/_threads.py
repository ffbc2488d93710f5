"""Who gets the threads.

Torch splits a long sum differently for each thread count, which changes its last bits. So the
samplers' own small tensor operations run on one thread, and the kernels and the user's target get
the count that the user chose.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from ._torch_names import set_deterministic_warnings

_lock = threading.Lock()
_users = 0
_chosen = 1
_saved: list[Any] = []
_MATRIX_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


def _set(precisions: list[str], warn_only: bool) -> None:
    for backend, precision in zip(_MATRIX_BACKENDS, precisions, strict=True):
        if backend.fp32_precision not in ("none", precision):
            backend.fp32_precision = precision
    if torch.are_deterministic_algorithms_enabled():
        set_deterministic_warnings(warn_only)


def chosen() -> int:
    """What `torch.get_num_threads()` was when the user called."""
    with _lock:
        return _chosen if _users else torch.get_num_threads()


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Runs torch on one thread.

    It also sets aside TF32, whose error would be taken for a kernel's, and lets the deterministic
    mode warn where a GPU has no such algorithm, as for medians.
    """
    global _users, _chosen
    with _lock:
        own = torch.get_num_threads()
        if not _users:
            _chosen = own
            _saved[:] = [backend.fp32_precision for backend in _MATRIX_BACKENDS]
            _saved.append(torch.is_deterministic_algorithms_warn_only_enabled())
            _set(["ieee"] * len(_MATRIX_BACKENDS), True)
        _users += 1
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            torch.set_num_threads(_chosen)
            if not _users:
                _set(_saved[:-1], _saved[-1])


@contextlib.contextmanager
def for_the_target() -> Iterator[None]:
    """Gives torch the user's threads back, while it runs the user's target."""
    wanted = chosen()
    before = torch.get_num_threads()
    if wanted != before:
        torch.set_num_threads(wanted)
    try:
        yield
    finally:
        if wanted != before:
            torch.set_num_threads(before)
