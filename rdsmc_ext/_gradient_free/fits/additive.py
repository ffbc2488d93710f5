"""A marginal transport that flattens a thin sheet on which a sum of functions of the coordinates is fixed.

Products, ratios and power laws are all of that kind. The functions are the smallest additive
principal component (Donnell, Buja and Stuetzle 1994).
"""

from __future__ import annotations

import torch

from ..._references.marginal import Marginal, through_knots
from ..._weights import mean_and_sd

Tensor = torch.Tensor

_BENDS = (-2.0, -1.2, -0.4, 0.4, 1.2, 2.0)  # in standard deviations
_THINNER = 0.25  # its variance over that of the thinnest linear combination, for it to be used
_FLATTEST = 0.03  # of a function's mean slope. Below, it is raised, so that the map can be inverted


def _basis(s: Tensor) -> Tensor:
    """Smooth, and linear far out."""
    hinges = (1 + (s[..., None] - s.new_tensor(_BENDS)).square()).sqrt()
    return torch.cat([s[..., None], hinges], -1)


def fit_additive(x: Tensor, weights: Tensor) -> Marginal | None:
    dim = x.shape[1]
    size = 1 + len(_BENDS)
    centre, scale = mean_and_sd(x, weights)
    if dim == 1 or 1 / weights.square().sum() < 4 * dim * size or not (scale > 0).all():
        return None
    features = _basis((x - centre) / scale).flatten(1)
    features = features - weights @ features
    gram = (features.T * weights) @ features
    gram.diagonal().add_(1e-12)
    # The sum of the functions' own variances is held at 1.
    own = torch.block_diag(*(gram[i : i + size, i : i + size] for i in range(0, len(gram), size)))
    whiten = torch.linalg.cholesky(own).inverse()
    variances, axes = torch.linalg.eigh(whiten @ gram @ whiten.T)
    if not variances[0] < _THINNER * torch.linalg.eigvalsh(gram[::size, ::size])[0]:
        return None
    grid = torch.linspace(-5, 5, 1025, dtype=x.dtype, device=x.device)
    rises = ((axes[:, 0] @ whiten).view(dim, size) @ _basis(grid).T).diff()
    usual = rises @ (-grid[1:].square() / 2).softmax(0)
    rises = (rises / usual[:, None]).clamp(_FLATTEST, 1 / _FLATTEST)
    # A coordinate that takes no real part stays as it is.
    rises = rises.where(usual.abs()[:, None] > _FLATTEST * usual.abs().max(), 1)
    levels = torch.cat([0 * rises[:, :1], rises.cumsum(1)], 1)
    # The knots are where the function takes evenly spaced values.
    wanted = levels[:, -1:] * torch.linspace(0, 1, 513, dtype=x.dtype, device=x.device)
    cell = (torch.searchsorted(levels, wanted) - 1).clamp(0, rises.shape[1] - 1)
    part = (wanted - levels.gather(1, cell)) / rises.gather(1, cell)
    places = grid[cell].lerp(grid[cell + 1], part)
    return through_knots(centre[:, None] + scale[:, None] * places, scale[:, None])
