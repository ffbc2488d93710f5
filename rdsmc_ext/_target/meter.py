"""Counts the points at which a target is evaluated, and holds a call to its limits."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Iterator

from .._limits import OutOfCalls, check_time


class Meter(threading.local):
    """Counts calls. All the forms of one density share a meter, in which each thread has its own
    count.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self.calls = 0
        self.limit = limit

    @property
    def left(self) -> float:
        return self.limit - self.calls

    @contextlib.contextmanager
    def holding_back(self, calls: float) -> Iterator[None]:
        held = int(calls)
        self.limit -= held
        try:
            yield
        finally:
            self.limit += held

    def charge(self, calls: int) -> None:
        if calls > self.left:
            raise OutOfCalls
        check_time()
        self.calls += calls
