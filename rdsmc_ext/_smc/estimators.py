"""The inner estimators: AIS, importance sampling, SMC and rejection sampling.

Each runs M chains for each particle. It returns an unbiased estimate of the mean of h, which gives
the noised density, and weighted means of the chains' points and gradients, which give the score.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from .._kernels.inner import AnnealingPath, InnerProposal
from .._kernels.outcome import Outcome
from .._messages import notify
from .._runtime.run import Run
from .._settings import RDSMC
from .._weights import invert, log_mean

_VALUES_AT_ONCE = 1 << 20


class Estimator:
    def __init__(self, run: Run, settings: RDSMC) -> None:
        assert settings.M is not None
        self._run = run
        self._settings = settings
        self._M = settings.M
        self.identity = settings.identity
        if run.density.gradient_free and self.identity in ("tsi", "msi"):
            notify(f'identity="{self.identity}" needs a gradient, so the scores are by "dsi".')
            self.identity = "dsi"

    def __call__(
        self, proposal: InnerProposal, path: AnnealingPath, scored: bool = True
    ) -> Outcome:
        """Unless it is to be `scored`, the outcome may lack the mean gradients."""
        run = self._run
        if self._settings.estimator in ("is", "ais"):
            outcome = run.kernels.ais(proposal, path, self._M, scored=scored)
            if not path.moves_per_level:
                outcome.set_acceptances(math.nan)
            return outcome
        # The other two hold every chain in memory, so they take a few particles at a time.
        method = self._smc if self._settings.estimator == "smc" else self._rejection
        size = max(1, _VALUES_AT_ONCE // (self._M * (run.dim + 2)))
        parts = []
        for first in range(0, proposal.particles, size):
            rows = torch.arange(first, min(first + size, proposal.particles), device=run.device)
            own_path = replace(path, moves=path.moves.rows(rows))
            parts.append(method(proposal.rows(rows, first), own_path))
        return Outcome.concatenated(parts)

    def _smc(self, proposal: InnerProposal, path: AnnealingPath) -> Outcome:
        """Resamples each particle's chains at every level. The estimate is the product of the means."""
        run = self._run
        N = proposal.particles
        M = self._M
        particle = torch.arange(N, device=run.device)
        rows = particle.repeat_interleave(M)
        chains = proposal.rows(rows, proposal.first_particle)
        moves = path.moves.rows(rows)
        grid = torch.arange(M, device=run.device)
        log_total = run.zeros(N)
        accepted = run.zeros(N)
        outcome = run.kernels.ais(chains)
        for level in range(1, path.levels + 1):
            log_weights = outcome.pick_log_h.view(N, M) / path.levels
            log_total = log_total + log_mean(log_weights)
            parents = invert(log_weights, (grid + run.random.uniform(N, 1)) / M)
            start = outcome.pick[(parents + M * particle[:, None]).flatten()]
            beta = level / path.levels
            outcome = run.kernels.hmc(chains, start, moves, path.moves_per_level, beta)
            accepted = accepted + outcome.mean_acceptances(M) / path.levels
        merged = outcome.merged(run.zeros(N, M), run.random.uniform(N, 1))
        merged.set_estimates(log_total)
        merged.set_acceptances(accepted)
        return merged

    def _rejection(self, proposal: InnerProposal, path: AnnealingPath) -> Outcome:
        """Draws until M are accepted or the tries run out.

        With C the bound, C (M - 1) / (tries - 1) is unbiased for a particle that finished, and
        C accepted / tries for one that was cut off.
        """
        run = self._run
        M = self._M
        log_bound = self._settings.log_bound
        tries_left = self._settings.max_tries
        assert log_bound is not None and tries_left is not None
        accepted, tries = run.zeros(2, proposal.particles)
        unfinished = torch.arange(proposal.particles, device=run.device)
        merged = None
        while len(unfinished) and tries_left > 0:
            size = min(M, tries_left)
            tries_left -= size
            draws = proposal.rows(unfinished.repeat_interleave(size), proposal.first_particle)
            outcome = run.kernels.ais(draws, scored=True)
            log_h = outcome.pick_log_h.view(-1, size)
            run.counts.excess = torch.maximum(run.counts.excess, log_h.max() - log_bound)
            hit = run.random.uniform(*log_h.shape).log() < log_h - log_bound
            # Draws after a particle's M-th acceptance do not count.
            tried = accepted[unfinished, None] + hit.cumsum(1) - hit.long() < M
            fresh = (hit & tried).sum(1)
            batch = outcome.merged((hit & tried).double().log(), run.random.uniform(len(hit), 1))
            if merged is None:
                merged = batch
            else:
                share = fresh / (accepted[unfinished] + fresh).clamp(min=1)
                merged.absorb(unfinished, batch, share, run.random.uniform(len(hit)))
            accepted[unfinished] += fresh
            tries[unfinished] += tried.sum(1)
            unfinished = unfinished[accepted[unfinished] < M]
        assert merged is not None
        finished = (accepted == M).double()
        merged.set_estimates(log_bound + ((accepted - finished) / (tries - finished)).log())
        merged.set_acceptances(math.nan)
        return merged
