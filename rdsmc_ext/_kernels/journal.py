"""The outcomes of costly launches, by which a run that met its time limit goes on.

The pilot has no state that could be stored. But it is a function of its seed and its launches, so a
later call runs it again and looks up each launch that has been done. The key is a digest of the whole
problem, so a run that takes another course, as on another processor, simply finds nothing.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable

import torch

from .._storage.trees import moved
from .outcome import Outcome
from .problem import Problem

Tensor = torch.Tensor

_BYTES_A_SECOND = 2e7  # A launch that makes more is about as quick to repeat as to store.


class Journal:
    def __init__(self, earlier: dict[str, Tensor]) -> None:
        self._earlier = earlier
        self._own: dict[str, Tensor] = {}

    @property
    def entries(self) -> dict[str, Tensor]:
        return self._earlier | self._own

    def settle(self) -> None:
        """Drops the launches so far, since a stored state now stands for them."""
        self._own = {}

    def outcome(self, problem: Problem, like: Tensor, solve: Callable[[], Outcome]) -> Outcome:
        """`like` is a point (1, d) of the run's dtype and device."""
        key = _key(problem, like)
        if key in self._earlier:
            self._own[key] = self._earlier.pop(key)
            return Outcome(self._own[key].to(like.device, copy=True), problem.chains, like.shape[1])
        began = time.monotonic()
        outcome = solve()
        if outcome.table.nbytes < _BYTES_A_SECOND * (time.monotonic() - began):
            self._own[key] = outcome.table.to("cpu", copy=True)
        return outcome


def _key(problem: Problem, like: Tensor) -> str:
    members = dict(vars(problem))
    del members["all_starts"]  # which only repeats two others
    if (reference := members.pop("reference")) is not None:
        members |= reference.packed(like, like.device.type)
    if (transport := members.pop("transport")) is not None:
        ones = torch.ones_like(like, dtype=torch.float64)
        members["image"] = moved(transport, like.device).forward(ones)[0]
    digest = hashlib.sha256()
    for name, member in members.items():
        is_tensor = isinstance(member, Tensor)
        digest.update(f"{name} {member.shape if is_tensor else member}".encode())
        digest.update(member.numpy(force=True).tobytes() if is_tensor else b"")
    return digest.hexdigest()
