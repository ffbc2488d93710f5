"""Fits the partition of unity to each piece's draws."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._gradient_free.fits.sizes import with_fitted_shares
from ..._references.interface import Reference
from ..._references.transported import base_of, through
from ..._runtime.run import Run

Tensor = torch.Tensor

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
