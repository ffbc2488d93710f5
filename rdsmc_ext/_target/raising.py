"""Tells when a target is in one of its own raise statements."""

from __future__ import annotations

import dis
import sys
from types import FrameType
from typing import Any


def _is_the_users(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] not in ("torch", "rdsmc_ext")


def _in_a_raise(frame: FrameType, offset: int) -> bool:
    """Whether the source of the instruction at this offset lies within a raise statement."""
    steps = list(dis.get_instructions(frame.f_code))
    here: Any = [step for step in steps if step.offset <= offset][-1].positions
    raises: list[Any] = [step.positions for step in steps if step.opname == "RAISE_VARARGS"]
    return any(
        None not in (*here, *span)
        and (span.lineno, span.col_offset) <= (here.lineno, here.col_offset)
        and (here.end_lineno, here.end_col_offset) <= (span.end_lineno, span.end_col_offset)
        for span in raises
    )


def is_raised_by_the_user(error: Exception) -> bool:
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    return bool(last and _is_the_users(last.tb_frame) and _in_a_raise(last.tb_frame, last.tb_lasti))


def user_is_about_to_raise() -> bool:
    """Whether the target has called torch only to word an error."""
    frame = sys._getframe()
    while frame.f_back and not _is_the_users(frame):
        frame = frame.f_back
    return _in_a_raise(frame, frame.f_lasti)
