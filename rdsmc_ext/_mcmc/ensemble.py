"""Many-chain HMC, in which all the chains of a mode share its metric and the moves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._backends.gaussians import Gaussians
from .._backends.problem import Problem
from .._runtime.run import Run
from .steps import Moves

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


def best_acceptance(run: Run) -> float:
    return 0.3 if run.density.gradient_free else 0.8


def run_chains(
    run: Run,
    metrics: Gaussians,
    z: Tensor,
    moves: Moves,
    kept: int,
    thin: int = 1,
    adapt: bool = False,
    confined: bool = True,
) -> Trace:
    """From whitened points (K, C, d), in one launch. With `adapt`, each chain tunes its own step.

    A `confined` chain samples the target times its own Gaussian's share of the mixture, so it stays
    in its mode. Those densities sum to the target, and annealing from that Gaussian ends in the same.
    """
    (modes, each), confined = z.shape[:2], confined and len(z) > 1
    label = torch.arange(modes, device=z.device).repeat_interleave(each)[:, None]
    problem = Problem(modes * each, moves=kept * thin, thin=thin, start=z.flatten(0, 1))
    problem = replace(problem, beta_from=1, bare=not confined, reference=metrics, label=label)
    problem = moves.applied_to(problem)
    if adapt:
        problem = replace(problem, acceptance=best_acceptance(run), dips=0.0)
    outcome = run.anneal(problem)
    value, z, force = (part.unflatten(0, (modes, each)) for part in outcome.trace(kept))
    if confined:  # the kernel's log h leaves out the Gaussian
        value = value + metrics.log_constants[..., None] - z.square().sum(3) / 2
        force = force if run.density.gradient_free else force - z
    steps, acceptances = outcome.pick_step.view(modes, each), outcome.acceptances.view(modes, each)
    return Trace(value, z, force, steps, acceptances)


def _halves(trace: Trace) -> Tensor:
    """(K, C, 2, n / 2, d + 1): the coordinates and the log density, centred."""
    level = trace.value - trace.value.flatten(1).median(1).values[:, None, None]
    level = level.to(trace.z)[..., None] / (1 + math.sqrt(trace.z.shape[3] / 2))
    centred = trace.z - trace.z[:, :, -1].median(1).values[:, None, None]
    return torch.cat([centred, level], 3).unflatten(2, (2, -1))


def split_r_hat(trace: Trace, masses: Tensor) -> float:
    """The largest over the coordinates and the log density (Gelman et al. 2013).

    Each mode has few chains and so a noisy figure. They are averaged, by the modes' masses.
    """
    clip = torch.where(trace.held, math.inf, _CLIP).to(trace.z)[..., None, None, None]
    halves = _halves(trace).clamp_(-clip, clip).flatten(1, 2)
    means = halves.mean(2, keepdim=True)
    between = means[:, :, 0].var(1)
    ratio = between / halves.sub_(means).square_().mean((1, 2))
    # A coordinate with no variance at all is stuck, but the level of a flat density is not.
    ratio[:, -1].masked_fill_(between[:, -1] == 0, 0)
    ratio, count = ratio.nan_to_num(math.inf).clamp(max=1e6).double(), halves.shape[2]
    return math.sqrt((count - 1) / count * (1 + float((masses @ ratio).max())))


def drift(trace: Trace) -> float:
    """How many times wider the chains lie in their second half than in their first.

    It needs no mixing between modes. It is 1 at equilibrium, and about 1.7 along a flat direction.
    """
    sizes = _halves(trace)[..., :-1].abs_().transpose(1, 2).flatten(2, 3).median(2).values
    return float((sizes[:, 1] / sizes[:, 0]).max())
