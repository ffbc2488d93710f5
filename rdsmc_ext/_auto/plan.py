"""From a pilot to a plan, which fixes every choice before the run so that Z is unbiased."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch

from .._diagnostics.cross_checks import CrossChecks, PieceChecks
from .._runtime.run import Run
from .._settings import AIS, RDSMC, ImportanceSampling, Method, TemperedSMC
from .._smc.bridge import pool_paths
from .._smc.copies import multiplied
from .._smc.draws import Draws
from .._smc.reference_proposal import inner_path
from .._smc.samplers import draw_samples
from .._smc.tempering import Schedule
from .._storage.trees import storable
from .cross_checks import of_the_search, with_another_estimate, with_new_paths, with_reverse_paths
from .findings import PilotRun
from .piecewise import PiecePlan, draw_pieces, particles_for
from .pilot.annealing import Ensembles
from .pilot.calibration import Anneal
from .pilot.pilot import PilotReport, explore_and_fit, highest_value
from .request import Request
from .tuning.importance import tune_importance
from .tuning.interface import Tuner
from .tuning.many_modes import start_among_many_modes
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
    pieces: list[PiecePlan] | None = None  # if there are several. `method` then names their kind
    ensembles: Ensembles = None

    def draw(self, N: int, run: Run) -> Draws:
        """One run, pooled with the reverse paths if there are any to pool."""
        if self.pieces:
            return draw_pieces(run, self.pieces, self.cross_checks, N)
        if (back := self.cross_checks.pooled) is None:
            return draw_samples(run, self.method, self.schedule, N)
        count = len(back.x)
        ahead = draw_samples(run, self.method, self.schedule, count)
        draws = pool_paths(run, self.method.reference, ahead, back, min(N, 2 * count))
        if len(draws.x) == N:
            return draws
        assert isinstance(self.method, RDSMC)  # only the default pools
        moves = inner_path(self.method, self.method.step_size).moves
        return multiplied(run, self.method.reference, moves, draws, N)

    def with_known_values(self, run: Run, draws: Draws) -> Draws:
        """A lone draw's weight is target / reference, so the target need not be called again.

        The verdict would do that to find samples that rounding has carried out of the support. If no
        draw at all fell outside, none lies so near a boundary.
        """
        method = self.method
        lone = isinstance(method, RDSMC) and (method.T, method.M, method.estimator) == (1, 1, "is")
        plain = not (self.pieces or self.cross_checks.pooled or run.density.costly)
        if not (lone and plain and method.reference.transport is None):
            return draws
        values = draws.log_weights + method.reference.log_prob(draws.x)
        return replace(draws, values=values) if values.isfinite().all() else draws

    def draw_again(self, N: int, run: Run, ensembles: Ensembles) -> tuple[Draws, Ensembles]:
        """Another run, for which the chains go on and give new reverse paths."""
        checks = self.cross_checks
        if not (ensembles := ensembles or self.ensembles):
            return self.draw(N, run), None
        if not (self.pieces and checks.pieces and checks.partition):
            checks, further = with_new_paths(PilotRun(run), self.method, ensembles[0], checks)
            return replace(self, cross_checks=checks).draw(N, run), [further]
        pieces = list(checks.pieces)
        ensembles = list(ensembles)
        for k, plan in enumerate(self.pieces):
            log_share = functools.partial(checks.partition.log_share, run.density.coordinates, k)
            own_run = PilotRun(run).sharing(log_share)
            own, ensembles[k] = with_new_paths(own_run, plan.method, ensembles[k], pieces[k].checks)
            pieces[k] = replace(pieces[k], checks=own)
        return replace(self, cross_checks=replace(checks, pieces=pieces)).draw(N, run), ensembles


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
    run.begin("tuning")
    too_many_modes = pilot.pieces[0].annealing.too_many_modes
    several = len(pilot.pieces) > 1 or pilot.partition.symmetry
    if too_many_modes and given is None and not several:
        (piece,) = pilot.pieces
        annealing = start_among_many_modes(run, piece.annealing, piece.draws, request.may_pool)
        pilot = replace(pilot, pieces=[replace(piece, annealing=annealing)])
    method = choose(too_many_modes and not pilot.pieces[0].annealing.pooled)
    run.progress.foresee(run.meter.calls, request.N * _calls_for_a_particle(pilot))
    checks = of_the_search(run, pilot)
    if several:
        return _plan_pieces(run, pilot, method, checks, request.N)
    (piece,) = pilot.pieces
    if isinstance(method, RDSMC) and (request.tolerance or anneal == "always"):
        method = method._filled(T=1)  # which is the cheapest for each batch, and can be pooled
    tuned = TUNERS[type(method)](run, method, piece.annealing, request.N)
    if too_many_modes:
        checks = with_another_estimate(run, pilot, checks)
    if piece.annealing.pooled or not too_many_modes:
        checks = with_reverse_paths(run, piece, tuned, request.N, checks)
    ensembles = [piece.draws.ensemble] if checks.two_way else None
    return Plan(tuned.settings, checks, tuned.schedule, pilot.peak, ensembles=ensembles)


def _calls_for_a_particle(pilot: PilotReport) -> float:
    """Roughly, in the run and in its reverse paths."""
    paths = [(piece.share, piece.annealing) for piece in pilot.pieces]
    return sum(
        share * (p.chains + p.pooled) * p.path.evaluations / p.thinning for share, p in paths
    )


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
    checks = replace(checks, pieces=own_checks)
    ensembles = [piece.draws.ensemble for piece in pilot.pieces] if checks.two_way else None
    return Plan(whole, checks, peak=pilot.peak, pieces=plans, ensembles=ensembles)


def with_bound(run: PilotRun, settings: RDSMC) -> RDSMC:
    """Finds the bound that rejection sampling needs, if the user gave none."""
    if settings.estimator == "rejection" and settings.log_bound is None:
        return replace(settings, log_bound=highest_value(run))
    return settings
