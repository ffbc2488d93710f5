"""The progress bar."""

from __future__ import annotations

import sys
from typing import Any


class Progress:
    def __init__(self, shown: bool | None = False) -> None:
        """By default it shows on a terminal or in a notebook."""
        if shown is None:
            shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._bar: Any = None
        if shown:
            from tqdm import tqdm

            self._bar = tqdm(leave=False, unit=" steps")

    def begin(self, phase: str, steps: int | None) -> None:
        if self._bar is not None:
            self._bar.set_description(phase, refresh=False)
            self._bar.total = steps
            self._bar.reset()

    def show(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
