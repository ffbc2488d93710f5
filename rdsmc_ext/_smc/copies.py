"""Parts the copies that resampling makes, by exact MCMC moves on the target."""

from __future__ import annotations

from dataclasses import replace

import torch

from .._kernels.inner import Moves
from .._references.interface import Reference, lift
from .._runtime.run import Run
from .draws import Draws

Tensor = torch.Tensor

_MOVES = 8  # for draws that are multiplied


def parted(run: Run, reference: Reference, x: Tensor, moves: Moves, count: int) -> Tensor:
    """The points after so many moves."""
    label, z = lift(run, reference, x)
    order = label.argsort(stable=True)  # neighbouring lanes then share a component
    outcome = run.kernels.hmc(reference.inner_proposal(label[order]), z[order], moves, count)
    z[order] = outcome.pick.double()
    return reference.from_standard(label, z)


def multiplied(run: Run, reference: Reference, moves: Moves, draws: Draws, N: int) -> Draws:
    """N samples from fewer. Copies stay one family."""
    rows = run.kernels.resample(draws.log_weights, N)
    x = parted(run, reference, draws.x[rows].double(), moves, _MOVES)
    log_weights = run.zeros(N) + draws.log_z
    return replace(
        draws, x=x, log_weights=log_weights, ancestors=draws.ancestors[rows], values=None
    )
