"""How much work a pilot may spend. It counts instructions, never seconds, so runs repeat."""

from __future__ import annotations

from .._thresholds import ALWAYS_DENSE
from .run import Run

# The cap on gradient evaluations at effort 1 is this many instructions, within these bounds.
_INSTRUCTIONS = 2e11
_FEWEST, _MOST = 5e4, 1e8
_SEARCH_INSTRUCTIONS, _SEARCH_DRAWS = 1e10, 4.8e6
# In one population of scouts, whose bookkeeping in torch outweighs a light target.
_VALUES = 1 << 18


def _cost(run: Run) -> float:
    density, backend = run.density, run.target.backend
    cost = getattr(backend, "cost", None) or 40 * (density.elements + 20 * run.dim)
    return cost + 1e6 * (density.batching == "loop" and backend.name != "fused")


def gradient_cap(run: Run, effort: float | None, overhead: float | None = None) -> float:
    """`overhead` is a reference's cost for each evaluation. By default, that of a dense metric."""
    cost = _cost(run) + (2 * run.dim * min(run.dim, ALWAYS_DENSE) if overhead is None else overhead)
    cap = (effort or 1) * min(_MOST, max(_FEWEST, _INSTRUCTIONS / cost))
    return min(cap, run.meter.limit / 2)  # the phases together may take more than one cap


def population(run: Run, effort: float | None, evaluations: int, fewest: int, most: int) -> int:
    """How many chains of this length an eighth of the cap pays for, or else fill the device."""
    free = getattr(run.target.backend, "at_once", 0) * min(1, effort or 1)
    fewest = max(fewest, int(min(free, run.meter.limit / 16 / evaluations)))
    most = int(most * min(max(1, effort or 1), 16))
    return int(min(most, max(fewest, gradient_cap(run, effort) / 8 / evaluations)))


def few_enough(run: Run, count: int, scale: int = 1) -> int:
    """At most `count` points, and fewer in high dimension, so that memory grows slowly."""
    return min(count, scale * max(64, _VALUES // run.dim))


def search_draws(run: Run, effort: float | None, overhead: float, regions: int) -> int:
    """For a search of so many regions. A light target gets enough to find a millionth of each."""
    affordable = (effort or 1) * _SEARCH_INSTRUCTIONS / (_cost(run) + overhead)
    return int(min(regions * _SEARCH_DRAWS * max(1, effort or 1), affordable, run.meter.limit / 8))
