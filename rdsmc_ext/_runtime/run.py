"""One call's target, with its random streams, counts, progress bar, ranks and checkpoint."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch

from .._backends.bound import Bound
from .._backends.problem import Outcome, Problem
from .._storage.checkpoint import Checkpoint
from .._target.blobs import Seen, aligned
from .._target.meter import OutOfCalls
from .._target.transport import Transport
from .._threads import for_the_target
from .._weights import invert, log_mean, systematic
from .hooks import Hooks, Step
from .progress import Progress
from .ranks import Ranks
from .streams import Streams
from .tally import Tally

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
        may_restart: bool = True,
    ) -> None:
        self.target, self.density = target, target.density
        self.dim, self.device = self.density.dim, self.density.device
        self.may_restart, self.meter = may_restart, self.density.meter
        self.random, self.tally = Streams(seed, self.device), Tally(self.dim, self.device)
        self.progress, self._ranks, self._checkpoint = Progress(progress), ranks, checkpoint
        self.hooks = Hooks()
        self.effort = 1.0  # scales every budget
        self.scale = 1.0  # the size of the points that the user vouches for, by init or a prior
        self.highest = self.nothing_seen()
        self.fallback: Any = None  # the best reference so far, in case the calls run out
        self._seen_through: tuple[Transport, Run] | None = None

    def begin(self, phase: str, steps: int | None = None) -> None:
        self.random.begin(phase)
        self.progress.begin(phase, steps)
        self.tally.watching = phase == "sampling"

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def resample(self, log_weights: Tensor, draws: int, scheme: str | None = None) -> Tensor:
        """Sorted indices. The scheme is systematic by default."""
        if scheme == "multinomial":
            return invert(log_weights, self.random.uniform(draws).sort().values)
        return systematic(self.target.machine, log_weights, draws, self.random.host_uniform())

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density, with -inf wherever it is not finite, and its gradient, in float64."""
        outcome = self.anneal(Problem(len(x), moves=0, start=x, beta_to=0, bare=True))
        return outcome.pick_log_h, outcome.mean_gradient.double()

    def values_and_blobs(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        self.density.listeners.append(seen := Seen())
        try:
            values = self.evaluate(x)[0]
        finally:
            self.density.listeners.pop()
        if self._ranks and self.density.costly:
            seen = self._ranks.merge_dicts(seen)
        return values, aligned(seen, x, values)

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """As `evaluate`, without making chains. The gradient is left as the target gave it."""
        self.tally.calls += len(x)
        with for_the_target():
            value, gradient = self.target.backend.value_and_grad(x.to(self.density.dtype))
        return value.double().nan_to_num(-math.inf, -math.inf, -math.inf), gradient

    def values(self, x: Tensor) -> Tensor:
        values = self.value_and_grad(x)[0]
        self.note_highest(x, values)
        return values

    def nothing_seen(self) -> tuple[Tensor, Tensor]:
        """A point (1, d) and its value, lower than any other."""
        return self.zeros(1, self.dim), self.zeros(1) - math.inf

    def note_highest(self, x: Tensor, values: Tensor) -> None:
        """Remembers the highest point seen, which the result will have to account for."""
        value, row = values.max(0, keepdim=True)
        point, best = self.highest
        self.highest = x[row].where(value > best, point), value.maximum(best)

    def through(self, transport: Transport | None) -> Run:
        """The same run on the target as this transport sees it."""
        if transport is None:
            return self
        if self._seen_through is None or self._seen_through[0] is not transport:
            other = copy.copy(self)
            other.target = self.target.through(transport)
            other.density, other._seen_through = other.target.density, None
            other.highest = self.nothing_seen()
            self._seen_through = transport, other
        return self._seen_through[1]

    def repetition(self, number: int) -> Run:
        """The same run with other random numbers, and with no checkpoint, bar or callback."""
        other = self.without_checkpoint()
        seed = hashlib.sha256(f"{self.random.seed} {number}".encode()).digest()
        other.random = Streams(int.from_bytes(seed[:8]), self.device)
        other.progress, other.hooks = Progress(), replace(self.hooks, callback=None)
        return other

    def anneal(self, problem: Problem) -> Outcome:
        problem = replace(problem, seed=self.random.seed, stream=self.random.advance())
        backend = self.through(problem.transport).target.backend
        if problem.calls > self.meter.left:
            raise OutOfCalls
        if self._ranks is None:
            outcome = backend.anneal(problem)
        else:  # every rank counts the whole, so that all reach the limit together
            before, outcome = self.meter.calls, self._ranks.anneal(backend, problem)
            self.meter.calls = before + problem.calls
        self.tally.calls += problem.calls
        self.progress.note(self.meter.calls)
        if self.tally.watching:
            self.tally.note_faults(outcome, problem.transport)
        return outcome

    def recall(self, name: str, compute: Callable[[], State]) -> State:
        """What a checkpoint holds under this name, or else the result of `compute`, stored there."""
        if self._checkpoint is None or (stored := self._checkpoint.get(name, self.device)) is None:
            return self.keep(name, compute())
        tally = self.tally
        state, self.random.position, tally.calls = stored[:3]
        tally.faults, tally.witness, tally.excess = stored[3:6]
        self.meter.calls = stored[6] if len(stored) > 6 else tally.calls  # format 1 has no count
        return state

    def has_kept(self, name: str) -> bool:
        return self._checkpoint is not None and name in self._checkpoint

    def without_checkpoint(self) -> Run:
        other = copy.copy(self)
        other._checkpoint = None
        return other

    def report(self, x: Tensor, weights: Tensor, parents: Tensor | None, **place: float) -> None:
        """Shows a set of particles, with these log weights, to the user's callback."""
        if self.hooks.callback:
            x, layout = x.to(self.density.dtype, copy=True), self.density.layout
            x, log_z = x if layout is None else layout.unscaled(x), float(log_mean(weights))
            parents = None if parents is None else parents.clone()
            self.hooks.callback(Step(x, weights.log_softmax(0), parents, log_z, **place))

    def start_over(self, name: str, state: State) -> State:
        """Keeps this in place of all that was kept so far."""
        if self._checkpoint is not None:
            self._checkpoint.forget_progress()
        return self.keep(name, state)

    def keep(self, name: str, state: State) -> State:
        if self._checkpoint is not None:
            tally = self.tally
            counts = [tally.calls, tally.faults, tally.witness, tally.excess, self.meter.calls]
            self._checkpoint.put(name, [state, self.random.position, *counts])
        return state
