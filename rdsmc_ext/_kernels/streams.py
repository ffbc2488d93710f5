"""Random numbers, keyed by the seed and by their place in the run."""

from __future__ import annotations

import copy
from typing import Any

import torch

from .noise import generator

Tensor = torch.Tensor

# Each phase has its own range of streams, so its draws do not depend on how long another ran.
# Checkpoints store the position, so new phases go at the end.
_PHASES = ("exploring", "fitting", "tuning", "sampling", "checking")
_STREAMS_A_PHASE = 1 << 29


def fresh_seed() -> int:
    return int(torch.randint(2**63 - 1, (), device="cpu"))


class Streams:
    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed = seed
        self._position = [0]  # which its views on other devices share
        self._device = device

    @property
    def position(self) -> int:
        return self._position[0]

    @position.setter
    def position(self, position: int) -> None:
        self._position[0] = position

    def on(self, device: torch.device) -> Streams:
        other = copy.copy(self)
        other._device = device
        return other

    def begin(self, phase: str) -> None:
        self.position = _PHASES.index(phase) * _STREAMS_A_PHASE

    def advance(self) -> int:
        self.position += 1
        return self.position

    def _next(self, dtype: torch.dtype, device: torch.device) -> dict[str, Any]:
        """The arguments with which torch draws from the next stream."""
        source = generator(device, self.seed, self.advance())
        return {"generator": source, "dtype": dtype, "device": device}

    def normal(self, *shape: int) -> Tensor:
        # Torch draws float32 normals several times faster.
        return torch.randn(shape, **self._next(torch.float32, self._device)).double()

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, **self._next(torch.float64, self._device))

    def host_uniform(self) -> float:
        return float(torch.rand((), **self._next(torch.float64, torch.device("cpu"))))
