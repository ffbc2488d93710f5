"""Fills in what the user left unset, from the pilot's annealing paths."""

from __future__ import annotations

import functools
import math

from ..._runtime.budget import gradient_budget
from ..._runtime.run import Run
from ..._settings import RDSMC
from ..._smc.bridge import anneal_back
from ..._smc.reference_proposal import NOISE_SPAN, inner_path
from ..._smc.steps import step_size_of
from ..pilot.annealing import Annealing
from .interface import Tuned

_STEPS = 4
_MANY_VALUES = 1 << 21
_EFFECTIVE_CHAINS = 12  # for each particle at each of several steps
_LARGEST_VARIANCE = 3.0  # of one chain's weight. Beyond, the estimates vary too much to steer by
_SPARE = 0.02  # of the gradient budget, for several steps where one would do


def tune_rdsmc(run: Run, settings: RDSMC, annealing: Annealing, count: int) -> Tuned:
    settings = settings._filled(reference=annealing.reference, proposal="reference")
    settings = settings._filled(identity="blend", grid="logsnr", clip=math.inf)
    if settings.schedule == "ve" and settings.grid == "logsnr":
        settings = settings._filled(sigma_max=NOISE_SPAN[1])
    settings = _with_moves(run, settings, annealing)
    path = inner_path(settings, settings.step_size)
    # Each particle of several steps is confined to a part of the target, and longer chains do not
    # even out what those parts weigh. So where the reference fits poorly, one step does best.
    chains = math.ceil(_EFFECTIVE_CHAINS * (1 + min(annealing.variance, 20)))
    work = 4096 * _STEPS * chains * path.evaluations / gradient_budget(run, annealing.reference)
    fits = not annealing.levels and annealing.variance < _LARGEST_VARIANCE
    light = work < _SPARE / min(1, run.effort) and count * run.dim <= _MANY_VALUES
    settings = settings._filled(T=_STEPS if fits and light else 1)
    if settings.T == 1:  # with as much work as the pilot's paths, if those were longer
        chains = math.ceil(annealing.chains * annealing.path.evaluations / path.evaluations)
    if settings.estimator == "rejection":
        settings = settings._filled(log_bound=annealing.largest + 1)
        chains = max(2, min(chains, 8))
    settings = settings._filled(M=min(chains, 256, settings.max_tries or chains))
    settings = settings._completed(ess_threshold=0.7, resample_from=1.0)
    reverse = functools.partial(anneal_back, run, annealing.reference, path)
    return Tuned(settings, None, settings.M or 1, reverse)


def _with_moves(run: Run, settings: RDSMC, annealing: Annealing) -> RDSMC:
    names = ("n", "moves", "kernel", "leapfrogs", "step_size", "adapt")
    asked = any(getattr(settings, name) is not None for name in names)
    settings = settings._filled(estimator="ais" if asked or annealing.levels else "is")
    if not settings._makes_moves:
        return settings
    moves = annealing.moves
    kernel = "mala" if run.density.gradient_free else "hmc"
    settings = settings._with_kernel(kernel, moves.leapfrogs)
    step_size = step_size_of(settings.kernel, float(moves.step))
    return settings._filled(n=annealing.levels or 4, moves=1, step_size=step_size, adapt=False)
