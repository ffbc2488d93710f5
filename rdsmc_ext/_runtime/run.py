"""The services of one call: its kernels, random streams, progress bar, hooks and checkpoint."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import torch

from .._kernels.bound import Bound
from .._kernels.counts import Counts
from .._kernels.interface import Kernels
from .._kernels.journal import Journal
from .._kernels.ranks import Ranks
from .._kernels.streams import Streams
from .._limits import time_is_limited
from .._storage.checkpoint import Checkpoint, Entry
from .._target.density import Density
from .._target.transport import Transport
from .._weights import log_mean
from .hooks import Hooks, Step
from .progress import Progress

Tensor = torch.Tensor

State = TypeVar("State")


class Run:
    def __init__(
        self,
        target: Bound,
        seed: int,
        progress: bool | None = False,
        ranks: Ranks | None = None,
        checkpoint: Checkpoint | None = None,
        hooks: Hooks | None = None,
        may_restart: bool = True,
    ) -> None:
        self.dim = target.density.dim
        self.device = target.density.device
        self.meter = target.density.meter
        self.progress = Progress(progress)
        after_launch = self.progress.note if self.progress.shown else None
        self.kernels = Kernels(target, Streams(seed, self.device), ranks, after_launch)
        self.hooks = hooks or Hooks()
        self.may_restart = may_restart  # in float64, or with rounding noise taken out
        self.effort = 1.0  # scales every budget
        self._checkpoint = checkpoint
        if checkpoint is not None and (time_is_limited() or "journal" in checkpoint):
            self.kernels.journal = Journal(checkpoint.get("journal", torch.device("cpu")) or {})

    @property
    def target(self) -> Bound:
        return self.kernels.target

    @property
    def density(self) -> Density:
        return self.kernels.target.density

    @property
    def random(self) -> Streams:
        return self.kernels.random

    @property
    def counts(self) -> Counts:
        return self.kernels.counts

    def begin(self, phase: str, steps: int | None = None) -> None:
        self.random.begin(phase)
        self.progress.begin(phase, steps)
        self.counts.watching = phase == "sampling"

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def values(self, x: Tensor) -> Tensor:
        """The log density in float64, with minus infinity wherever it is not finite."""
        return self.kernels.values(x)

    def prior_draws(self, count: int) -> Tensor | None:
        """Up to so many points from the prior, or None if the target has none to draw from."""
        coordinates = self.density.coordinates
        if not coordinates.named:
            return None
        x = coordinates.draw(count, int(self.random.host_uniform() * 2**53)).to(self.device)
        return x if len(x) >= 8 else None

    def report(
        self, x: Tensor, log_weights: Tensor, parents: Tensor | None, **position: float
    ) -> None:
        """Shows a set of particles to the user's callback, at a `time` or a `temperature`."""
        if self.hooks.callback is None:
            return
        x = self.density.coordinates.as_samples(x.to(self.density.dtype, copy=True))
        parents = None if parents is None else parents.clone()
        log_z = float(log_mean(log_weights))
        self.hooks.callback(Step(x, log_weights.log_softmax(0), parents, log_z, **position))

    # Views of the same run. All but a trial share its counts.

    def with_effort(self, effort: float) -> Self:
        other = copy.copy(self)
        other.effort = effort
        return other

    def through(self, transport: Transport | None) -> Self:
        """The run on the target in the coordinates of this transport."""
        other = copy.copy(self)
        other.kernels = self.kernels.through(transport)
        return other

    def on_the_host(self) -> Self:
        """The run with its own tensors on the CPU. Its kernels stay on the target's device."""
        if self.device.type == "cpu":
            return self
        other = copy.copy(self)
        other.device = torch.device("cpu")
        other.kernels = self.kernels.for_the_host()
        return other

    def without_checkpoint(self) -> Self:
        other = copy.copy(self)
        other._checkpoint = None
        return other

    def repetition(self, key: int | str) -> Self:
        """The run with other random numbers, and with no checkpoint, bar or callback."""
        digest = hashlib.sha256(f"{self.random.seed} {key}".encode()).digest()
        other = self.without_checkpoint()
        other.kernels = self.kernels.with_streams(Streams(int.from_bytes(digest[:8]), self.device))
        other.progress = Progress()
        other.hooks = replace(self.hooks, callback=None)
        return other

    def as_a_trial(self, key: str) -> Self:
        """A repetition whose faults do not count, since none of its draws is kept."""
        other = self.repetition(key)
        other.kernels.counts = Counts(self.dim, self.device)
        return other

    # The checkpoint. Without one, nothing is kept and `recall` always computes.

    def keep(self, name: str, state: State) -> State:
        """Stores a state, along with how far the streams and the counts have come."""
        if self._checkpoint is not None:
            counts = self.counts
            entry = Entry(
                state=state,
                stream=self.random.position,
                kernel_calls=counts.calls,
                calls=self.meter.calls,
                faults=counts.faults,
                witness=counts.witness,
                excess=counts.excess,
            )
            if (journal := self.kernels.journal) is not None:
                journal.settle()
                self._checkpoint.drop("journal")
            self._checkpoint.put(name, entry)
        return state

    def keep_journal(self) -> None:
        """Stores the launches since the last state that was kept, and notes no more of them."""
        if self._checkpoint is not None and (journal := self.kernels.journal) is not None:
            self._checkpoint.put("journal", journal.entries)
            self.kernels.journal = None

    def recall(self, name: str, compute: Callable[[], State]) -> State:
        """Goes on from what was kept under this name, or else computes and keeps it."""
        if self._checkpoint is None or name not in self._checkpoint:
            return self.keep(name, compute())
        entry: Entry = self._checkpoint.get(name, self.device)
        self.random.position = entry.stream
        self.meter.calls = entry.calls
        self.counts.calls = entry.kernel_calls
        self.counts.faults = entry.faults
        self.counts.witness = entry.witness
        self.counts.excess = entry.excess
        return entry.state

    def has_kept(self, name: str) -> bool:
        return self._checkpoint is not None and name in self._checkpoint

    def peek(self, name: str) -> Any:
        """What was kept under this name, or None. The streams and the counts stay as they are."""
        if self._checkpoint is None or name not in self._checkpoint:
            return None
        return self._checkpoint.get(name, self.device).state

    def forget_progress(self) -> None:
        """Drops all that was kept. The file still holds it until the next `keep`."""
        if self._checkpoint is not None:
            self._checkpoint.forget_progress()
