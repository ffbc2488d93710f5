"""The progress bar."""

from __future__ import annotations

import contextlib
import math
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

from .._limits import seconds_left
from .._messages import ANNOUNCE


class Progress:
    def __init__(self, shown: bool | None = False, layout: str | None = None) -> None:
        """By default it shows on a terminal or in a notebook."""
        if shown is None:
            shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._bar: Any = None
        self._log_z = ""
        self._forecast = (0.0, 0, 0.0)  # a time, the calls by then, and those by the end
        self.shown = shown
        if shown:
            with warnings.catch_warnings(action="ignore"):  # that a notebook has no widgets
                from tqdm.auto import tqdm

            self._bar = tqdm(leave=False, miniters=0, unit=" steps", bar_format=layout)

    def begin(self, phase: str, steps: int | None) -> None:
        if self._bar is not None:
            self._bar.set_description(phase, refresh=False)
            self._bar.total = steps
            self._bar.reset()

    def show(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def note(self, calls: int, log_z: float | None = None) -> None:
        if self._bar is not None:
            self._log_z = self._log_z if log_z is None else f", log Z = {log_z:.2f}"
            text = f"{calls:,} calls{self._log_z}{self._time_left(calls)}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(0)  # which draws it, unless that was done just now

    def foresee(self, calls: int, more: float) -> None:
        """Says that after so many calls, the run will take about so many more."""
        self._forecast = (time.monotonic(), calls, calls + more)

    def _time_left(self, calls: int) -> str:
        since, first, last = self._forecast
        if not first < calls < last:
            return ""
        seconds = (time.monotonic() - since) * (last - calls) / (calls - first)
        return f", about {math.ceil(max(0, min(seconds, seconds_left())))} s left"

    def expect(self, steps: int) -> None:
        """A new estimate of the phase's length, from which the bar tells the time left."""
        if self._bar is not None:
            self._bar.total = steps

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextlib.contextmanager
def showing(phase: str, shown: bool | None = None) -> Iterator[None]:
    """Shows the phases of the work before a run: this one, and any that it announces."""
    if ANNOUNCE.get(None) is not None:  # an outer block has settled whether they show
        ANNOUNCE.get()(phase)
        yield
        return
    with contextlib.closing(Progress(shown, "{desc}")) as progress:
        progress.begin(phase, None)
        token = ANNOUNCE.set(lambda phase: progress.begin(phase, None))
        try:
            yield
        finally:
            ANNOUNCE.reset(token)
