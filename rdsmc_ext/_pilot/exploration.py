"""Scouting from start to end: a first wave, then a second aimed at what the first may have missed."""

from __future__ import annotations

import math

import torch

from .._backends.problem import Problem
from .._mcmc.scouts import LEAPFROGS, Scouts, at, explore, typical_drop
from .._references.interface import Reference, allocate
from .._references.mixture.gaussians import mixture_of
from .._runtime.budget import population
from .._runtime.precision import check_precision
from .._runtime.run import Run
from .._thresholds import MODES_APART
from .basins import Survey, settle
from .starts import launch

Tensor = torch.Tensor

_FIRST_ROUNDS, _SECOND_ROUNDS = 40, 20


def survey(run: Run, init: Tensor | None, effort: float | None) -> Survey:
    run.begin("scouting")
    count = population(run, effort, 80 * LEAPFROGS, max(256, min(3 * run.dim, 2048)), 2048)
    found = settle(run, explore(run, launch(run, count, init), _FIRST_ROUNDS), count, 8)
    check_precision(run, found.scouts.x[found.basin == found.log_mass_bounds.argmax()])

    radii = found.scouts.x.new_tensor([1.0, 1 + 2 / math.sqrt(run.dim)])
    weights = (found.log_mass_bounds - found.log_mass_bounds.max()).clamp(min=-5).exp()
    fits = mixture_of(found.parts, weights[:, None].expand(-1, 2), radii)
    wave = _least_explained(
        run, found, fits, population(run, effort, 8, 4096, (1 << 23) // (run.dim + 4))
    )
    many = population(run, effort, 80 * LEAPFROGS, 256, max(1024, min(8192, 32768 // run.dim)))
    if (between := _between_modes(run, found, many)) is not None:
        wave += between
    if not len(wave := wave[wave.value.isfinite()]):
        return found
    wave = explore(run, wave, _SECOND_ROUNDS)
    usual = (found.scouts.value - fits.log_prob(found.scouts.x)).quantile(0.99)
    new = (wave.value - fits.log_prob(wave.x) > usual + 2) & (
        wave.log_mass > found.scouts.log_mass.median() - typical_drop(run.dim) / 2
    )
    return settle(run, found.scouts + wave[new], count, 4) if new.any() else found


def _least_explained(run: Run, found: Survey, fits: Reference, count: int) -> Scouts:
    """The draws at which the target most exceeds the fits: a narrow mode may stand on a broad one."""
    label = allocate(run, fits, 2048)
    outcome = run.anneal(fits.pose(Problem(2048, chains=count // 2048, moves=0), label))
    rows = outcome.pick_log_h.topk(64).indices
    reach = found.scouts.width.median(0).values.min() / 4
    return at(run, fits.place(label[rows], outcome.pick[rows]), reach.expand(len(rows), 1))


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
