"""Shares the inner estimates among the ranks of a process group.

Every rank runs the whole outer loop on the same numbers, and anneals only its own slice of the
particles. Before each exchange the ranks swap a status word, which is how a failure spreads.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as distributed

from .outcome import Outcome
from .problem import Backend, Problem


class RankFailed(RuntimeError):
    pass


class Ranks:
    def __init__(self, group: Any) -> None:
        if not (distributed.is_available() and isinstance(group, distributed.ProcessGroup)):
            raise TypeError(
                "group must be a torch.distributed process group that includes this rank, such as "
                f"torch.distributed.group.WORLD after init_process_group, not {group!r}"
            )
        self._group = group
        self.rank = group.rank()
        self._size = group.size()
        on_gpu = "cpu:" not in distributed.get_backend_config(group)
        self._device = torch.device(f"cuda:{torch.cuda.current_device()}" if on_gpu else "cpu")

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """All ranks leave this block without an error, or none does."""
        try:
            yield
        except RankFailed:
            raise
        except BaseException:
            with contextlib.suppress(RankFailed):
                self._status(-1)
            raise
        self._status(0)

    def from_first(self, message: bytes) -> bytes:
        """Gives every rank the message that rank 0 passed."""
        length = self._status(len(message))[0]
        padded = bytearray(message if self.rank == 0 else length) + b"\0"
        first = self._gather(torch.frombuffer(padded, dtype=torch.uint8))[0]
        return first[:length].numpy().tobytes()

    def merge_dicts(self, part: dict[Any, Any]) -> dict[Any, Any]:
        """All the ranks' dicts as one."""
        if not any(self._status(len(part))):
            return part
        parts: list[Any] = [None] * self._size
        distributed.all_gather_object(parts, part, group=self._group)
        return {key: value for each in parts for key, value in each.items()}

    def solve(self, backend: Backend, problem: Problem) -> Outcome:
        granule = backend.granule(problem)
        share = -(-problem.particles // (granule * self._size)) * granule
        # A rank with nothing left to do repeats the first slice, so that all send the same shape.
        begin = self.rank * share if self.rank * share < problem.particles else 0
        outcome = backend.solve(problem.slice(begin, begin + share))
        table = outcome.table
        self._status(0)
        parts = self._gather(torch.nn.functional.pad(table, (0, 0, 0, share - len(table))))
        return Outcome(torch.cat(parts)[: problem.particles], problem.chains, outcome.dim)

    def _status(self, word: int) -> list[int]:
        words = torch.cat(self._gather(torch.tensor([word], device="cpu"))).tolist()
        if -1 in words:
            raise RankFailed(
                f"Rank {words.index(-1)} failed, so the run stopped. Its own error says why."
            )
        return words

    def _gather(self, tensor: torch.Tensor) -> list[torch.Tensor]:
        sent = tensor.to(self._device)
        parts = [torch.empty_like(sent) for _ in range(self._size)]
        try:
            distributed.all_gather(parts, sent, group=self._group)
        except RuntimeError as error:
            raise RankFailed(f"Another rank died or did not answer: {error}") from error
        return [part.to(tensor.device) for part in parts]
