"""Tunes the moves of long annealing paths, by the gap that they leave for a given work.

The gap lies between the log weights of forward and reverse paths, and falls as one over a path's
length. So paths far shorter than the run's own rank the moves, and measure their wide gaps precisely.
The chains' own moves are only a start: their trajectories span the widest direction, which may hold
little of the misfit, and their step suits the stiffest end of the path.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._kernels.inner import Moves
from ..._smc.steps import jittered

LONG_WAY = 24.0  # the gap with no moves, from which these trials cost little beside the run

_LEVELS = 12  # of the first trial
_NARROW = 8.0  # a gap that a trial cannot measure to a few percent
_WIDE = 40.0  # a gap beyond which it falls more slowly with the length
_LONGEST = 4  # times the gradients that the run could afford for each path. Fewer paths then run
_CLEAR_GAIN = 0.9
# Factors on the step and on the leapfrogs: a shorter trajectory, and the same one in longer steps.
_CHANGES = ((1.0, 0.55), (1.35, 0.74))
_REPEATS = 2  # of each change, at most


class MovesTrial(NamedTuple):
    moves: Moves
    levels: int
    thinning: int  # it runs so many times fewer paths than a usual trial


def quickest_moves(moves: Moves, affordable: float, gap_of: Callable[[MovesTrial], float]) -> Moves:
    """A coordinate search from these moves. A path of the run can afford so many gradients."""
    work = float(_LEVELS * _work_of(moves))
    thinning = 1

    def measured(moves: Moves) -> float:
        return gap_of(MovesTrial(moves, max(1, round(work / _work_of(moves))), thinning))

    gap = measured(moves)
    if gap < _NARROW:
        return moves
    if gap > 1.5 * _WIDE and work < affordable:
        work = min(work * gap / _WIDE, _LONGEST * affordable)
        thinning = _LONGEST
        gap = measured(moves)
    for bolder, fewer in _CHANGES:
        for _ in range(_REPEATS):
            step = min(1, bolder * float(moves.step))
            other = jittered(step, max(2, round(fewer * moves.leapfrogs)))
            if other == moves or not 0 < (theirs := measured(other)) < _CLEAR_GAIN * gap:
                break
            moves = other
            gap = theirs
    return moves


def _work_of(moves: Moves) -> int:
    """In gradients. The momentum and the Metropolis test take about one more."""
    return moves.leapfrogs + 1
