"""Adaptive importance sampling from start to end. It is its own pilot."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._diagnostics.cross_checks import CrossChecks
from .._diagnostics.verdict import CALLS_TO_JUDGE
from .._limits import OutOfCalls, check_time
from .._references.interface import Reference
from .._runtime.run import Run
from .._settings import ImportanceSampling
from .._smc.draws import Draws
from .._thresholds import FEWEST_EFFECTIVE, MOST_BY_VALUES_ALONE
from .._weights import ess
from .adaptive import adapt
from .cross_checks import from_archive, with_chains
from .pace import paced
from .state import fresh_samples, pool_with_chains, samples_of


@dataclass(frozen=True)
class AdaptiveRun:
    settings: ImportanceSampling  # with the last proposal as the reference
    draws: Draws
    cross_checks: CrossChecks
    batch: Callable[[Run], Draws]  # as many draws again, from the same proposal
    refit: bool  # whether the earlier proposal was of use


def sample_adaptively(
    run: Run, settings: ImportanceSampling, N: int, earlier: Reference | None, pool: bool
) -> AdaptiveRun:
    """It starts from an `earlier` result's proposal, if that covers the target.

    With `pool`, the estimate takes in the states of any chains that had to run.
    """
    if run.density.costly and run.dim > MOST_BY_VALUES_ALONE and settings.reference is None:
        raise ValueError(
            f"from_numpy takes up to {MOST_BY_VALUES_ALONE} parameters, not {run.dim}, since its calls "
            "grow as their square. Write the likelihood in PyTorch or JAX, which gives gradients."
        )
    for_checks = 0 if run.density.costly else min(CALLS_TO_JUDGE, run.meter.limit / 4)
    with run.meter.holding_back(for_checks), paced(run) as pace:
        state = adapt(run, settings, N, earlier, pool, pace)
    if not len(state.x):
        check_time()
        raise OutOfCalls
    draws = samples_of(run, state, N)
    arrived = state.beta == 1 or float(ess(draws.log_weights)) > 10 * FEWEST_EFFECTIVE
    # A user who gives the reference vouches for where the mass is.
    searched = state.searched or settings.reference is not None
    checks = from_archive(state, finished=arrived and searched)
    if state.walk and state.frozen:
        checks = with_chains(checks, state.walk, draws, pool)
        if pool:
            draws = pool_with_chains(run, state, draws)
    run.report(draws.x, draws.log_weights, None, temperature=1.0)
    settings = replace(settings, reference=state.proposal, M=math.ceil(len(state.x) / N))
    return AdaptiveRun(
        settings, draws, checks, functools.partial(fresh_samples, state, N), state.refit
    )
