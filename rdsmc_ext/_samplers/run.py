"""What the phases of one call share: the back end, random streams, counts, progress and storage."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch

from .._backends.compiled import Target
from .._backends.noise import generator
from .._backends.problem import INFINITE_VALUES, NAN_VALUES, Outcome, Problem
from .._results.checkpoint import Checkpoint
from .._threads import for_the_target
from .ranks import Ranks

Tensor = torch.Tensor
State = TypeVar("State")

# Each phase has its own range of streams, so its draws do not depend on how long another ran.
PHASES = ("scouting", "fitting", "tuning", "sampling", "checking")
_STREAMS_A_PHASE = 1 << 29


class Run:
    def __init__(
        self,
        target: Target,
        seed: int,
        progress: bool | None = False,
        ranks: Ranks | None = None,
        checkpoint: Checkpoint | None = None,
        may_restart: bool = True,
    ) -> None:
        self.target, self.density, self.seed = target, target._density, seed
        self.dim, self.device = target.dim, target._density.device
        self.may_restart = (
            may_restart and target._free_dtype and self.density.dtype == torch.float32
        )
        self._ranks, self._checkpoint = ranks, checkpoint
        self._bar = _progress_bar(progress)
        self._stream = 0
        self.gradients = 0
        # Over the sampling phase's first draws: their number, NaN values, bad gradients, infinities.
        self.faults = torch.zeros(4, dtype=torch.float64, device=self.device)
        self.witness = torch.zeros(self.dim, dtype=torch.float64, device=self.device)
        self.excess = self.faults.new_zeros(())  # of log h over the rejection estimator's bound

    def begin(self, phase: str, steps: int | None = None) -> None:
        self._stream = PHASES.index(phase) * _STREAMS_A_PHASE
        if self._bar is not None:
            self._bar.set_description(phase, refresh=False)
            self._bar.total = steps
            self._bar.reset()

    def show(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def generator(self, device: torch.device | None = None) -> torch.Generator:
        self._stream += 1
        return generator(device or self.device, self.seed, self._stream)

    def normal(self, *shape: int) -> Tensor:
        # Torch draws float32 normals several times faster.
        return torch.randn(
            shape, generator=self.generator(), dtype=torch.float32, device=self.device
        ).double()

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(
            shape, generator=self.generator(), dtype=torch.float64, device=self.device
        )

    def host_uniform(self) -> float:
        cpu = torch.device("cpu")
        return float(torch.rand((), generator=self.generator(cpu), dtype=torch.float64, device=cpu))

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density, with -inf wherever it is not finite, and its gradient, in float64."""
        outcome = self.anneal(Problem(len(x), moves=0, start=x, beta_to=0, bare=True))
        return outcome.pick_log_h, outcome.mean_force.double()

    def values(self, x: Tensor) -> Tensor:
        """The log density alone, for a look that is too quick to repay the making of chains."""
        self.gradients += len(x)
        with for_the_target():
            values = self.target._backend.value_and_grad(x.to(self.density.dtype))[0]
        return values.double().nan_to_num(-math.inf, -math.inf, -math.inf)

    def anneal(self, problem: Problem) -> Outcome:
        self._stream += 1
        problem = replace(problem, seed=self.seed, stream=self._stream)
        backend = self.target._backend
        outcome = (
            backend.anneal(problem) if self._ranks is None else self._ranks.anneal(backend, problem)
        )
        self.gradients += problem.particles * problem.chains * problem.evaluations
        if PHASES[self._stream // _STREAMS_A_PHASE] == "sampling":
            self.note_faults(outcome)
        return outcome

    def note_faults(self, outcome: Outcome) -> None:
        counts = outcome.table[:, NAN_VALUES : INFINITE_VALUES + 1].double()
        nan, infinite = counts[:, 0], counts[:, INFINITE_VALUES - NAN_VALUES]
        rank, row = (nan.sign() + 2 * infinite.sign()).max(0, keepdim=True)
        better = rank > self.faults[1].sign() + 2 * self.faults[3].sign()
        self.witness = torch.where(better, outcome.witness[row][0].double(), self.witness)
        self.faults = self.faults + torch.cat(
            [counts.new_full((1,), len(counts) * outcome.chains), counts.sum(0)]
        )

    def recall(self, name: str, compute: Callable[[], State]) -> State:
        """What a checkpoint holds under this name, or else the result of `compute`, stored there."""
        if self._checkpoint is None or (stored := self._checkpoint.get(name, self.device)) is None:
            return self.keep(name, compute())
        state, self._stream, self.gradients, self.faults, self.witness, self.excess = stored
        return state

    def keep(self, name: str, state: State) -> State:
        if self._checkpoint is not None:
            self._checkpoint.put(
                name, [state, self._stream, self.gradients, self.faults, self.witness, self.excess]
            )
        return state


def _progress_bar(progress: bool | None) -> Any:
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not progress:
        return None
    from tqdm import tqdm

    return tqdm(leave=False, unit=" steps")
