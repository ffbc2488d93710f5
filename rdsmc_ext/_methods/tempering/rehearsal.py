"""A small adaptive run, which measures the path from a reference to the target."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._backends.problem import Problem
from ..._pilot.basins import Survey
from ..._references.interface import Reference, reference_cap
from ..._references.mixture.covering import covering, widened
from ..._references.mixture.fitting import with_tails
from ..._references.mixture.gaussians import fit
from ..._references.transported import Transported
from ..._runtime.run import Run
from ..._settings import AIS, TemperedSMC
from ..._weights import normalised
from ..interface import Draws
from .stages import Population, draws_of, finished, next_beta, stage, start

Tensor = torch.Tensor

STAGE_ESS = 0.95
# Their share of a rehearsed start, so that it also covers modes that the rehearsal lost.
_SCOUTS_KEEP = 0.125
_POINTS_A_DIMENSION = 64


@dataclass(frozen=True)
class Rehearsal:
    draws: Draws
    betas: list[float]  # from 0
    barriers: list[float]  # the length of the path so far, as in Syed et al. (2024)
    moves: list[Problem]  # at each temperature after 0
    settings: TemperedSMC
    last: Population
    doubt: float = 0.0  # the error that rehearsals like it have shown, if that is larger

    @property
    def estimate(self) -> tuple[float, float]:
        return self.draws.log_z, self.draws.error

    @property
    def stages_needed(self) -> float:
        """For a variance of 1 / N in log Z. It falls as one over their number, however moves mix."""
        return len(self.moves) * len(self.draws.x) * max(self.draws.error, self.doubt) ** 2

    def schedule(self, stages: int) -> list[float]:
        """Temperatures that are evenly far apart in that length."""
        marks = np.linspace(0, self.barriers[-1], stages + 1)[1:-1]
        shifted = np.log(np.array(self.betas) + self.betas[1])  # they often rise geometrically
        return [*(np.exp(np.interp(marks, self.barriers, shifted)) - self.betas[1]).tolist(), 1.0]


def with_moves(run: Run, settings: TemperedSMC | AIS, crowded: bool) -> TemperedSMC | AIS:
    """In a crowd, particles get more moves, to cross between modes while they still can."""
    near = isinstance(settings.reference, Transported) and not crowded
    settings = settings._with_kernel(
        "mala" if run.density.gradient_free else "hmc", 3 if near else 5
    )
    moves = (1 if near else 2) * (1 if settings.kernel == "hmc" else 5) * (2 if crowded else 1)
    step = max(0.3, run.dim**-0.25)
    step = step**2 / 2 if settings.kernel == "mala" else step
    return settings._filled(moves=moves, step_size=step, adapt=True, max_stages=2000)


def rehearse(run: Run, given: TemperedSMC | AIS) -> Rehearsal:
    """With the moves and the reference of these settings."""
    kept = {name: value for name, value in given._given().items() if hasattr(AIS, name)}
    settings = replace(TemperedSMC(**kept), stage_ess=STAGE_ESS, max_stages=400, ess_threshold=0.8)
    cap = reference_cap(run, settings.reference, settings.effort)
    state = start(run, settings, int(min(1024, max(128, cap / 8000))))
    betas, barriers, moves = [0.0], [0.0], []
    while not finished(state):
        betas.append(next_beta(settings, state))
        barriers.append(barriers[-1] + _distance(state, betas[-1]))
        state, problem = stage(run, settings, state, betas[-1])
        moves.append(problem)
        run.progress.show(len(moves))
    return Rehearsal(draws_of(settings, state), betas, barriers, moves, settings, state)


def _distance(state: Population, beta: float) -> float:
    """The spread of the incremental log weights, among particles inside the support."""
    inside = state.log_h > -1e20
    before = state.log_weights[inside].log_softmax(0)
    rise = (beta - state.beta) * state.log_h[inside]
    divergence = float((before + 2 * rise).logsumexp(0) - 2 * (before + rise).logsumexp(0))
    return math.sqrt(divergence) if divergence > 1e-12 else 1e-6


def broad_start(found: Survey, draws: Draws | None = None) -> Reference:
    """One Gaussian over every basin that may matter, or over these draws and a few scouts."""
    masses = found.mass_fractions(tolerance=3)
    x, weights = found.scouts.x, masses
    if draws is not None:
        x = torch.cat([x, draws.x if found.transport is None else found.transport.inverse(draws.x)])
        kept = _SCOUTS_KEEP * found.mass_fractions()
        weights = torch.cat([kept, (1 - _SCOUTS_KEEP) * normalised(draws.log_weights)])
    base = covering(found.scouts, masses, x.nan_to_num(0, 0, 0), weights / weights.sum())
    return base if found.transport is None else Transported(found.transport, base)


def lengthened(run: Run, rehearsal: Rehearsal) -> tuple[Tensor, Tensor]:
    """Points and weights enough for a covariance, from particles that move on at the target."""
    settings, state, draws = rehearsal.settings, rehearsal.last, [rehearsal.draws]
    while len(draws) * len(state.z) < _POINTS_A_DIMENSION * run.dim:
        state = stage(run, settings, state, 1.0)[0]
        draws.append(draws_of(settings, state))
    log_weights = torch.cat([each.log_weights for each in draws])
    return torch.cat([each.x for each in draws]), normalised(log_weights).nan_to_num(0)


def matched_start(found: Survey, draws: list[tuple[Tensor, Tensor]]) -> Reference:
    """One Gaussian over all of them, since each rehearsal may miss another part of the mass."""
    x, weights = (torch.cat(parts) for parts in zip(*draws, strict=True))
    x = (x if found.transport is None else found.transport.inverse(x)).nan_to_num(0, 0, 0)
    part = fit(x, None, weights + 1e-300, True, found.scouts.width.median(0).values)
    base = with_tails([widened(part)], weights.new_ones(1))
    return base if found.transport is None else Transported(found.transport, base)


def from_afar(run: Run, found: Survey, effort: float | None) -> Draws:
    """A rehearsal that owes nothing to the fitted mixture."""
    settings = TemperedSMC(reference=broad_start(found), effort=effort)
    return rehearse(run, with_moves(run, settings, False)).draws
