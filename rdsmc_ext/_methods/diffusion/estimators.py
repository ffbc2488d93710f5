"""The inner estimators. Each turns a problem into an unbiased mean of h and weighted means of e."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._backends.problem import ACCEPTED, LARGEST, LIVE, SQUARES, SUM, Outcome, Problem
from ..._messages import notify
from ..._runtime.run import Run
from ..._settings import RDSMC
from ..._weights import invert, log_mean, normalised

Tensor = torch.Tensor
_VALUES_AT_ONCE = 1 << 20


class Estimator:
    def __init__(self, run: Run, settings: RDSMC) -> None:
        self._run, self._settings = run, settings
        self.identity = settings.identity
        if run.density.gradient_free and self.identity in ("tsi", "msi"):
            notify(f'identity="{self.identity}" needs a gradient, so the scores are by "dsi".')
            self.identity = "dsi"

    def __call__(self, problem: Problem) -> Outcome:
        settings = self._settings
        assert settings.M is not None
        problem = replace(problem, chains=settings.M, levels=settings.n or 1)
        problem = replace(problem, moves=settings.moves or 0, leapfrogs=settings.leapfrogs or 1)
        if settings.estimator in ("is", "ais"):
            outcome = self._run.anneal(problem)
            if not problem.moves:
                outcome.table[:, ACCEPTED] = math.nan
            return outcome
        method = self._smc if settings.estimator == "smc" else self._rejection
        size = max(1, _VALUES_AT_ONCE // (settings.M * (self._run.dim + 2)))
        slices = (problem.slice(begin, begin + size) for begin in range(0, problem.particles, size))
        return Outcome(torch.cat([method(part) for part in slices]), 1, self._run.dim)

    def _smc(self, problem: Problem) -> Tensor:
        """Resamples each particle's chains at every level. The estimate is the product of the means."""
        run, single = self._run, problem.one_chain_each()
        shape = problem.particles, problem.chains
        outcome = run.anneal(replace(single, moves=0))
        log_total, accepted = run.zeros(shape[0]), run.zeros(shape[0])
        grid = torch.arange(shape[1], device=run.device)
        offsets = torch.arange(shape[0], device=run.device)[:, None] * shape[1]
        for level in range(1, problem.levels + 1):
            beta = level / problem.levels
            log_weights = outcome.pick_log_h.view(shape) / problem.levels
            log_total = log_total + log_mean(log_weights)
            parents = invert(log_weights, (grid + run.random.uniform(shape[0], 1)) / shape[1])
            start = outcome.pick[(parents + offsets).flatten()]
            outcome = run.anneal(replace(single, start=start, beta_from=beta, beta_to=beta))
            accepted = accepted + outcome.table[:, ACCEPTED].view(shape).mean(1) / problem.levels
        table = _reduce_chains(run, outcome, log_total.new_zeros(shape), log_total)
        table[:, ACCEPTED] = accepted * table[:, LIVE]
        return table

    def _rejection(self, problem: Problem) -> Tensor:
        """Draws until M are accepted or the tries run out.

        With C the bound, C (M - 1) / (tries - 1) is unbiased for a particle that finished, and
        C accepted / tries for one that was cut off.
        """
        run, wanted = self._run, problem.chains
        log_bound, most = self._settings.log_bound, self._settings.max_tries
        assert log_bound is not None and most is not None
        accepted, tries = run.zeros(2, problem.particles)
        rows, batches = torch.arange(problem.particles, device=run.device), 0
        table = None
        while len(rows) and (size := min(wanted, most - batches * wanted)) > 0:
            outcome = run.anneal(replace(problem, chains=size).one_chain_each(rows))
            log_h = outcome.pick_log_h.view(-1, size)
            run.tally.excess = torch.maximum(run.tally.excess, log_h.max() - log_bound)
            hit = run.random.uniform(*log_h.shape).log() < log_h - log_bound
            tried = accepted[rows, None] + hit.cumsum(1) - hit.long() < wanted
            fresh = (hit & tried).sum(1)
            batch = _reduce_chains(run, outcome, (hit & tried).double().log(), fresh.double())
            if table is None:
                table = batch
            else:
                share = fresh / (accepted[rows] + fresh).clamp(min=1)
                table[rows] = _join_records(run, table[rows], batch, share)
            accepted[rows] += fresh
            tries[rows] += tried.sum(1)
            rows, batches = rows[accepted[rows] < wanted], batches + 1
        assert table is not None
        finished = (accepted == wanted).double()
        table[:, LARGEST] = log_bound + ((accepted - finished) / (tries - finished)).log()
        return table


def _reduce_chains(run: Run, chains: Outcome, log_weights: Tensor, log_estimate: Tensor) -> Tensor:
    """One record from each particle's single-chain records, weighted by (particles, chains)."""
    records = chains.table.double().view(*log_weights.shape, -1)
    picked = invert(log_weights, run.random.uniform(len(records), 1))[:, 0]
    table = records[torch.arange(len(records), device=run.device), picked]
    merged, weights = Outcome(table, 1, run.dim), normalised(log_weights)[:, :, None]
    merged.mean_draw.copy_((weights * chains.pick.view(*log_weights.shape, -1)).sum(1))
    merged.mean_gradient.copy_((weights * chains.mean_gradient.view(*log_weights.shape, -1)).sum(1))
    table[:, LARGEST], table[:, SUM], table[:, SQUARES] = log_estimate, 1, 1
    table[:, LIVE], table[:, ACCEPTED] = log_estimate > -math.inf, math.nan
    return table


def _join_records(run: Run, old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """Two records as one, where the new one carries `share` of the weight."""
    swap = run.random.uniform(len(old)) < share
    table = torch.where(swap[:, None], new, old)
    pooled, before, after = (Outcome(records, 1, run.dim) for records in (table, old, new))
    pooled.mean_draw.copy_(before.mean_draw.lerp(after.mean_draw, share[:, None]))
    pooled.mean_gradient.copy_(before.mean_gradient.lerp(after.mean_gradient, share[:, None]))
    return table
