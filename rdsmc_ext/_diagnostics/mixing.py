"""How well a set of chains has mixed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

Tensor = torch.Tensor

# In widths of the metric, so that one excursion into a heavy tail does not decide R-hat. A chain
# that is held there is on no excursion, and counts in full.
_CLIP = 4.0


@dataclass(frozen=True)
class Trace:
    """The kept states of C chains in each of K modes: (K, C, n), and (K, C, n, d) for vectors."""

    value: Tensor
    z: Tensor  # whitened by the mode's metric
    force: Tensor  # the gradient of the log density in z
    step: Tensor  # (K, C): each chain's last
    acceptance: Tensor  # (K, C)

    @property
    def held(self) -> Tensor:
        """(K, C): the chains that sit where the density is too steep for their step."""
        return self.acceptance < self.acceptance.median(1, keepdim=True).values / 2


def _halves(trace: Trace) -> Tensor:
    """(K, C, 2, n / 2, d + 1): the coordinates and the log density, centred."""
    level = trace.value - trace.value.flatten(1).median(1).values[:, None, None]
    level = level.to(trace.z)[..., None] / (1 + math.sqrt(trace.z.shape[3] / 2))
    both = torch.cat([trace.z, level], 3)
    both[..., :-1] -= trace.z[:, :, -1].median(1).values[:, None, None]
    return both.unflatten(2, (2, -1))


def split_r_hat(trace: Trace, masses: Tensor) -> float:
    """The largest split R-hat over the coordinates and the log density (Gelman et al. 2013).

    Each mode has few chains and so a noisy figure. They are averaged, by the modes' masses.
    """
    ratio, count = _variance_ratios(trace)
    return math.sqrt((count - 1) / count * (1 + float((masses @ ratio).max())))


def r_hat_of_each_mode(trace: Trace) -> Tensor:
    ratio, count = _variance_ratios(trace)
    return ((count - 1) / count * (1 + ratio.amax(1))).sqrt()


def _variance_ratios(trace: Trace) -> tuple[Tensor, int]:
    """(K, d + 1): the variance between half chains over that within them. Also their length."""
    clip = torch.where(trace.held, math.inf, _CLIP).to(trace.z)[..., None, None, None]
    halves = _halves(trace).clamp_(-clip, clip).flatten(1, 2)
    means = halves.mean(2, keepdim=True)
    between = means[:, :, 0].var(1)
    ratio = between / halves.sub_(means).square_().mean((1, 2))
    # A coordinate with no variance at all is stuck, but the level of a flat density is not.
    ratio[:, -1].masked_fill_(between[:, -1] == 0, 0)
    ratio = ratio.nan_to_num(math.inf).clamp(max=1e6).double()
    return ratio, halves.shape[2]


def drift(trace: Trace) -> float:
    """How many times wider the chains lie in their second half than in their first.

    It needs no mixing between modes. It is 1 at equilibrium, and about 1.7 along a flat direction.
    """
    sizes = _halves(trace)[..., :-1].abs_().transpose(1, 2).flatten(2, 3).median(2).values
    return float((sizes[:, 1] / sizes[:, 0]).max())
