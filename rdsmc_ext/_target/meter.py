"""Counts the points at which a target is evaluated, and holds them to a limit."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Iterator


class OutOfCalls(BaseException):
    """The limit on calls is reached. It is no Exception, so that nothing takes it for a fault of
    the target.
    """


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
        limit = self.limit
        self.limit = self.limit - int(calls)
        try:
            yield
        finally:
            self.limit = limit

    def charge(self, calls: int) -> None:
        if calls > self.left:
            raise OutOfCalls
        self.calls += calls
