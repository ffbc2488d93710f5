"""Runs chains past their usual budget, for as long as R-hat predicts that they will mix.

That also tells a fluid from a crowd of separate modes. The straight line between two states of a
fluid, or of any target that is full of obstacles, runs through a valley. So the pilot counts too many
modes, though chains get from each to all the others. If they are seen to mix in every coordinate, the
target is one mode, and is judged as one.
"""

from __future__ import annotations

import math

import torch

from ..._diagnostics.mixing import Trace, split_r_hat
from ..._kernels.inner import Moves
from ..._thresholds import LARGEST_R_HAT
from ..chains.ensemble import run_chains
from ..findings import PilotRun
from .modes import Modes

Tensor = torch.Tensor

_CHAINS = 32  # of each mode, at most
_ODDEST = 8  # of those
_KEPT = 128  # draws of each chain
_MOST_BUDGETS = 8  # of gradients, for one run
_MOST_MOVES = 1 << 13
_MARGIN = 1.5  # on the length that is predicted
_MOST_GROWTH = 8  # from one run to the next


def run_until_mixed(
    run: PilotRun, modes: Modes, trace: Trace, moves: Moves, count: int, allowed: float
) -> tuple[Trace, int] | None:
    """Goes on after a `trace` of `count` moves. It returns a trace that has mixed and its thinning.

    The excess R-hat^2 - 1 falls as one over a run's length if chains diffuse. So each run predicts the
    length that would do, and among separate modes that soon becomes too long. None takes more gradients
    than are `allowed`.
    """
    z = _ends_of_some(trace)
    gradients = min(_MOST_BUDGETS * modes.budget(run), run.meter.left / 8, allowed)
    longest = min(_MOST_MOVES, gradients / (z[..., 0].numel() * moves.leapfrogs))
    needed = count * _excess(trace, modes)
    while _MARGIN * count < longest and needed < longest:
        wanted = min(longest, _MOST_GROWTH * count, _MARGIN * max(count, needed))
        kept = min(_KEPT, 2 * int(wanted / 2))
        thin = math.ceil(wanted / kept)
        trace = run_chains(run, modes.gaussians, z, moves, kept, thin)
        count = kept * thin
        needed = count * _excess(trace, modes)
        if needed <= count:
            return trace, thin
        z = trace.z[:, :, -1]
    return None


def _ends_of_some(trace: Trace) -> Tensor:
    """(K, C, d): where some chains are. The oddest are among them, since those may be caught."""
    means = torch.cat([trace.z, trace.value[..., None].to(trace.z)], 3).mean(2)
    offsets = (means - means.median(1, keepdim=True).values).abs()
    oddness = (offsets / offsets.median(1, keepdim=True).values).nan_to_num(0).amax(2)
    order = oddness.argsort(dim=1, descending=True, stable=True)
    odd, rest = order[:, :_ODDEST], order[:, _ODDEST:]
    usual = rest[:, :: max(1, rest.shape[1] // (_CHAINS - _ODDEST))][:, : _CHAINS - _ODDEST]
    return trace.z[:, :, -1].take_along_dim(torch.cat([odd, usual], 1)[..., None], 1)


def _excess(trace: Trace, modes: Modes) -> float:
    """Of R-hat^2 over 1, in units of the most that is allowed."""
    return (split_r_hat(trace, modes.masses) ** 2 - 1) / (LARGEST_R_HAT**2 - 1)
