"""The pilot from start to end. For each piece it returns a reference and frozen moves."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch

from ..._messages import TargetError
from ..._references.interface import Reference
from ..._references.partition import Partition
from ..._references.transported import base_of, through
from ..._thresholds import LEAST_JUDGED_SHARE
from ..chains.explorers import Chains, explore
from ..findings import PilotRun
from ..fits.covering import covering
from ..fits.envelopes import quick_log_shares
from .annealing import Annealing, ChainDraws
from .calibration import Anneal
from .candidates import anneal_from, choose_annealing
from .drawing import draw
from .exploration import find_modes
from .ledger import Ledger
from .maps import FitMap, Map, map_that_repays
from .modes import Modes
from .pieces import Piece
from .search import mass_at_highest
from .sharing import partition_among

Tensor = torch.Tensor

_PEAKS = 16
_LIGHT_EFFORT = 1 / 32


@dataclass(frozen=True)
class Solved:
    """What the pilot made of one piece."""

    annealing: Annealing  # all that a method sees
    draws: ChainDraws
    visits: list[int]  # for each component of the reference, the chains that reached it
    effort: float  # that the piece gets
    share: float = 1.0  # of Z


@dataclass(frozen=True)
class PilotReport:
    pieces: list[Solved]
    partition: Partition
    log_z: float  # by the trials
    error: float
    smallest_peak: float  # that the search would have found
    rare_share: float  # of Z, in modes that few chains reached
    log_left_out: float  # an upper bound on the mass of the basins that are in no piece
    peak: Tensor  # the highest point seen
    least_log_z: float  # from the mass around that point, or in any mode that was met


def explore_and_fit(
    run: PilotRun,
    init: Tensor | None,
    given: Reference | None,
    pool: bool,
    anneal: Anneal = "if it pays",
) -> PilotReport:
    """Runs the pilot. With `pool`, the run may join both directions of annealing."""
    fit_map = (
        _map_of(given) if given else functools.partial(map_that_repays, run, anneal != "never")
    )
    may_fold = given is None and run.findings.may_fold
    ledger, smallest_peak = find_modes(run, init, fit_map, may_fold)

    several = len(ledger.pieces) > 1 or ledger.symmetry is not None
    partition = partition_among(run, ledger.pieces)
    ledger.audit(partition)
    partition = replace(partition, symmetry=ledger.symmetry)
    if several:
        # Beside a given reference, the trials only weigh the pieces.
        pieces = _solve_each(run, ledger, partition, pool, "never" if given else anneal)
    else:
        pieces = [
            _solve(run, ledger.pieces[0], ledger.visits.of(ledger.pieces)[0], given, pool, anneal)
        ]
    log_masses = run.zeros(0).new_tensor([piece.annealing.log_z for piece in pieces])
    shares = log_masses.nan_to_num(-1e300).softmax(0).tolist()
    pieces = [replace(piece, share=share) for piece, share in zip(pieces, shares, strict=True)]
    error = math.hypot(*(piece.share * piece.annealing.error for piece in pieces))
    if several and given:
        draws = ChainDraws.joined([each.draws for each in pieces], [each.share for each in pieces])
        annealing = anneal_from(run, given, draws, anneal)
        pieces = [Solved(annealing, draws, [n for each in pieces for n in each.visits], run.effort)]
    run.findings.fallback = max(pieces, key=lambda each: each.share).annealing.reference
    return PilotReport(
        pieces=pieces,
        partition=partition,
        log_z=float(log_masses.logsumexp(0)) + math.log(partition.copies),
        error=error,
        smallest_peak=smallest_peak,
        rare_share=ledger.visits.rare_share(ledger.pieces),
        log_left_out=ledger.log_left_out,
        least_log_z=max(mass_at_highest(run, ledger.heaviest.plain), ledger.least_log_z),
        peak=run.findings.highest_point,
    )


def _solve_each(
    run: PilotRun, ledger: Ledger, partition: Partition, pool: bool, anneal: Anneal
) -> list[Solved]:
    """Shares the effort among the pieces. One that seems light gets more if its trial says otherwise."""
    log_masses = torch.stack([piece.modes.log_masses.logsumexp(0) for piece in ledger.pieces])
    if not log_masses.max().isfinite():
        raise TargetError(
            "The density is finite at some points, but at none around them, so its support seems to have "
            "no volume. Sample free coordinates instead, such as a symmetric matrix's Cholesky factor."
        )
    shares = log_masses.softmax(0).tolist()
    even = 1 / sum(share > LEAST_JUDGED_SHARE for share in shares)
    lightest = ledger.least_log_z + math.log(LEAST_JUDGED_SHARE)
    log_shares = quick_log_shares(run, partition, [piece.draws()[0] for piece in ledger.pieces])
    solved = []
    for k, (piece, visits) in enumerate(
        zip(ledger.pieces, ledger.visits.of(ledger.pieces), strict=True)
    ):
        own = run.sharing(log_shares[k])
        if light := shares[k] <= LEAST_JUDGED_SHARE:
            cheaply = own.with_effort(run.effort * _LIGHT_EFFORT)
            found = _solve(cheaply, piece, visits, None, pool, "never")
        if not (light and found.annealing.log_z < lightest):
            in_full = own.with_effort(run.effort * max(shares[k], even))
            found = _solve(in_full, piece, visits, None, pool, anneal)
        solved.append(found)
    return solved


def _solve(
    run: PilotRun,
    piece: Piece,
    visits: Tensor,
    given: Reference | None,
    pool: bool,
    anneal: Anneal,
) -> Solved:
    """Draws from a piece by MCMC, and chooses its reference and its annealing path."""
    modes = piece.modes
    inner = run.through(piece.transport)
    draws, moves = draw(inner, modes, mapped=piece.transport is not None)
    base = _broad_start(inner, modes, draws) if modes.too_many_modes else modes.gaussians
    draws = replace(draws, x=piece.to_target(draws.x.flatten(0, 2)).view(draws.x.shape))
    reference = through(piece.transport, base)
    own = Annealing(reference, moves, draws.masses, pool, too_many_modes=modes.too_many_modes)
    own = replace(own, fluid=modes.too_many_modes and draws.r_hat is not None)
    marginal = None if piece.transport else piece.map
    annealing = choose_annealing(run, own, draws, given, marginal, anneal)
    ensemble = draws.ensemble and replace(
        draws.ensemble, masses=annealing.masses, transport=piece.transport
    )
    draws = replace(draws, masses=annealing.masses, ensemble=ensemble)
    components = len(base_of(piece.fit).means)
    counts = visits.tolist() if components == len(visits) else [int(visits.max())] * components
    return Solved(annealing, draws, counts, run.effort)


def _map_of(given: Reference) -> FitMap:
    """Chains need a hierarchy's map as much as the run does, so they use that of a given reference."""
    transport = given.transport
    if transport is None or not transport.scale_coordinates():
        return lambda *_: None
    found = Map(transport, base_of(given).means, transport.scale_coordinates())
    return lambda _, others_known: None if others_known else found


def _broad_start(run: PilotRun, modes: Modes, draws: ChainDraws) -> Reference:
    """One Gaussian over too many modes to list, and one on each that stands far above the rest.

    Draws that have mixed may start reverse paths, so the fit is then to those of the warm-up. A fit to the
    same draws would find them too likely, and log Z would come out low.
    """
    x = (draws.x if draws.r_hat is None else modes.x).flatten(0, 2)
    log_mass = modes.set_aside.log_mass[:_PEAKS]
    start = covering(x, x.new_ones(len(x)))
    level = modes.chains.log_mass.quantile(0.75) + 3 + 2 * math.sqrt(run.dim)
    peaks = modes.set_aside[:_PEAKS][log_mass > level]
    return start.joined(peaks.centre, 2 * peaks.width, 0.25) if len(peaks) else start


def highest_value(run: PilotRun) -> float:
    """A bound on the log density, by cooling chains onto its peaks."""
    ledger, _ = find_modes(run, None, lambda *_: None)
    chains = Chains.together([piece.modes.chains for piece in ledger.pieces])
    for beta in (4, 32, 256, 1024):
        chains = explore(run, chains, 8, beta=beta)
    return float(run.findings.highest_value) + 0.05 + run.dim / 512
