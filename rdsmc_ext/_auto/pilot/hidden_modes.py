"""Two searches for modes that a chain would turn aside from, though it started on their slopes.

Where a scale parameter is large, a hierarchy is so wide that it covers the slopes of other modes, as a
funnel's mouth does. A free chain that passes there turns into the hierarchy. One search leaps over that
region, and the other keeps out of it. Both return points for chains to start from.
"""

from __future__ import annotations

import torch

from ..._runtime.budget import few_enough
from ..._thresholds import typical_drop
from ..chains.explorers import SHORT_TRAJECTORY, explore, start_at
from ..findings import PilotRun
from .families import MOVES
from .known import Known
from .leaps import calls_for_a_leap, leap
from .starts import first_length, scattered

Tensor = torch.Tensor

_LEAPS = 8192
_SLICES = 512
_PICKS = 8  # that each of two rankings keeps
_LARGEST_EXCESS = 1e6  # nats. Beyond, the size of an excess is only that of a fit's overflow


def by_leaps(run: PilotRun, known: Known, calls: float) -> Tensor:
    """The unknown tops that leaps from scattered points reach: the highest, and the best foreseen."""
    count = max(2, int(min(few_enough(run, _LEAPS), calls / calls_for_a_leap(run.dim))))
    x, values, foreseen = leap(run, scattered(run, count), known.width)
    miss = (values - foreseen).abs()
    rows = (miss < typical_drop(run.dim)).nonzero()[:, 0]
    rows = rows[~known.holds(x[rows], values[rows])]
    return x[rows[_best_by_either(values[rows], -miss[rows], _PICKS)]]


def within_slices(run: PilotRun, known: Known, calls: float) -> Tensor:
    """Descends from scattered points, with the known hyperparameters held at one of their draws.

    In such a slice a hierarchy is no wider than other modes are. Chains that end where no fit accounts
    for the density then leap, with all coordinates free.
    """
    hierarchies = [piece for piece in known.pieces if piece.map and piece.map.hyperparameters]
    count = int(min(few_enough(run, _SLICES), calls / (MOVES * SHORT_TRAJECTORY)))
    if count < 2 * _PICKS or not hierarchies:
        return run.zeros(0, run.dim)
    held = sorted({i for piece in hierarchies if piece.map for i in piece.map.hyperparameters})
    draws = torch.cat([piece.draws()[0] for piece in hierarchies])[:, held]
    x = scattered(run, count)
    x[:, held] = draws[(run.random.uniform(count) * len(draws)).long()]
    for most in (max(_PICKS, count // 8), _PICKS, _PICKS):
        # Each run starts with new widths, since those that a steep wall has left behind are tiny.
        if not len(chains := start_at(run, x, first_length(x))):
            return x[:0]
        chains = explore(run, chains, MOVES, held=held)
        excess = known.excess(chains.x, chains.value).clamp(max=_LARGEST_EXCESS)
        chains, excess = chains[excess > 0], excess[excess > 0]
        if not len(chains):
            return x[:0]
        # A chain on a known slope may exceed that fit too, but by less than it has yet to climb.
        chains = chains[_best_by_either(chains.value, chains.value + excess, most)]
        x = chains.x
    landed = leap(run, x, known.width)
    return landed.x.where((landed.value > chains.value)[:, None], x)


def _best_by_either(one: Tensor, other: Tensor, count: int) -> Tensor:
    """The rows that are among the best so many by either score."""
    return torch.stack([one, other]).topk(min(len(one), count)).indices.unique()
