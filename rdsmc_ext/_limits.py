"""The limits of one call, and the clock behind `max_time`.

Only the end of a call depends on the clock. Budgets count instructions, so a run that ends in time
has the bits that it would have had with no limit.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

SECONDS_TO_BIND = 4.0  # past the limit, for tracing, compiling and checking a target
_DEADLINE = ContextVar("deadline", default=math.inf)  # by time.monotonic


class OverLimit(BaseException):
    """A limit is reached. It is no Exception, so that nothing takes it for a fault of the target."""


class OutOfCalls(OverLimit):
    pass


class OutOfTime(OverLimit):
    pass


def seconds_left() -> float:
    return _DEADLINE.get() - time.monotonic()


def time_is_limited() -> bool:
    return math.isfinite(_DEADLINE.get())


def check_time() -> None:
    if seconds_left() < 0:
        raise OutOfTime


@contextlib.contextmanager
def within(seconds: float) -> Iterator[None]:
    token = _DEADLINE.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def overtime(seconds: float) -> contextlib.AbstractContextManager[None]:
    """For work without which nothing could be returned. It gets so much more than is left."""
    return within(max(0, seconds_left()) + seconds)
