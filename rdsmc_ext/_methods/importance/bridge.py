"""Bridge sampling (Meng and Wong 1996) between the frozen proposal's draws and the chains' draws."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._references.interface import lift
from ..._references.transported import base_of
from ..._references.trials import bennett
from ..._runtime.run import Run
from ..._weights import on_host
from ..interface import Draws
from .state import Adaptation, picked

Tensor = torch.Tensor


def bridged(run: Run, state: Adaptation, forward: Draws) -> Draws:
    """As many draws as the `forward` ones but from both sets.

    Each shape of the mixture is solved by itself, so chains need not cross between modes.
    """
    walk, base, count = state.walk, base_of(state.proposal), len(forward.x)
    assert walk is not None
    x, values = (
        torch.cat([state.x, walk.x.flatten(0, 1)]),
        torch.cat([state.values, walk.values.flatten()]),
    )
    # A draw that overflowed has no weight, and is counted in any shape.
    shape = base.shape_of(lift(run, state.proposal, x.nan_to_num(0, 0, 0))[0])
    back = walk.log_weights
    chain = torch.arange(len(back), device=run.device).repeat_interleave(back.shape[1])
    ahead, behind, shapes, chains = on_host(state.log_weights, back.flatten(), shape, chain)
    joined = bennett(ahead, behind, shapes, chains, len(base.means))
    log_shares = base.log_weights.logsumexp(1)
    log_weights = x.new_tensor(joined.log_weights) + log_shares[shape] + math.log(len(x))
    picks, log_weights = picked(run, log_weights, count)
    # Draws of one chain count as one family, so that Monte Carlo errors allow for their correlation.
    family = torch.cat([torch.arange(len(state.x), device=run.device) + len(back), chain])[picks]
    draws = replace(
        forward,
        x=x[picks],
        log_weights=log_weights,
        ancestors=family.unique(return_inverse=True)[1],
    )
    # The chains keep no blobs, so a likelihood that has some is called again for the samples.
    draws = replace(draws, values=None if state.blobs else values[picks], blobs={})
    # Chains can lose light modes. What the archive has found beyond their estimate counts as error.
    # In this order, `max` keeps a NaN, which then fails the check of the error.
    lost = max(float(state.archive.cut_log_weights(1.0).logsumexp(0)) - draws.log_z, 0.0)
    return replace(draws, known_error=math.hypot(joined.total(log_shares.cpu().numpy())[2], lost))
