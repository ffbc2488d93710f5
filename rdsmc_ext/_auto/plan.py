"""From a pilot to a plan, which fixes every choice before the run so that Z is unbiased."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch

from .._diagnostics.cross_checks import CrossChecks, PieceChecks
from .._runtime.run import Run
from .._settings import AIS, RDSMC, ImportanceSampling, Method, TemperedSMC
from .._smc.draws import Draws
from .._smc.samplers import draw_samples
from .._smc.tempering import Schedule
from .._storage.trees import storable
from .cross_checks import of_the_search, with_another_estimate, with_reverse_paths
from .findings import PilotRun
from .piecewise import PiecePlan, draw_pieces, particles_for
from .pilot.calibration import Anneal
from .pilot.pilot import PilotReport, explore_and_fit, highest_value
from .request import Request
from .tuning.importance import tune_importance
from .tuning.interface import Tuner
from .tuning.rdsmc import tune_rdsmc
from .tuning.tempering import tune_tempering

Tensor = torch.Tensor

# From whether the modes are too many to list, to the method that is to run.
ChooseMethod = Callable[[bool], Method]

TUNERS: dict[type, Tuner] = {
    RDSMC: tune_rdsmc,
    TemperedSMC: tune_tempering,
    AIS: tune_tempering,
    ImportanceSampling: tune_importance,
}


@storable("Plan")
@dataclass(frozen=True)
class Plan:
    method: Method  # with every choice filled in
    cross_checks: CrossChecks
    schedule: Schedule | None = None
    peak: Tensor | None = None  # the highest point seen, where a later attempt may start
    attempt: str = ""  # the name of the one that made it
    discarded: list[str] = field(default_factory=list)  # why those before it were given up
    pieces: list[PiecePlan] | None = (
        None  # if there are several. `method` then only names their kind
    )

    def draw(self, N: int, run: Run) -> Draws:
        """One run. Only pieces pool their reverse paths here, since they are joined afterwards."""
        if self.pieces:
            return draw_pieces(run, self.pieces, self.cross_checks, N)
        return draw_samples(run, self.method, self.schedule, N)


def make_plan(
    run: PilotRun,
    request: Request,
    choose: ChooseMethod,
    *,
    anneal: Anneal = "if it pays",
) -> Plan:
    """Runs the pilot, tunes the chosen method, and measures what the verdict will need."""
    settings = request.settings
    without_moves = isinstance(settings, RDSMC) and settings.estimator in ("is", "rejection")
    if without_moves or isinstance(settings, ImportanceSampling):
        anneal = "never"
    given = None if settings is None else settings.reference
    pilot = explore_and_fit(run, request.init, given, request.may_pool, anneal)
    too_many_modes = pilot.pieces[0].annealing.too_many_modes
    method = choose(too_many_modes)
    run.begin("tuning")
    checks = of_the_search(run, pilot)
    if len(pilot.pieces) > 1 or pilot.partition.symmetry:
        return _plan_pieces(run, pilot, method, checks, request.N)
    (piece,) = pilot.pieces
    tuned = TUNERS[type(method)](run, method, piece.annealing, request.N)
    if too_many_modes:
        checks = with_another_estimate(run, pilot, checks)
    else:
        checks = with_reverse_paths(run, piece, tuned, request.N, checks)
    return Plan(tuned.settings, checks, tuned.schedule, pilot.peak)


def _plan_pieces(
    run: PilotRun, pilot: PilotReport, method: Method, checks: CrossChecks, N: int
) -> Plan:
    # A particle that strayed into another piece would take over a resampling, so by default a
    # piece takes one diffusion step, which has none.
    settings = method._filled(T=1) if isinstance(method, RDSMC) else method
    sizes = particles_for([piece.share for piece in pilot.pieces], N)
    plans = []
    own_checks = []
    for k, (piece, size) in enumerate(zip(pilot.pieces, sizes, strict=True)):
        log_share = functools.partial(pilot.partition.log_share, run.density.coordinates, k)
        own_run = run.with_effort(piece.effort).sharing(log_share)
        tuned = TUNERS[type(method)](own_run, settings, piece.annealing, size)
        plans.append(PiecePlan(tuned.settings, tuned.schedule, size))
        reverse = with_reverse_paths(own_run, piece, tuned, size, CrossChecks())
        own_checks.append(PieceChecks(piece.share, piece.annealing.log_z, reverse))
    whole = replace(method, reference=pilot.partition)
    return Plan(whole, replace(checks, pieces=own_checks), peak=pilot.peak, pieces=plans)


def with_bound(run: PilotRun, settings: RDSMC) -> RDSMC:
    """Finds the bound that rejection sampling needs, if the user gave none."""
    if settings.estimator == "rejection" and settings.log_bound is None:
        return replace(settings, log_bound=highest_value(run))
    return settings
