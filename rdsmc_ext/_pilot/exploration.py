"""Scouting from start to end: a first wave, then a second aimed at what the first may have missed."""

from __future__ import annotations

import torch

from .._mcmc.scouts import LEAPFROGS, Scouts, at, explore, typical_drop
from .._references.mixture.gaussians import Gaussian
from .._runtime.budget import few_enough, population
from .._runtime.precision import check_precision
from .._runtime.run import Run
from .._thresholds import ALWAYS_DENSE, MODES_APART, SAME_MODE, UNEXPLAINED, UNPLACED_SCOUTS
from .basins import Survey, settle
from .search import fits_of, search
from .starts import launch, note_reach

Tensor = torch.Tensor

_FIRST_ROUNDS, _SECOND_ROUNDS, _LAST_ROUNDS = 40, 20, 10
_FEWEST = 64  # scouts


def survey(run: Run, init: Tensor | None, effort: float | None) -> Survey:
    run.begin("scouting")
    note_reach(run, init)
    count = _scouts(run, effort, 2048)
    found = settle(run, explore(run, launch(run, count, init), _FIRST_ROUNDS), count, 8)
    check_precision(run, found.scouts.x[found.basin == found.log_mass_bounds.argmax()])

    fits = run.tally.best_reference = fits_of(run, found, [])
    wave, run.tally.smallest_peak = search(run, found, effort)
    many = _scouts(run, effort, max(1024, min(8192, 32768 // run.dim)))
    if (between := _between_modes(run, found, many)) is not None:
        wave += between
    if not len(wave := wave[wave.value.isfinite()]):
        return found
    wave = explore(run, wave, _SECOND_ROUNDS)
    usual = (found.scouts.value - fits.log_prob(found.scouts.x)).quantile(0.99)
    new = (wave.value - fits.log_prob(wave.x) > usual + UNEXPLAINED / 2) & _level(
        wave, found.scouts, run.dim
    )
    return settle(run, found.scouts + wave[new], count, 4) if new.any() else found


def survey_again(run: Run, origins: Tensor, y: Tensor) -> Survey:
    """On a target that a transport has made nearly N(origin, I) at each mode. Scouts stand at y.

    They can move freely here, and keep any mode that the transport dropped.
    """
    each = max(16, few_enough(run, 1024) // (2 * len(origins)))
    count, unit = each * len(origins), run.zeros(run.dim) + 1
    y = y[torch.linspace(0, len(y) - 1, min(count, len(y)), device=run.device).long()]
    drawn = origins.repeat_interleave(each, 0) + run.random.normal(count, run.dim)
    y = torch.cat([drawn, y.nan_to_num(0).clamp(-1e3, 1e3)])
    scouts, parts = at(run, y, run.zeros(len(y), 1) + 2), [Gaussian(o, unit) for o in origins]

    def log_weights(scouts: Scouts) -> tuple[Tensor, Tensor]:
        log_density, basin = torch.stack([part.log_prob(scouts.x) for part in parts]).max(0)
        return scouts.value - log_density, basin

    usual = log_weights(scouts)[0][:count].view(-1, each).quantile(0.9, 1, interpolation="lower")
    scouts = explore(run, scouts[scouts.value.isfinite()], _LAST_ROUNDS)
    scouts = scouts[_level(scouts, scouts[: count // 2], run.dim)]
    excess, basin = log_weights(scouts)
    if (excess - usual[basin] > UNEXPLAINED).double().mean() <= UNPLACED_SCOUTS:
        kept, basin = basin.unique(return_inverse=True)
        basin, order = basin.sort(stable=True)
        return Survey(scouts[order], basin, [parts[k] for k in kept], usual[kept], False, False)
    found = settle(run, scouts, 2 * count, 4)
    for part in parts:  # where the two agree, the transport's fit is the better
        gaps = torch.stack([(other.mean - part.mean).square().mean() for other in found.parts])
        if gaps.min() < SAME_MODE:
            found.parts[int(gaps.argmin())] = part
    return found


def _scouts(run: Run, effort: float | None, most: int) -> int:
    """A dense metric needs a few for each dimension."""
    fewest = max(3 * run.dim, min(_FEWEST, 8 * run.dim + 8)) if run.dim <= ALWAYS_DENSE else _FEWEST
    return few_enough(run, population(run, effort, 80 * LEAPFROGS, fewest, most))


def _level(scouts: Scouts, settled: Scouts, dim: int) -> Tensor:
    """Which scouts are high enough to stand for mass."""
    return scouts.log_mass > settled.log_mass.median() - typical_drop(dim) / 2


def _between_modes(run: Run, found: Survey, count: int) -> Scouts | None:
    """Where there are several modes, more may lie at the same scale, which the first wave only sampled."""
    scouts, fractions = found.scouts, found.mass_fractions(tolerance=5)
    centre, width = fractions @ scouts.x, (fractions @ scouts.width.log()).exp()
    spread = (fractions @ ((scouts.x - centre) / width).square()).sqrt()
    if len(found.parts) == 1 or spread.max() < MODES_APART:
        return None
    scale = width * spread.clamp(min=float(spread.square().mean().sqrt()))
    x = centre + scale * 0.7 * 8 ** run.random.uniform(count, 1) * run.random.normal(count, run.dim)
    return at(run, x, (scale.min() / 4).expand(count, 1))
