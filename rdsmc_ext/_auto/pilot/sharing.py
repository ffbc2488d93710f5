"""Fits the partition of unity to the pieces, so that each point goes to one that samples it well."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..._references.partition import POWER, Partition
from ..._thresholds import LARGEST_LEFT_OUT, ROUGHLY_GAUSSIAN
from ..findings import PilotRun
from ..fits.envelopes import envelope
from .pieces import Piece

Tensor = torch.Tensor

_DROPS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64)  # nats
_LEAST_GAIN = LARGEST_LEFT_OUT / 10  # of Z, for which a piece is lowered
_SWEEPS = 2


def partition_among(run: PilotRun, pieces: list[Piece]) -> Partition:
    if len(pieces) == 1:
        return Partition([pieces[0].fit], [0.0])
    envelopes = [envelope(run, piece.fit, *piece.draws()) for piece in pieces]
    lifted = Partition([fit for fit, _ in envelopes], [log_scale for _, log_scale in envelopes])
    return _lowered(run, pieces, lifted)


def _lowered(run: PilotRun, pieces: list[Piece], lifted: Partition) -> Partition:
    """Lowers each envelope as far as that lessens the mass which goes astray.

    A poor fit must be lifted far to cover its own draws. It then also claims regions that its chains never
    see, and that mass would be lost. A draw goes astray in a piece that fits far worse than its own, or
    among whose draws it does not lie.
    """
    draws = [piece.draws() for piece in pieces]
    x = torch.cat([own for own, _ in draws])
    owner = torch.cat([torch.full_like(each, k).long() for k, (_, each) in enumerate(draws)])
    shares = torch.stack([piece.modes.log_masses.logsumexp(0) for piece in pieces]).softmax(0)
    masses = torch.cat([each for _, each in draws]) * shares[owner]

    values = run.values(x)
    strange = torch.stack([piece.modes_at(x, values) < 0 for piece in pieces], 1)
    divergences = torch.stack([piece.modes.masses @ piece.modes.divergences for piece in pieces])
    others = owner[:, None] != torch.arange(len(pieces), device=run.device)
    astray = others & (strange | (divergences > divergences[owner, None] + ROUGHLY_GAUSSIAN))
    at_stake = masses[:, None] * astray

    heights = lifted.log_heights(x)
    drops = x.new_zeros(len(pieces))
    for k in [*range(len(pieces))] * _SWEEPS:
        trials = drops.repeat(len(_DROPS), 1)
        trials[:, k] = x.new_tensor(_DROPS)
        losses = ((POWER * (heights - trials[:, None])).softmax(2) * at_stake).sum((1, 2))
        # The least drop that comes near the best.
        drops = trials[(losses <= losses.min() + _LEAST_GAIN).long().argmax()]
    log_scales = x.new_tensor(lifted.log_scales) - drops
    return replace(lifted, log_scales=log_scales.tolist())
