"""Counts the points at which a target is evaluated, and holds a call to its limits."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Iterator


class OverLimit(BaseException):
    """A limit is reached. It is no Exception, so that nothing takes it for a fault of the target."""


class OutOfCalls(OverLimit):
    pass


class OutOfTime(OverLimit):
    pass


class Meter(threading.local):
    """Counts calls. All the forms of one density share a meter, in which each thread has its own
    count.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self.calls = 0
        self.limit = limit
        self.deadline = math.inf  # by time.monotonic

    @property
    def left(self) -> float:
        return self.limit - self.calls

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def lift_limits(self) -> None:
        self.limit = math.inf
        self.deadline = math.inf

    @contextlib.contextmanager
    def holding_back(self, calls: float) -> Iterator[None]:
        held = int(calls)
        self.limit -= held
        try:
            yield
        finally:
            self.limit += held

    @contextlib.contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """For short work whose result would be lost if the deadline cut it off."""
        deadline = self.deadline
        self.deadline = math.inf
        try:
            yield
        finally:
            self.deadline = deadline

    def check_time(self) -> None:
        if self.seconds_left < 0:
            raise OutOfTime

    def charge(self, calls: int) -> None:
        if calls > self.left:
            raise OutOfCalls
        self.check_time()
        self.calls += calls
