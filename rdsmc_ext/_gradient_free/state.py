"""The state of adaptive importance sampling, the batches that extend it, and the samples that it gives."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch

from .._references.interface import Reference, allocate, lift
from .._runtime.run import Run
from .._smc.bridge import pool_paths
from .._smc.draws import Draws, ReversePaths, history_row, pick_by_weight
from .._storage.trees import storable
from .._target.blobs import joined
from .._thresholds import PRECISE_ESTIMATE
from .._weights import ess
from .archive import Archive, log_mixture
from .walk import Walk

Tensor = torch.Tensor

MOST_FREEZES = 3
_MOST_DRAWS = 24  # for each sample


@dataclass(frozen=True)
class Sizes:
    count: int  # of the samples
    draws: int | None  # for each of them, if the user chose that
    ess: float  # that a fit needs
    batch: int

    def last_draws(self, each: float = math.inf) -> float:
        """The number of final draws, if the proposal calls for so many for each sample."""
        return self.count * (self.draws or min(_MOST_DRAWS, each))


@storable("Adaptation")
@dataclass(frozen=True)
class Adaptation:
    archive: Archive
    proposal: Reference
    x: Tensor  # the draws from it so far, which are not yet in the archive
    values: Tensor
    wanted: int  # draws, before the next fit or the end
    rows: Tensor  # of history
    beta: float = 0.0
    frozen: bool = False  # whether these draws are meant to be the last
    freezes: int = 0
    efficiency: float = 0.0  # the best of any proposal for the target itself
    stalls: int = 0  # fits in a row that brought no gain
    blobs: dict[str, Tensor] | None = None  # of the draws
    climbed: bool = False  # the archive has draws from around some tops
    searched: bool = False  # for basins, to the end
    limit: float = math.inf  # on the calls, when it began
    neck_sought: bool = False  # at the last temperature
    refit: bool = False  # an earlier result's proposal took the place of tempering
    misses: int = 0  # batches in a row whose weights showed a tail that their proposal had missed
    walk: Walk | None = None  # where moves have taken over from batches
    mixed: list[float] | None = None  # the `shares`, if earlier proposals have any

    @property
    def proposals(self) -> list[Reference]:
        return [*self.archive.proposals, self.proposal]

    @property
    def shares(self) -> list[float]:
        """The share of the draws that each of the `proposals` gets."""
        return self.mixed or [0.0] * len(self.archive.proposals) + [1.0]

    def log_proposed(self, x: Tensor) -> Tensor:
        return log_mixture(self.proposals, self.shares, x)

    def emptied(self, archive: Archive) -> Adaptation:
        """The state without its draws, and with an archive that has taken them in."""
        return replace(self, archive=archive, x=self.x[:0], values=self.values[:0], mixed=None)

    def with_stage(self, run: Run, beta: float) -> Adaptation:
        """The state at this temperature, with a row of history that has the archive's estimate of
        log Z.
        """
        log_weights = self.archive.log_weights(1.0) + math.log(len(self.archive.x))
        rows = torch.cat([self.rows, history_row(run, beta, log_weights)])
        return replace(self, beta=beta, rows=rows)

    def frozen_at(self, wanted: float, for_good: bool = False) -> Adaptation:
        """Freezes the proposal for so many last draws. `for_good` rules out any later fit."""
        freezes = MOST_FREEZES if for_good else self.freezes
        return replace(self, frozen=True, freezes=freezes, wanted=int(wanted))

    def archived(self) -> Archive:
        return self.archive.extended(self.proposal, self.shares, self.x, self.values)

    @functools.cached_property
    def log_weights(self) -> Tensor:
        return (self.values - self.log_proposed(self.x)).nan_to_num(-math.inf, -math.inf, -math.inf)

    @property
    def own_log_weights(self) -> Tensor:
        """The draws' log weights at the temperature that the proposal was fitted for."""
        log_likelihood = self.values - self.proposals[0].log_prob(self.x)
        return (self.log_weights - (1 - self.beta) * log_likelihood).nan_to_num(-math.inf)


def with_batch(run: Run, state: Adaptation, size: int) -> Adaptation:
    sizes = run.kernels.resample(state.x.new_tensor(state.shares).log(), size).bincount().tolist()
    parts = [_draw(run, q, n) for q, n in zip(state.proposals, sizes, strict=False) if n]
    order = run.random.uniform(size).argsort()
    x, rounded = (torch.cat(part)[order] for part in zip(*parts, strict=True))
    values, blobs = run.kernels.evaluate_with_blobs(x)
    values = values.masked_fill(rounded, -math.inf)
    before = state.blobs if len(state.x) else None
    state = replace(state, blobs=joined([before or {}, blobs], [len(state.x), size]) or None)
    return replace(state, x=torch.cat([state.x, x]), values=torch.cat([state.values, values]))


def _draw(run: Run, proposal: Reference, size: int) -> tuple[Tensor, Tensor]:
    """Draws, and which of them must get no weight.

    Far in its tails a map rounds many points to one, whose density is then not that of the draw.
    Together they cover no volume.
    """
    label = allocate(run, proposal, size)
    z = run.random.normal(size, run.dim)
    x = proposal.from_standard(label, z)
    rounded = ~((proposal.to_standard(label, x) - z).abs() < 0.1).all(1)
    return x.to(run.density.dtype).double(), rounded & (proposal.transport is not None)


def fresh_samples(state: Adaptation, count: int, run: Run) -> Draws:
    """Samples from as many new draws of the last proposal as the state holds."""
    empty = replace(state, x=state.x[:0], values=state.values[:0])
    return samples_of(run, with_batch(run, empty, len(state.x)), count)


def samples_of(run: Run, state: Adaptation, count: int) -> Draws:
    picks, log_weights = pick_by_weight(run, state.log_weights, count)
    rows = torch.cat([state.rows, history_row(run, 1.0, log_weights)])
    draws = Draws(state.x[picks], log_weights, torch.arange(count, device=run.device), rows, "beta")
    blobs = {name: blob[picks] for name, blob in (state.blobs or {}).items()}
    return replace(draws, values=state.values[picks], blobs=blobs)


def pool_with_chains(run: Run, state: Adaptation, samples: Draws) -> Draws:
    """Picks the samples again, from all the last draws and the chains' states together."""
    assert state.walk is not None
    x = state.walk.x.flatten(0, 1)
    values = state.walk.values.flatten()
    # A draw that overflowed has no weight, so any label will do for it.
    labels = [lift(run, state.proposal, each.nan_to_num(0, 0, 0))[0] for each in (state.x, x)]
    own, chain = (torch.arange(len(each), device=run.device) for each in labels)
    ahead = replace(samples, x=state.x, log_weights=state.log_weights, values=state.values)
    ahead = replace(ahead, ancestors=own, label=labels[0])
    chain = chain // state.walk.x.shape[1]
    back = ReversePaths(x, state.walk.log_weights.flatten(), labels[1], chain, values)
    draws = pool_paths(run, state.proposal, ahead, back, len(samples.x))
    # Chains can lose light modes. What the archive has found beyond their estimate counts as error.
    # An archive with few effective points is itself noisy, so only a gap beyond that noise counts.
    log_weights = state.archive.cut_log_weights(1.0)
    noise = float(ess(log_weights).rsqrt())
    allowed = 2 * noise if noise > PRECISE_ESTIMATE else 0
    lost = (log_weights.logsumexp(0) - draws.log_z - allowed).clamp(min=0)
    return replace(draws, known_error=math.hypot(draws.error, lost))
