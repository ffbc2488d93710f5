"""After warm-up: frozen moves, and the draws that reverse annealing and R-hat rest on."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._diagnostics.mixing import drift, split_r_hat
from ..._kernels.inner import Moves
from ..._references.interface import Reference, lift
from ..._runtime.budget import few_enough
from ..._smc.steps import jittered
from ..._thresholds import GOOD_R_HAT, LARGEST_R_HAT, NEARLY_GAUSSIAN
from ..chains.ensemble import best_acceptance, run_chains
from ..chains.trajectories import TURN, moves_of_length
from ..findings import PilotRun
from ..fits.fisher import widest_spread
from .annealing import ChainDraws, Ensemble
from .long_runs import run_until_mixed
from .modes import Modes
from .warmup import tune_moves, window_size

_DRAWS = 4096
_FINEST = 16  # times shorter than the tuned step
_COST_OF_ANOTHER_ATTEMPT = 3  # times the gradients so far
_LONGEST_RUN = 1 << 14  # moves in one launch


def draw(run: PilotRun, modes: Modes, mapped: bool) -> tuple[ChainDraws, Moves]:
    """Runs the chains with frozen moves, until they mix or have spent the gradient budget.

    They are `mapped` if they run in the coordinates of a transport.
    """
    moves, z = tune_moves(run, modes)
    chains = len(modes.chains)
    if not run.density.gradient_free:
        moves = moves_of_length(min(float(moves.step), modes.step), modes.length)
    # These two count the leapfrog steps of one chain.
    left = modes.budget(run) / chains
    # Chains can look mixed long before they have found a rare, steep region. So they get about a
    # fifth of the work that annealing will take, which grows with the Fisher divergence.
    wanted = _shortfall(modes.r_hat) * window_size(modes.windows - 1)
    # This much costs a light target next to nothing.
    spare = 0.03 * left if modes.fisher_divergence > 1 else 0
    wanted = max(wanted, 600 * modes.fisher_divergence / chains, spare / moves.leapfrogs)
    wanted = min(left / 2, max(32, 0 if modes.too_many_modes else wanted) * moves.leapfrogs)
    used = moves
    # Under a good Gaussian the draws only serve the checks. Otherwise the estimate takes them in.
    share = 1 / 32 if modes.fisher_divergence < NEARLY_GAUSSIAN else 1 / 8
    kept = min(few_enough(run, _DRAWS, 16) / chains, share * left / moves.leapfrogs)
    kept = 2 * math.ceil(max(16, kept) / 2)
    while True:
        thin = max(1, round(min(min(wanted, left) / used.leapfrogs, _LONGEST_RUN) / kept))
        trace = run_chains(run, modes.gaussians, z, used, kept, thin)
        r_hat = split_r_hat(trace, modes.masses)
        z = trace.z[:, :, -1]
        spent = kept * thin
        left = left - spent * used.leapfrogs
        wanted = spent * used.leapfrogs
        if (
            modes.too_many_modes
            or r_hat < GOOD_R_HAT
            or left < 1.5 * wanted
            or spent > _LONGEST_RUN / 2
        ):
            break
        wanted *= min(6, 1.5 * _shortfall(r_hat))
        if trace.held.any():
            used = jittered(used.step / 2, min(2 * used.leapfrogs, 4 * moves.leapfrogs))
    # A second attempt may find a better map, or fewer pieces. So the first goes on only for a target in
    # one piece with no map, and for as long as that is cheaper than a second attempt.
    last_chance = modes.too_many_modes or run.effort > 1
    whole_and_plain = run.log_share is None and not mapped
    allowed = math.inf if last_chance else _COST_OF_ANOTHER_ATTEMPT * run.counts.calls
    persists = modes.too_many_modes or (r_hat > LARGEST_R_HAT and (last_chance or whole_and_plain))
    mixed = run_until_mixed(run, modes, trace, used, spent, allowed) if persists else None
    if mixed:
        trace, thin = mixed
        r_hat = split_r_hat(trace, modes.masses)
        z = trace.z[:, :, -1]
        kept = trace.z.shape[2]
    x = modes.gaussians.coloured(trace.z.flatten(1, 2).double()).view(trace.z.shape)
    run.values(x.flatten(0, 2)[trace.value.flatten().argmax(0, True)])  # so that it is noted
    if modes.too_many_modes and not mixed:
        return ChainDraws(x, modes.masses, None, drift(trace)), moves
    shares = modes.gaussians.log_terms(x[:, :, ::8].flatten(0, 2)).softmax(1)
    apart = shares.unflatten(0, (len(modes), -1)).mean(1).diagonal().min() > 0.99
    ensemble = Ensemble(
        modes.gaussians, z, float(used.step), used.leapfrogs, kept, thin, modes.masses
    )
    drifted = drift(trace) if modes.too_many_modes else None
    return ChainDraws(x, modes.masses, r_hat, drifted, bool(apart), ensemble), moves


def draw_more(run: PilotRun, ensemble: Ensemble, gradients: float) -> ChainDraws:
    """As many draws again, in the target's coordinates, for about so many gradients or more.

    The mass in necks too narrow for the step is a bias that no number of draws would lessen. So what
    can be spared goes to shorter steps first.
    """
    usual = ensemble.z[..., 0].numel() * ensemble.kept * ensemble.thin * ensemble.leapfrogs
    finer = int(min(_FINEST, max(_FINEST / 2, gradients / usual)))
    thin = ensemble.thin * max(1, int(gradients / usual / finer))
    moves = jittered(ensemble.step / finer, ensemble.leapfrogs * finer)
    inner = run.through(ensemble.transport)
    trace = run_chains(inner, ensemble.metrics, ensemble.z, moves, ensemble.kept, thin)
    x = ensemble.metrics.coloured(trace.z.flatten(1, 2).double()).flatten(0, 1)
    if ensemble.transport is not None:
        x = ensemble.transport.forward(x)[0]
    further = replace(ensemble, z=trace.z[:, :, -1])
    return ChainDraws(x.view(trace.z.shape), ensemble.masses, None, None, ensemble=further)


def _shortfall(r_hat: float) -> float:
    """How many times longer a run should be. R-hat^2 - 1 falls as one over its length."""
    return (min(r_hat, 3) ** 2 - 1) / (GOOD_R_HAT**2 - 1)


def moves_under(run: PilotRun, reference: Reference, draws: ChainDraws) -> Moves:
    """Tunes moves for a reference that is not the chains' own metric."""
    label, z = lift(run, reference, draws.spread(128)[0])
    gradient_free = run.density.gradient_free
    proposal = reference.inner_proposal(label)
    moves = jittered(0.5, 1 if gradient_free else 3)
    outcome = run.kernels.hmc(proposal, z, moves, 16, acceptance=best_acceptance(run))
    step = float(outcome.pick_step.quantile(0.4))
    widest = widest_spread((z - z.median(0).values).nan_to_num(0).clamp(-5, 5)[None])
    return moves_of_length(step, 0 if gradient_free else min(TURN * max(1, widest), 20 * step))
