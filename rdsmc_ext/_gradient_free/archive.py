"""Every point evaluated so far, weighed by the mixture of all the proposals that were drawn from.

These are the deterministic mixture weights of Owen and Zhou (2000), which adaptive multiple
importance sampling (Cornuet, Marin, Mira and Robert 2012) uses to recycle its draws.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._references.interface import Reference
from .._runtime.run import Run
from .._storage.trees import storable

Tensor = torch.Tensor

_FARTHEST = -1e20  # a log density of the start
_FORGOTTEN = 30.0  # nats below the largest weight, at a likelihood that only loses from here on
_SHARE_POINTS = 4096  # by which the shares are chosen
_LEAST_SHARE = 0.02  # of the largest


def log_mixture(proposals: list[Reference], weights: list[float], x: Tensor) -> Tensor:
    terms = [q.log_prob(x) + math.log(w) for q, w in zip(proposals, weights, strict=True) if w]
    return torch.stack(terms).nan_to_num(-math.inf, math.inf, -math.inf).logsumexp(0)


@storable("Archive")
@dataclass(frozen=True)
class Archive:
    proposals: list[Reference]  # the first is the start, from which tempering leads to the target
    counts: list[float]  # of the draws from each
    x: Tensor
    log_start: Tensor
    log_likelihood: Tensor  # the target over the start
    log_proposed: Tensor  # the sum of all proposals' densities, each times its count

    @property
    def values(self) -> Tensor:
        """The target's log density."""
        return self.log_start + self.log_likelihood

    def best(self, without_last: int = 0) -> Tensor:
        """(1, d): the highest point, leaving out so many of the newest."""
        return self.x[self.values[: max(1, len(self.x) - without_last)].argmax(0, True)]

    def log_weights(self, beta: float) -> Tensor:
        """The points' log weights, whose sum estimates the normalising constant at this
        temperature.
        """
        return self.log_start + beta * self.log_likelihood - self.log_proposed

    def extended(self, new: Reference, shares: list[float], x: Tensor, values: Tensor) -> Archive:
        """Adds draws, of which these shares came from each earlier proposal and from a new one."""
        proposals = [*self.proposals, new]
        added = [share * len(x) for share in shares]
        counts = [old + new for old, new in zip([*self.counts, 0], added, strict=True)]
        log_start = proposals[0].log_prob(x)
        # The tails of stacked maps can reach so far that the squares in a fit would overflow.
        kept = values.isfinite() & (log_start > _FARTHEST)
        x = x[kept]
        values = values[kept]
        log_start = log_start[kept]
        earlier = self.log_proposed.logaddexp(log_mixture(proposals, added, self.x))
        log_proposed = torch.cat([earlier, log_mixture(proposals, counts, x)])
        log_likelihood = torch.cat([self.log_likelihood, values - log_start])
        x = torch.cat([self.x, x])
        log_start = torch.cat([self.log_start, log_start])
        return Archive(proposals, counts, x, log_start, log_likelihood, log_proposed)

    def best_shares(self, run: Run, proposal: Reference) -> list[float]:
        """The shares of the earlier proposals and a new one that minimise the variance of the
        weights.

        Each fit has holes of its own, and hotter ones still cover the light modes that it dropped.
        """
        rows, times = run.kernels.resample(self.log_weights(1.0), _SHARE_POINTS).unique(
            return_counts=True
        )
        x = self.x[rows]
        values = self.values[rows]
        terms = torch.stack([q.log_prob(x) for q in [*self.proposals[1:], proposal]], 1)
        terms = terms.nan_to_num(-math.inf)
        densities = terms.softmax(1).nan_to_num(0) + 1e-100
        costs = (times.log() + values - terms.logsumexp(1)).nan_to_num(posinf=-math.inf).softmax(0)
        shares = torch.ones_like(densities[0])
        for _ in range(100):  # at the minimum, this slope is the same for all that have a share
            shares = shares * ((costs / (densities @ shares) ** 2) @ densities).sqrt()
            shares = shares / shares.sum()
        shares = shares.where(shares >= shares.max() * _LEAST_SHARE, 0)
        return [0.0, *(shares / shares.sum()).tolist()]

    def cut_log_weights(self, beta: float) -> Tensor:
        """The log weights with the few largest cut down, as in the fit, so that a lone one decides
        nothing.
        """
        log_weights = self.log_weights(beta)
        top = log_weights.topk(min(len(self.x), 4 + self.x.shape[1])).values
        # The cut is bounded, so that the points that then count are also kept.
        return log_weights.clamp(max=top[-1].maximum(top[0] - _FORGOTTEN / 3))

    def pruned(self, beta: float) -> Archive:
        log_weights = self.log_weights(beta)
        kept = log_weights > log_weights.max() - _FORGOTTEN
        kept |= self.log_likelihood > self.log_likelihood[log_weights.argmax()]
        names = ("x", "log_start", "log_likelihood", "log_proposed")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})
