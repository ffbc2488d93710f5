"""Fits the turn of periodic coordinates."""

from __future__ import annotations

import math

import torch

from ..._references.periodic import Turn

Tensor = torch.Tensor


def fit_turn(x: Tensor, weights: Tensor, periodic: list[int]) -> Turn:
    """Brings each circular mean to the middle, if the points lean enough to have one."""
    angle, turns = 2 * math.pi * torch.special.ndtr(x[:, periodic]), torch.zeros_like(x[0])
    sine, cosine = weights @ angle.sin(), weights @ angle.cos()
    turns[periodic] = (torch.atan2(sine, cosine) / (2 * math.pi) - 0.5) * (sine.hypot(cosine) > 0.3)
    return Turn(turns)
