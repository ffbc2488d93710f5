"""Two searches for modes that a chain would turn aside from, though it started on their slopes.

Where a scale parameter is large, a hierarchy is so wide that it covers the slopes of other modes, as a
funnel's mouth does. A free chain that passes there turns into the hierarchy. One search leaps over that
region, and the other keeps out of it. Both return points for chains to start from.
"""

from __future__ import annotations

import torch

from ..._runtime.budget import few_enough
from ..._thresholds import typical_drop
from ..findings import PilotRun
from .known import Known
from .leaps import calls_for_a_leap, leap
from .pieces import excess_over
from .sign_ascent import ascend
from .starts import first_length, scattered

Tensor = torch.Tensor

_LEAPS = 8192
_SLICES = 512
_STEPS = 40  # of the climb within a slice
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


def within_slices(run: PilotRun, known: Known, ends: Tensor, calls: float) -> Tensor:
    """Climbs with the known hyperparameters held, since a hierarchy is then no wider than other modes.

    It starts from those `ends` of the first chains that no fit accounts for, and from scattered points
    with the hyperparameters of a draw. The best tops that stay unexplained then leap, with all
    coordinates free.
    """
    hierarchies = [piece for piece in known.pieces if piece.map and piece.map.hyperparameters]
    count = int(min(few_enough(run, _SLICES), calls / _STEPS / 2))
    if count < _PICKS or not hierarchies:
        return run.zeros(0, run.dim)
    held = sorted({i for piece in hierarchies if piece.map for i in piece.map.hyperparameters})
    draws = torch.cat([piece.draws()[0] for piece in hierarchies])[:, held]
    x = scattered(run, count)
    x[:, held] = draws[(run.random.uniform(count) * len(draws)).long()]
    x = torch.cat([x, _unexplained(known, ends, run.values(ends), count // 4)[0]])
    # Far down a neck, the top of a slice is narrower than the dtype resolves, and no chain could leave it.
    x[:, held] = x[:, held].clamp(draws.amin(0), draws.amax(0))
    step = (first_length(x) / 4).repeat(1, run.dim)
    step[:, held] = 0
    x, values = _unexplained(known, *ascend(run, x, step, _STEPS), _PICKS)
    if not len(x):
        return x
    landed = leap(run, x, known.width)
    return landed.x.where((landed.value > values)[:, None], x)


def _unexplained(known: Known, x: Tensor, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The most promising of the points that lie higher than any fit accounts for, and their values."""
    excess = excess_over(known.pieces, x, values).clamp(max=_LARGEST_EXCESS)
    rows = ((excess > 0) & values.isfinite()).nonzero()[:, 0]
    # A point on a known slope may exceed that fit too, but by less than it has yet to climb.
    rows = rows[_best_by_either(values[rows], (values + excess)[rows], count)]
    return x[rows], values[rows]


def _best_by_either(one: Tensor, other: Tensor, count: int) -> Tensor:
    """The rows that are among the best so many by either score."""
    return torch.stack([one, other]).topk(min(len(one), count)).indices.unique()
