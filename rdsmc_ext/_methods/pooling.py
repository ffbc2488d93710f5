"""Pools a run's forward paths with reverse ones from the chains' draws.

This is Bennett's acceptance ratio, or bridge sampling (Meng and Wong 1996) where the paths make no
moves. It is consistent but not unbiased. It stays accurate where forward weights alone have a heavy
tail, since no pooled weight exceeds Z over the number of reverse paths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._references.interface import Reference
from .._references.transported import base_of
from .._references.trials import bennett
from .._runtime.run import Run
from .._storage.trees import storable
from .._weights import on_host
from .interface import Draws, pick_by_weight

Tensor = torch.Tensor


@storable
@dataclass(frozen=True)
class ReversePaths:
    x: Tensor  # where each began
    log_weights: Tensor
    label: Tensor
    chain: Tensor
    values: Tensor | None = None  # of the target at x, where calls are too costly to repeat


def pool_paths(run: Run, reference: Reference, ahead: Draws, back: ReversePaths, N: int) -> Draws:
    """N draws from both sets. Each mode is solved by itself, so chains need not cross between modes."""
    assert ahead.label is not None
    base = base_of(reference)
    mode = base.shape_of(torch.cat([ahead.label, back.label]))
    log_shares = base.log_weights.logsumexp(1)
    paths = on_host(ahead.log_weights, back.log_weights, mode, back.chain)
    joined = bennett(paths[0], paths[1], paths[2], paths[3], len(log_shares))
    log_weights = log_shares.new_tensor(joined.log_weights) + log_shares[mode] + math.log(len(mode))
    picks, log_weights = pick_by_weight(run, log_weights, N)
    x = torch.cat([ahead.x.to(back.x), back.x])[picks]
    # Draws of one chain count as one family, so that Monte Carlo errors allow for their correlation.
    family = torch.cat([ahead.ancestors, -1 - back.chain])[picks].unique(return_inverse=True)[1]
    values = None  # chains keep no blobs, so a likelihood that has some is called again
    if not (ahead.values is None or back.values is None or ahead.blobs):
        values = torch.cat([ahead.values, back.values])[picks]
    error = joined.total(log_shares.cpu().numpy())[2]
    draws = replace(ahead, x=x, log_weights=log_weights, ancestors=family, known_error=error)
    return replace(draws, values=values, label=None, blobs={})
