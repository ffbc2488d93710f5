"""Counts the points at which a target is evaluated, and holds them to a limit."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass


class OutOfCalls(BaseException):
    """Not an Exception, so that nothing takes it for a fault of the target."""


@dataclass
class Meter:
    """All the forms of one density share one."""

    calls: int = 0
    limit: float = math.inf

    @property
    def left(self) -> float:
        return self.limit - self.calls

    @contextlib.contextmanager
    def holding_back(self, calls: float) -> Iterator[None]:
        limit, self.limit = self.limit, self.limit - int(calls)
        try:
            yield
        finally:
            self.limit = limit

    def charge(self, calls: int) -> None:
        if calls > self.left:
            raise OutOfCalls
        self.calls += calls
