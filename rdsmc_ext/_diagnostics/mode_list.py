"""Sorts a run's samples into modes."""

from __future__ import annotations

import math

import torch

from .._results.modes import Mode
from .._target.coordinates import Coordinates
from .._weights import normalised
from .cross_checks import CrossChecks

Tensor = torch.Tensor

_TOUCHING = 0.03  # of the lighter one's mass. Two equal Gaussians share as much at 4 sd apart
_AT_ONCE = 1 << 14


def list_modes(
    coordinates: Coordinates,
    others: CrossChecks,
    x: Tensor,
    log_weights: Tensor,
    ancestors: Tensor,
    error: float,
) -> tuple[list[Mode], Tensor]:
    """The modes from the heaviest down, and each sample's row."""
    symmetry = others.partition.symmetry if others.partition else None
    if symmetry is None:
        return _in_one_cell(others, x, log_weights, ancestors, error)
    cells = symmetry.cells(coordinates, x)
    x = symmetry.images(coordinates, x, cells)
    modes, labels = _in_one_cell(others, x, log_weights, ancestors, error)
    copies = symmetry.order
    each = (Mode(mode.share / copies, mode.share_se / copies, mode.chains) for mode in modes)
    return [mode for mode in each for _ in range(copies)], labels * copies + cells


def _in_one_cell(
    others: CrossChecks, x: Tensor, log_weights: Tensor, ancestors: Tensor, error: float
) -> tuple[list[Mode], Tensor]:
    """Components that touch are one mode."""
    partition = others.partition
    components = 1 if partition is None else len(partition.centres)
    if partition is None or components == 1:
        chains = others.visits[0] if others.visits else None
        return [Mode(1.0, 0.0, chains)], torch.zeros(len(x), dtype=torch.long, device=x.device)

    weights = normalised(log_weights)
    shared = weights.new_zeros(components, components)
    likeliest = []
    for part, own in zip(x.split(_AT_ONCE), weights.split(_AT_ONCE), strict=True):
        memberships = partition.memberships(part)
        shared += (memberships.T * own) @ memberships
        likeliest.append(memberships.argmax(1))
    masses = shared.sum(1)
    mode_of = connected_sets(shared > _TOUCHING * masses.minimum(masses[:, None]))
    used, labels = mode_of[torch.cat(likeliest)].unique(return_inverse=True)
    shares = weights.new_zeros(len(used)).index_add(0, labels, weights)
    shares, order = shares.sort(descending=True, stable=True)
    labels = order.argsort()[labels]

    modes = []
    for row, (share, first) in enumerate(zip(shares.tolist(), used[order].tolist(), strict=True)):
        offsets = weights * ((labels == row).double() - share)
        sampling = float(torch.zeros_like(offsets).index_add(0, ancestors, offsets).norm())
        # The error of log Z may lie in any mode, and chains' autocorrelation shows only there.
        weighing = math.sqrt(max(0, share * (1 - share))) * (error if math.isfinite(error) else 0)
        members = (mode_of == first).nonzero()[:, 0].tolist()
        chains = max(others.visits[k] for k in members) if others.visits else None
        modes.append(Mode(share, math.hypot(sampling, weighing), chains))
    return modes, labels


def connected_sets(linked: Tensor) -> Tensor:
    """For each row of a square matrix of links, the first row that a chain of them leads to."""
    reach = (linked | linked.T).fill_diagonal_(True).double()
    for _ in range(len(reach).bit_length()):
        reach = (reach @ reach).clamp(max=1)
    return reach.argmax(1)
