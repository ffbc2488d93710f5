"""Every point evaluated so far, weighed by the mixture of all the proposals that were drawn from.

These are the deterministic mixture weights of Owen and Zhou (2000), which adaptive multiple
importance sampling (Cornuet, Marin, Mira and Robert 2012) uses to recycle its draws.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from ..._references.interface import Reference
from ..._storage.trees import storable
from ..._weights import ess

Tensor = torch.Tensor

_FARTHEST = -1e20  # a log density of the start
_FORGOTTEN = 30.0  # nats below the largest weight, at a likelihood that only loses from here on


@storable
@dataclass(frozen=True)
class Archive:
    proposals: list[Reference]  # the first is the start, from which tempering leads to the target
    counts: list[int]  # of the draws from each
    x: Tensor
    log_start: Tensor
    log_likelihood: Tensor  # the target over the start
    log_proposed: Tensor  # the sum of all proposals' densities, each times its count

    def log_weights(self, beta: float) -> Tensor:
        """Their sum estimates the normalising constant at this temperature."""
        return self.log_start + beta * self.log_likelihood - self.log_proposed

    def extended(self, proposal: Reference, x: Tensor, values: Tensor) -> Archive:
        proposals, counts = [*self.proposals, proposal], [*self.counts, len(x)]
        # The tails of stacked maps can reach so far that the squares in a fit would overflow.
        kept = values.isfinite() & (proposals[0].log_prob(x) > _FARTHEST)
        x, values = x[kept], values[kept]
        terms = torch.stack(
            [q.log_prob(x) + math.log(n) for q, n in zip(proposals, counts, strict=True)]
        )
        log_start = terms[0] - math.log(counts[0])
        again = (proposal.log_prob(self.x) + math.log(counts[-1])).nan_to_num(-math.inf)
        return Archive(
            proposals,
            counts,
            torch.cat([self.x, x]),
            torch.cat([self.log_start, log_start]),
            torch.cat([self.log_likelihood, values - log_start]),
            torch.cat(
                [self.log_proposed.logaddexp(again), terms.nan_to_num(-math.inf).logsumexp(0)]
            ),
        )

    def cut_log_weights(self, beta: float) -> Tensor:
        """The few largest are cut down, as in the fit, so that a lone one decides nothing."""
        log_weights = self.log_weights(beta)
        top = log_weights.topk(min(len(self.x), 4 + self.x.shape[1])).values
        # The cut is bounded, so that the points that then count are also kept.
        return log_weights.clamp(max=top[-1].maximum(top[0] - _FORGOTTEN / 3))

    def next_beta(self, beta: float, effective: float) -> float:
        """The highest temperature at which so many points still count, by bisection of its log."""
        if ess(self.cut_log_weights(1.0)) >= effective:
            return 1.0
        low, high = math.log(max(beta, 1e-300)), 0.0
        for _ in range(20):
            middle = (low + high) / 2
            enough = ess(self.cut_log_weights(math.exp(middle))) >= effective
            low, high = (middle, high) if enough else (low, middle)
        return math.exp(low)

    def pruned(self, beta: float) -> Archive:
        log_weights = self.log_weights(beta)
        kept = log_weights > log_weights.max() - _FORGOTTEN
        kept |= self.log_likelihood > self.log_likelihood[log_weights.argmax()]
        names = ("x", "log_start", "log_likelihood", "log_proposed")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})
