"""Pools a run's forward paths with reverse ones from the chains' draws.

The pooled estimate is consistent but not unbiased. It stays accurate where forward weights alone
have a heavy tail, since no pooled weight exceeds Z over the number of reverse paths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._references.interface import Reference
from .._references.trials import bennett
from .._runtime.run import Run
from .._storage.trees import storable
from .._weights import on_host
from .interface import Draws

Tensor = torch.Tensor


@storable
@dataclass(frozen=True)
class ReversePaths:
    """At most one for each particle."""

    x: Tensor  # where each began
    log_weights: Tensor
    label: Tensor
    chain: Tensor


def pooled(run: Run, reference: Reference, draws: Draws, back: ReversePaths) -> Draws:
    """Each particle keeps its own end or one reverse path's start, by weight, with the weight of both."""
    assert draws.label is not None
    count, log_shares = len(draws.x), reference.label_log_weights  # one label for each mode
    mode = torch.cat([draws.label, back.label])
    forward, reverse, modes, chain = on_host(draws.log_weights, back.log_weights, mode, back.chain)
    joined = bennett(forward, reverse, modes, chain, len(log_shares))
    log_weights = (
        torch.from_numpy(joined.log_weights).to(run.device) + log_shares[mode] + math.log(count)
    )
    ahead, behind, rows = log_weights[:count], log_weights[count:], slice(len(back.x))
    total = torch.cat([ahead[rows].logaddexp(behind), ahead[len(behind) :]])
    swap = run.random.uniform(len(behind)).log() < behind - total[rows]
    x, ancestors = draws.x.clone(), draws.ancestors.clone()
    x[rows] = back.x.to(x).where(swap[:, None], x[rows])
    # Draws of one chain count as one family, so that Monte Carlo errors allow for their correlation.
    ancestors[rows] = torch.searchsorted(back.chain, back.chain).where(swap, ancestors[rows])
    error = joined.total(log_shares.cpu().numpy())[2]
    return replace(draws, x=x, log_weights=total, ancestors=ancestors, known_error=error)
