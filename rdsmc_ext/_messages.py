"""How the package speaks to its user: warnings, errors and checks of arguments."""

from __future__ import annotations

import math
import numbers
import sys
import warnings
from collections.abc import Callable, Collection
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


# Whatever shows the phase of the work before a run, if anything does.
ANNOUNCE: ContextVar[Callable[[str], None]] = ContextVar("announce", default=lambda _: None)


class TargetError(ValueError, RuntimeError):
    """The target cannot be sampled as it stands."""


def notify(message: str) -> None:
    """A UserWarning, attributed to the line that called into the package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def describe(error: BaseException) -> str:
    """An error's type and its last line, which for TorchScript is the one that matters."""
    lines = str(error).strip().splitlines() or [""]
    line = lines[-1] if "TorchScript" in lines[0] else lines[0]
    return f"{type(error).__name__}: {line[:300]}"


def check_count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least} and {most}, not {value}")
    return int(value)


def check_number(
    name: str, value: Any, low: float = 0, high: float = math.inf, *, closed: bool = False
) -> float:
    """A float strictly between the bounds, or with `closed` also on them."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0
    ):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        interval = f"[{low}, {high}]" if closed else f"({low}, {high})"
        raise ValueError(f"{name} must lie in {interval}, not {number}")
    return number


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def optional(module: str, extra: str) -> Any:
    """Imports a module that comes with one of our extras."""
    try:
        __import__(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'This needs {package}, which comes with: pip install ".[{extra}]"'
        ) from error
    return sys.modules[module]


def show(point: Any, digits: int = 6) -> str:
    shown = [f"{value:.{digits}g}" for value in point[:12].tolist()]
    if len(point) > 12:
        shown.append("...")
    return f"[{', '.join(shown)}]"
