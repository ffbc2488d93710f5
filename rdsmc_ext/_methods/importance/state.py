"""The state of adaptive importance sampling, the batches that extend it, and the samples that it gives."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch

from ..._references.interface import Reference, allocate
from ..._runtime.run import Run
from ..._storage.trees import storable
from ..._target.blobs import joined
from ..._weights import invert, log_mean
from ..interface import Draws
from . import chains
from .archive import Archive, log_mixture
from .sampler import row_at

Tensor = torch.Tensor


@storable
@dataclass(frozen=True)
class Adaptation:
    archive: Archive
    proposal: Reference
    x: Tensor  # the draws from it so far, which are not yet in the archive
    values: Tensor
    wanted: int
    rows: Tensor
    beta: float = 0.0
    frozen: bool = False  # whether these draws are meant to be the last
    freezes: int = 0
    efficiency: float = 0.0  # the best of any proposal for the target itself
    stalls: int = 0
    blobs: dict[str, Tensor] | None = None  # of the draws
    climbed: bool = False  # the archive has draws from around some tops
    searched: bool = False  # for basins
    neck_sought: bool = False  # at the last temperature
    refit: bool = False  # it began from an earlier result's proposal, and not from the prior
    misses: int = 0  # batches in a row whose weights showed a tail that their proposal had missed
    walk: chains.Walk | None = None  # where moves have taken over from batches
    mixed: list[float] | None = None  # the `shares`, if earlier proposals have any

    @property
    def proposals(self) -> list[Reference]:
        return [*self.archive.proposals, self.proposal]

    @property
    def shares(self) -> list[float]:
        """Of the draws, for each of the `proposals`."""
        return self.mixed or [0.0] * len(self.archive.proposals) + [1.0]

    def log_proposed(self, x: Tensor) -> Tensor:
        return log_mixture(self.proposals, self.shares, x)

    def emptied(self, archive: Archive) -> Adaptation:
        """With an archive that has taken in the draws."""
        return replace(self, archive=archive, x=self.x[:0], values=self.values[:0], mixed=None)

    def archived(self) -> Archive:
        return self.archive.extended(self.proposal, self.shares, self.x, self.values)

    @functools.cached_property
    def log_weights(self) -> Tensor:
        return (self.values - self.log_proposed(self.x)).nan_to_num(-math.inf, -math.inf, -math.inf)

    @property
    def own_log_weights(self) -> Tensor:
        """At the temperature that the proposal was fitted for."""
        log_likelihood = self.values - self.proposals[0].log_prob(self.x)
        return (self.log_weights - (1 - self.beta) * log_likelihood).nan_to_num(-math.inf)


def with_batch(run: Run, state: Adaptation, size: int) -> Adaptation:
    sizes = run.resample(state.x.new_tensor(state.shares).log(), size).bincount().tolist()
    parts = [
        _drawn(run, q, count) for q, count in zip(state.proposals, sizes, strict=False) if count
    ]
    order = run.random.uniform(size).argsort()
    x, rounded = (torch.cat(part)[order] for part in zip(*parts, strict=True))
    values, blobs = run.values_and_blobs(x)
    values = values.masked_fill(rounded, -math.inf)
    before = state.blobs if len(state.x) else None
    state = replace(state, blobs=joined([before or {}, blobs], [len(state.x), size]) or None)
    return replace(state, x=torch.cat([state.x, x]), values=torch.cat([state.values, values]))


def _drawn(run: Run, proposal: Reference, size: int) -> tuple[Tensor, Tensor]:
    """Draws, and which of them must get no weight.

    Far in its tails a map rounds many points to one, whose density is then not that of the draw.
    Together they cover no volume.
    """
    label, z = allocate(run, proposal, size), run.random.normal(size, run.dim)
    x = proposal.place(label, z)
    rounded = ~((proposal.locate(label, x) - z).abs() < 0.1).all(1)
    return x.to(run.density.dtype).double(), rounded & (proposal.transport is not None)


def again(state: Adaptation, count: int, run: Run) -> Draws:
    """As many fresh draws from the last proposal."""
    empty = replace(state, x=state.x[:0], values=state.values[:0])
    return draws_of(run, with_batch(run, empty, len(state.x)), count)


def draws_of(run: Run, state: Adaptation, count: int) -> Draws:
    """N samples from the last draws."""
    picks, log_weights = picked(run, state.log_weights, count)
    history = torch.cat([state.rows, row_at(run, 1.0, log_weights)])
    draws = Draws(
        state.x[picks], log_weights, torch.arange(count, device=run.device), history, "beta"
    )
    blobs = {name: blob[picks] for name, blob in (state.blobs or {}).items()}
    return replace(draws, values=state.values[picks], blobs=blobs)


def picked(run: Run, log_weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """So many rows, each picked by weight from its share, and their log weights. Too few are padded."""
    given = len(log_weights)
    rows = torch.arange(max(1, math.ceil(given / count)) * count, device=run.device)
    log_weights = log_weights[rows % given].where(rows < given, -math.inf)
    log_weights = (log_weights + math.log(len(rows) / given)).view(-1, count).T.contiguous()
    picks = invert(log_weights, run.random.uniform(count, 1))[:, 0] * count + rows[:count]
    return picks % given, log_mean(log_weights)
