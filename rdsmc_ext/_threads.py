"""Who gets the threads.

Torch splits a long sum differently for each thread count, which changes its last bits. So the
samplers' own small tensor operations run on one thread, and the kernels and the user's target get
the count that the user chose.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

import torch

from ._modes import exact_and_repeatable

_lock = threading.Lock()
_users = 0
_chosen = 1
_restore = contextlib.ExitStack()


def chosen() -> int:
    """What `torch.get_num_threads()` was when the user called."""
    with _lock:
        return _chosen if _users else torch.get_num_threads()


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Runs torch on one thread, and in the modes of _modes.py."""
    global _users, _chosen
    with _lock:
        own = torch.get_num_threads()
        if not _users:
            _chosen = own
            _restore.enter_context(exact_and_repeatable())
        _users += 1
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            torch.set_num_threads(_chosen)
            if not _users:
                _restore.close()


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
