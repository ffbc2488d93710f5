"""Many-chain HMC, in which all the chains of a mode share its metric and the moves."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..._diagnostics.mixing import Trace
from ..._kernels.gaussians import Gaussians
from ..._kernels.inner import InnerProposal, Moves
from ..._runtime.run import Run
from ..findings import PilotRun

Tensor = torch.Tensor


_WHOLE_SHARE = -0.01  # the log of a share that is as good as all
_MOSTLY_PASSED = 0.75  # of the tests on the share
_MOST_TESTS = 8  # between two kept states. Each takes a launch


def best_acceptance(run: Run, blind: bool = False) -> float:
    """Where moves are `blind` to what rejects them, shorter steps gain little, as in a random walk."""
    return 0.3 if run.density.gradient_free or blind else 0.8


def run_chains(
    run: PilotRun,
    metrics: Gaussians,
    z: Tensor,
    moves: Moves,
    kept: int,
    thin: int = 1,
    adapt: bool = False,
    confined: bool = True,
    blind: bool = False,
) -> Trace:
    """Runs chains from whitened points (K, C, d), in one launch. With `adapt`, each tunes its own
    step.

    A `confined` chain samples the target times its own Gaussian's share of the mixture, so it stays
    in its mode. Those densities sum to the target, and annealing from that Gaussian ends in the
    same.
    """
    acceptance = best_acceptance(run, blind) if adapt else 0.0
    trace = _launch(run, metrics, z, moves, kept, thin, acceptance, confined)
    if adapt and run.findings.symmetry and len(z) == 1:
        trace = _folded(run, metrics, trace)
    if run.log_share is None:
        return trace
    log_shares = _log_shares(run, metrics, trace.z)
    if log_shares.min() > _WHOLE_SHARE:
        return trace
    if adapt:
        # A chain that ends in another piece has tuned its step there, perhaps to a neck.
        steps = trace.step.where(log_shares[:, :, -1].exp() > 0.5, float(moves.step))
        return _without_strays(replace(trace, step=steps), log_shares)
    return _within_the_share(run, metrics, z, moves, kept, thin)


def _folded(run: PilotRun, metrics: Gaussians, trace: Trace) -> Trace:
    """Brings back the states that have left a symmetry's first cell, as where labels switch freely.

    That is no exact move, so it serves only while the chains adapt.
    """
    x = metrics.coloured(trace.z.flatten(1, 2).double())[0]
    images = run.in_the_first_cell(x)
    if torch.equal(images, x):
        return trace
    value, gradient = run.kernels.value_and_grad(images)
    z = metrics.whitened(images[None])
    force = metrics.whitened_gradient(gradient[None].double().nan_to_num(0, 0, 0))
    return replace(
        trace,
        value=value.to(trace.value).view_as(trace.value),
        z=z.to(trace.z).reshape(trace.z.shape),
        force=force.to(trace.force).reshape(trace.force.shape),
    )


def _log_shares(run: PilotRun, metrics: Gaussians, z: Tensor) -> Tensor:
    assert run.log_share is not None
    x = metrics.coloured(z.flatten(1, -2).double())
    return run.log_share(x.flatten(0, 1)).view(z.shape[:-1])


def _without_strays(trace: Trace, log_shares: Tensor) -> Trace:
    """Replaces the chains that spent longer in other pieces than most did, by copies of the rest.

    So a few chains cannot lead a piece into another, but all of them together still can.
    """
    away = (1 - log_shares.exp()).mean(2)
    sound = away <= away.median(1, keepdim=True).values + 0.5 / log_shares.shape[2]
    own = torch.arange(away.shape[1], device=away.device)
    donors = (~sound).argsort(dim=1, stable=True).gather(1, own % sound.sum(1, keepdim=True))
    modes = torch.arange(len(away), device=away.device)[:, None]
    return Trace(*(part[modes, own.where(sound, donors)] for part in vars(trace).values()))


def _within_the_share(
    run: PilotRun, metrics: Gaussians, z: Tensor, moves: Moves, kept: int, thin: int
) -> Trace:
    """Samples the density times the piece's share, exactly.

    A run of moves is reversible for the density itself, so it serves as the proposal of one more
    Metropolis test, on the share. Nearly every long run may end in another piece, so runs are halved
    until most pass. Several then lie between two kept states.
    """

    def proposed(state: Trace, count: int) -> tuple[Trace, Tensor]:
        trial = _launch(run, metrics, state.z[:, :, 0], moves, 1, count, 0.0, True)
        return trial, _log_shares(run, metrics, trial.z)

    state = _launch(run, metrics, z, replace(moves, step=0.0, leapfrogs=1), 1, 1, 0.0, True)
    log_share = _log_shares(run, metrics, state.z)
    count = thin
    while count > 1:
        chances = (proposed(state, count)[1] - log_share).nan_to_num(0).clamp(max=0).exp()
        if chances.mean() > _MOSTLY_PASSED:
            break
        count //= 2
    tests = min(thin // count, _MOST_TESTS)
    states = []
    for number in range(1, kept * tests + 1):
        trial, theirs = proposed(state, count)
        accept = run.random.uniform(*theirs.shape).log() + log_share <= theirs
        log_share = theirs.where(accept, log_share)
        state = replace(
            trial,
            value=trial.value.where(accept, state.value),
            z=trial.z.where(accept[..., None], state.z),
            force=trial.force.where(accept[..., None], state.force),
        )
        if number % tests == 0:
            states.append(state)
    return Trace(
        value=torch.cat([state.value for state in states], 2),
        z=torch.cat([state.z for state in states], 2),
        force=torch.cat([state.force for state in states], 2),
        step=state.step,
        acceptance=torch.stack([state.acceptance for state in states]).mean(0),
    )


def _launch(
    run: Run,
    metrics: Gaussians,
    z: Tensor,
    moves: Moves,
    kept: int,
    thin: int,
    acceptance: float,
    confined: bool,
) -> Trace:
    """Each chain adapts its step toward the `acceptance`, unless that is 0."""
    modes, each = z.shape[:2]
    confined = confined and len(z) > 1
    label = torch.arange(modes, device=z.device).repeat_interleave(each)[:, None]
    outcome = run.kernels.hmc(
        InnerProposal(modes * each, mixture=metrics, component=label),
        z.flatten(0, 1),
        replace(moves, short_steps=0.0) if acceptance else moves,
        kept * thin,
        thin=thin,
        acceptance=acceptance,
        target_alone=not confined,
    )
    value, z, force = (part.unflatten(0, (modes, each)) for part in outcome.trace(kept))
    if confined:  # the kernel's log h leaves out the Gaussian
        value = value + metrics.log_constants[..., None] - z.square().sum(3) / 2
        force = force if run.density.gradient_free else force - z
    steps = outcome.pick_step.view(modes, each)
    acceptances = outcome.acceptances.view(modes, each)
    return Trace(value, z, force, steps, acceptances)
