"""A run's saved progress. Every draw is keyed by the seed, so resuming repeats the same bits."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from . import files
from .identities import first_difference
from .trees import copied, storable


@storable("Entry")
@dataclass(frozen=True)
class Entry:
    """A state of the run, with how far its random streams and its counts had come."""

    state: Any
    stream: int
    kernel_calls: int  # made by the samplers, as in `Result.history`
    calls: int  # all of them, as in `Result.calls`
    faults: torch.Tensor  # these three are explained in _kernels/counts.py
    witness: torch.Tensor
    excess: torch.Tensor


class Checkpoint:
    def __init__(self, path: Path, content: bytes | None, writes: bool) -> None:
        """`content` is the file's, if it exists. Only one rank of a group `writes`."""
        self._path = path
        self._writes = writes
        self._stored: dict[str, Any] = (
            {} if content is None else files.decode("checkpoint", content, path)
        )

    @property
    def seed(self) -> int | None:
        return self._stored.get("identity", {}).get("seed")

    def claim(self, identity: dict[str, Any], settings: list[Any]) -> None:
        """Ties the file to this run, or refuses a file that belongs to another.

        `settings` is what the identity's "method" is the digest of.
        """
        if "identity" not in self._stored:
            self.put("identity", identity)
        elif name := first_difference(self._stored, identity, settings):
            raise ValueError(
                f"The checkpoint {self._path} belongs to a run with another {name}. It is left as it "
                "is. Repeat that run's call to resume it, or choose another path."
            )

    def __contains__(self, name: str) -> bool:
        return name in self._stored

    def get(self, name: str, device: torch.device) -> Any:
        return copied(self._stored.get(name), device)

    def put(self, name: str, value: Any) -> None:
        self._stored[name] = value
        if self._writes:
            files.write(self._path, files.encode("checkpoint", self._stored))

    def drop(self, name: str) -> None:
        """The file keeps it until the next `put`."""
        self._stored.pop(name, None)

    def forget_progress(self) -> None:
        """The file keeps it until the next `put`."""
        kept = ("identity", "float64", "denoised")
        self._stored = {k: v for k, v in self._stored.items() if k in kept}

    @property
    def restarted(self) -> bool | None:
        """None for a first start, or else whether the density is denoised."""
        return self._stored.get("denoised", False) if "float64" in self._stored else None

    def restart(self, denoised: bool) -> None:
        self.forget_progress()
        self._stored["denoised"] = denoised
        self.put("float64", True)
