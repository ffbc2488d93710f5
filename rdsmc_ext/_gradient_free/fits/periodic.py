"""Fits the turn of periodic coordinates."""

from __future__ import annotations

import math

import torch

from ..._references.periodic import Turn

Tensor = torch.Tensor


def fit_turn(x: Tensor, weights: Tensor, periodic: list[int]) -> Turn:
    """Brings each circular mean to the middle, if the points lean enough to have one."""
    angle = 2 * math.pi * torch.special.ndtr(x[:, periodic])
    turns = torch.zeros_like(x[0])
    sine = weights @ angle.sin()
    cosine = weights @ angle.cos()
    to_the_mean = torch.atan2(sine, cosine) / (2 * math.pi) - 0.5
    turns[periodic] = to_the_mean.where(sine.hypot(cosine) > 0.3, 0)
    return Turn(turns)
