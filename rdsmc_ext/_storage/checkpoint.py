"""A run's saved progress. Every draw is keyed by the seed, so resuming repeats the same bits."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from . import files
from .trees import flatten, unflatten


def digest(value: Any) -> str:
    arrays: dict[str, np.ndarray] = {}
    hasher = hashlib.sha256(json.dumps(flatten(value, arrays, ""), sort_keys=True).encode())
    for array in arrays.values():
        hasher.update(array.tobytes())
    return hasher.hexdigest()


class Checkpoint:
    def __init__(self, path: Path, content: bytes | None, writes: bool) -> None:
        """`content` is the file's, if it exists. Only one rank of a group `writes`."""
        self._path, self._writes = path, writes
        self._stored: dict[str, Any] = (
            {} if content is None else files.decode("checkpoint", content, path)
        )

    @property
    def seed(self) -> int | None:
        return self._stored.get("identity", {}).get("seed")

    def claim(self, identity: dict[str, Any]) -> None:
        """Ties the file to this run, or refuses a file that belongs to another."""
        known = self._stored.get("identity", {})
        # Before version 0.3, priors and constraints rounded differently and read other tables.
        rough = "set of charts" in identity and "set of charts" not in known
        for name, stored in known.items():
            if not (_similar if rough else _same)(name, stored, identity.get(name)):
                raise ValueError(
                    f"The checkpoint {self._path} belongs to a run with another {name}. It is left as it "
                    "is. Repeat that run's call to resume it, or choose another path."
                )
        if "identity" not in self._stored:
            self.put("identity", identity)

    def __contains__(self, name: str) -> bool:
        return name in self._stored

    def get(self, name: str, device: torch.device) -> Any:
        arrays: dict[str, np.ndarray] = {}
        return unflatten(flatten(self._stored.get(name), arrays, name), arrays, device)

    def put(self, name: str, value: Any) -> None:
        self._stored[name] = value
        if self._writes:
            files.write(self._path, files.encode("checkpoint", self._stored))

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


def _similar(name: str, stored: Any, value: Any) -> bool:
    if isinstance(stored, torch.Tensor) and stored.shape == value.shape and stored.dim() == 1:
        near = torch.arange(len(stored), device=stored.device) % 4 < 2  # to the origin
        return bool(torch.isclose(stored, value, 1e-4, 5e-3)[near].double().mean() >= 0.75)
    return name == "set of data" or _same(name, stored, value)


def _same(name: str, stored: Any, value: Any) -> bool:
    """A target's values may differ in their last bits between machines and versions of torch."""
    if isinstance(stored, torch.Tensor):
        return stored.shape == value.shape and torch.allclose(stored, value, rtol=1e-9, atol=1e-9)
    return bool(stored == value)
