"""Fits the partition of unity to each piece's draws."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch

from ..._gradient_free.fits.sizes import with_fitted_shares
from ..._references.interface import Reference
from ..._references.partition import Partition
from ..._references.transported import base_of, through
from ..._runtime.run import Run

Tensor = torch.Tensor

_PROBES = 256  # draws of each piece
_APART = 8.0  # nats between two pieces' heights, which leave the lower one a share of 1e-7
_NEAR_RADII = (0.0, 0.7, 1.8, 4.0)  # their logs, times the root of the dimension
_FAR_RADII = (3.0, 10.0, 30.0)  # factors on the largest of those


def envelope(run: Run, reference: Reference, x: Tensor, masses: Tensor) -> tuple[Reference, float]:
    """The reference with tails as heavy as the draws', and a log scale that lifts it over most of them.

    Another piece then takes a share of a draw only where it fits at least as well.
    """
    base = base_of(reference)
    radii = (x.new_tensor(_NEAR_RADII) / math.sqrt(run.dim)).exp()
    radii = torch.cat([radii, radii[-1] * x.new_tensor(_FAR_RADII)])
    log_weights = base.log_weights.logsumexp(1, keepdim=True).expand(-1, len(radii))
    ladder = replace(base, radii=radii, log_weights=log_weights)
    y = x if reference.transport is None else reference.transport.inverse(x)
    ladder = with_fitted_shares(ladder, y.nan_to_num(0).clamp(-1e6, 1e6), masses, spare=1e-6)
    fit = through(reference.transport, ladder)
    return fit, float((run.values(x) - fit.log_prob(x)).nanquantile(0.9))


def quick_log_shares(
    run: Run, partition: Partition, draws: list[Tensor]
) -> list[Callable[[Tensor], Tensor]]:
    """For each piece, a function that gives its log share well enough to tune by.

    Most pieces are far from most others. So at a point that looks like one of a piece's own `draws`,
    only its neighbours are asked.
    """
    coordinates = run.density.coordinates
    heights = [partition.log_heights(x[:: -(-len(x) // _PROBES)]) for x in draws]
    touches = torch.stack([(own - own[:, [k]]).amax(0) > -_APART for k, own in enumerate(heights)])
    touches = touches | touches.T

    def log_share(k: int, x: Tensor) -> Tensor:
        neighbours = touches[k].nonzero()[:, 0].tolist()
        near = partition.only(neighbours)
        own = neighbours.index(k)
        if len(neighbours) == len(draws):
            return partition.log_share(coordinates, k, x)
        found = near.log_share(coordinates, own, x)
        unusual = partition.only([k]).log_heights(x)[:, 0] < heights[k][:, k].quantile(0.02)
        if unusual.any():
            found[unusual] = partition.log_share(coordinates, k, x[unusual])
        return found

    return [functools.partial(log_share, k) for k in range(len(draws))]
