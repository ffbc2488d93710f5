"""How long the HMC trajectories are, in the coordinates that a reference whitens."""

from __future__ import annotations

import math

from ..._kernels.inner import Moves
from ..._smc.steps import JITTER, jittered

TURN = 1.3  # a trajectory's length, in standard deviations along the widest direction
_MOST_LEAPFROGS = 512


def moves_of_length(step: float, length: float) -> Moves:
    """Moves whose trajectories are about so long, on average over the jitter."""
    turn = math.asin(min(1, step) * (1 - JITTER / 2))
    return jittered(step, max(1, math.ceil(min(_MOST_LEAPFROGS, length / max(turn, 1e-30)))))


def for_annealing(moves: Moves) -> Moves:
    """A level has only log h to renew, so many short, bold trajectories beat a few long ones."""
    leapfrogs = min(moves.leapfrogs, max(2, round(0.38 * moves.leapfrogs)))
    return jittered(min(1, 1.3 * float(moves.step)), leapfrogs)
