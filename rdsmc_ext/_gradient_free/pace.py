"""Turns `max_time` into a limit on calls, to which adaptive sampling already fits its work."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator

from .._limits import overtime, seconds_left
from .._runtime.run import Run
from .._target.probe import trial_points

_SPENT = 0.85  # of the time that is left, since fits take some too
_TRIAL_SHARE = 0.03  # of the time, after which no larger trial follows
_TRIAL_SIZES = (1, 4, 16, 64, 256, 1024)  # only the larger ones keep a pool busy
_AMPLE = 1e6  # calls, beyond which a limit changes nothing
_FEWEST = 4
_FIRST_SHARE = 1 / 64  # of the calls that seem affordable, for the first batch
_GROWTH = 3  # times all the calls so far, for each later one
_LATE = 2.0  # seconds, after which a batch that was misjudged is given up


class Pace:
    def __init__(self, run: Run) -> None:
        self._meter = run.meter
        self._most = run.meter.limit
        self._end = time.monotonic() + seconds_left()
        self._calls = 0.0
        self._seconds = 0.0
        self._drawn = 0  # calls in finished batches
        self._mark = (0, 0.0)

    def measure(self, run: Run) -> None:
        """Times a few calls, and sets the first limit."""
        allowed = _TRIAL_SHARE * (self._end - time.monotonic())
        for size in _TRIAL_SIZES:
            if size > self._meter.left / 16:
                break
            began = time.monotonic()
            run.values(trial_points(size, run.density))
            self._calls = size
            self._seconds = time.monotonic() - began
            if self._seconds > allowed or self._affordable() > _AMPLE:
                break
        self.begin()

    def begin(self) -> None:
        """Sets the limit from the count as it is now, which a checkpoint may have changed."""
        self._set_limit(_FEWEST)

    def update(self) -> None:
        """Sets it again. Older batches count for less, since calls may differ in cost."""
        calls, since = self._mark
        if self._meter.calls > calls:
            self._drawn += self._meter.calls - calls
            self._calls = self._calls / 2 + self._meter.calls - calls
            self._seconds = self._seconds / 2 + time.monotonic() - since
            self._set_limit(0)

    @property
    def largest_batch(self) -> float:
        """Batches start small and grow, since one that runs out of time is lost.

        The trials leave out the proposal, which in high dimension may cost more than the target.
        """
        return max(_FEWEST, _FIRST_SHARE * self._affordable(), _GROWTH * self._drawn)

    def _affordable(self) -> float:
        seconds = self._end - time.monotonic()
        if not self._calls or seconds == math.inf:
            return math.inf
        return _SPENT * seconds * self._calls / max(self._seconds, 1e-9)

    def _set_limit(self, fewest: int) -> None:
        self._mark = (self._meter.calls, time.monotonic())
        if (affordable := self._affordable()) < math.inf:
            self._meter.limit = min(self._most, self._meter.calls + max(fewest, int(affordable)))


@contextlib.contextmanager
def paced(run: Run) -> Iterator[Pace]:
    """With no limit on time, it makes no call and changes nothing."""
    limit = run.meter.limit
    pace = Pace(run)
    try:
        with overtime(_LATE):
            if seconds_left() < math.inf:
                pace.measure(run)
            yield pace
    finally:
        run.meter.limit = limit
