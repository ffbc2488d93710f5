"""Turns a user's starting points and reference into the samplers' own forms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import distributions

from .._kernels.bound import Bound
from .._settings import Method
from .flow import Flow
from .interface import Reference
from .mixture import Mixture
from .partition import Partition
from .transported import Transported


def converted(method: Method, target: Bound) -> Method:
    init = None if method.init is None else given_points(method.init, target)
    reference = method.reference
    if isinstance(reference, Partition):  # the pieces are fitted again, from where they lay
        _check_dim(reference.dim, target.density.dim)
        centres = reference.to(target.density.device).centres.to(target.density.dtype)
        return replace(
            method, init=centres if init is None else torch.cat([init, centres]), reference=None
        )
    if reference is not None:
        reference = _mixture(reference, target.density.dim).to(target.density.device)
    return replace(method, init=init, reference=reference)


def _check_dim(given: int, dim: int) -> None:
    if given != dim:
        raise ValueError(f"the reference has dimension {given}, but the target has {dim}")


def given_points(init: Any, target: Bound) -> torch.Tensor:
    """Checks the user's `init`, and puts it in the coordinates that are sampled."""
    coordinates = target.density.coordinates
    if isinstance(init, Mapping):
        like = torch.empty(0, dtype=torch.float64, device=target.density.device)
        x = target.points(coordinates.unconstrain(init, like), "init")
    else:
        x = coordinates.from_samples(target.points(init, "init"))
    if not len(x) or not x.isfinite().all():
        raise ValueError(
            "init must hold at least one point, all finite and within their constraints"
        )
    return x


def _mixture(reference: Any, dim: int) -> Reference:
    if isinstance(reference, distributions.TransformedDistribution):
        return Transported(Flow.of(reference.transforms, dim), _mixture(reference.base_dist, dim))
    if not isinstance(reference, Mixture | Transported):
        weights = None
        if isinstance(reference, distributions.MixtureSameFamily):
            weights = reference.mixture_distribution.probs
            reference = reference.component_distribution
        if isinstance(reference, distributions.Independent):
            reference = reference.base_dist
        if isinstance(reference, distributions.MultivariateNormal):
            spread = reference.covariance_matrix
        elif isinstance(reference, distributions.Normal):
            spread = reference.variance
        else:
            raise TypeError(
                "reference must be a torch Normal, MultivariateNormal or MixtureSameFamily of them, or a "
                f"TransformedDistribution of one, not {type(reference).__name__}"
            )
        weights = spread.new_ones(1) if weights is None else weights
        means = reference.mean.reshape(len(weights), -1)
        full = [means.shape[1]] if spread.dim() > reference.mean.dim() else []
        parts = means, spread.reshape(*means.shape, *full), weights.clamp(min=1e-30)
        reference = Mixture.of(*(part.detach().double() for part in parts))
    _check_dim(reference.dim, dim)
    return reference
