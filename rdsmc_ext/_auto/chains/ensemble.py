"""Many-chain HMC, in which all the chains of a mode share its metric and the moves."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..._diagnostics.mixing import Trace
from ..._kernels.gaussians import Gaussians
from ..._kernels.inner import InnerProposal, Moves
from ..._runtime.run import Run

Tensor = torch.Tensor


def best_acceptance(run: Run) -> float:
    return 0.3 if run.density.gradient_free else 0.8


def run_chains(
    run: Run,
    metrics: Gaussians,
    z: Tensor,
    moves: Moves,
    kept: int,
    thin: int = 1,
    adapt: bool = False,
    confined: bool = True,
) -> Trace:
    """Runs chains from whitened points (K, C, d), in one launch. With `adapt`, each tunes its own
    step.

    A `confined` chain samples the target times its own Gaussian's share of the mixture, so it stays
    in its mode. Those densities sum to the target, and annealing from that Gaussian ends in the
    same.
    """
    modes, each = z.shape[:2]
    confined = confined and len(z) > 1
    label = torch.arange(modes, device=z.device).repeat_interleave(each)[:, None]
    outcome = run.kernels.hmc(
        InnerProposal(modes * each, mixture=metrics, component=label),
        z.flatten(0, 1),
        replace(moves, short_steps=0.0) if adapt else moves,
        kept * thin,
        thin=thin,
        acceptance=best_acceptance(run) if adapt else 0.0,
        target_alone=not confined,
    )
    value, z, force = (part.unflatten(0, (modes, each)) for part in outcome.trace(kept))
    if confined:  # the kernel's log h leaves out the Gaussian
        value = value + metrics.log_constants[..., None] - z.square().sum(3) / 2
        force = force if run.density.gradient_free else force - z
    steps = outcome.pick_step.view(modes, each)
    acceptances = outcome.acceptances.view(modes, each)
    return Trace(value, z, force, steps, acceptances)
