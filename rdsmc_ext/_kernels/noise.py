"""Sources of random numbers for code that runs in torch."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
import torch

from .problem import Problem


def generator(device: torch.device, *key: int) -> torch.Generator:
    """A generator of its own for each key, so that no draw depends on what ran before it."""
    seed = int(np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0])
    return torch.Generator(device).manual_seed(seed)


class Noise(Protocol):
    """Numbers for every chain of a problem, shaped like `like`: (particles, chains, d)."""

    def __init__(self, problem: Problem, like: torch.Tensor) -> None: ...

    def normal(self) -> torch.Tensor: ...

    def uniform(self) -> torch.Tensor:
        """(particles, chains), in (0, 1]."""
        ...


class TorchNoise:
    def __init__(self, problem: Problem, like: torch.Tensor) -> None:
        self._like = like
        self._generator = generator(
            like.device, problem.seed, problem.stream, problem.first_particle
        )

    def normal(self) -> torch.Tensor:
        return self._like.new_empty(self._like.shape).normal_(generator=self._generator)

    def uniform(self) -> torch.Tensor:
        return 1 - self._like.new_empty(self._like.shape[:2]).uniform_(generator=self._generator)


def philox(counter: list[np.ndarray], key: int) -> list[np.ndarray]:
    """Philox4x32-10, on 32-bit words held in uint64."""
    low = [key & 0xFFFFFFFF, key >> 32]
    mask = np.uint64(0xFFFFFFFF)
    for _ in range(10):
        first = counter[0] * np.uint64(0xD2511F53)
        third = counter[2] * np.uint64(0xCD9E8D57)
        counter = [
            (third >> 32) ^ counter[1] ^ np.uint64(low[0]),
            third & mask,
            (first >> 32) ^ counter[3] ^ np.uint64(low[1]),
            first & mask,
        ]
        low = [(low[0] + 0x9E3779B9) & 0xFFFFFFFF, (low[1] + 0xBB67AE85) & 0xFFFFFFFF]
    return counter


def xoshiro(state: list[np.ndarray]) -> np.ndarray:
    """One word of xoshiro128++, advancing four uint32 arrays in place."""
    total = state[0] + state[3]
    shifted = state[1] << 9
    result = (total << 7 | total >> 25) + state[0]
    for changed, other in ((2, 0), (3, 1), (1, 2), (0, 3)):
        state[changed] ^= state[other]
    state[2] ^= shifted
    state[3] = state[3] << 11 | state[3] >> 21
    return result


class KernelNoise:
    """The very numbers that the kernels draw, for checking them against the eager back end."""

    def __init__(self, problem: Problem, like: torch.Tensor) -> None:
        self._like = like
        particle, chain = np.indices(tuple(like.shape[:2]), dtype=np.uint64)
        particle += np.uint64(problem.first_particle)
        counter = [
            chain,
            particle & np.uint64(0xFFFFFFFF),
            particle >> 32,
            np.full_like(chain, problem.stream),
        ]
        self._state = [word.astype(np.uint32) for word in philox(counter, problem.seed)]

    def normal(self) -> torch.Tensor:
        columns: list[np.ndarray] = []
        while len(columns) < self._like.shape[2]:
            word = xoshiro(self._state)
            radius = np.sqrt(-2 * np.log(((word >> 1) + 0.5) / 2**31))
            angle = xoshiro(self._state).view(np.int32) * (math.pi / 2**32)
            columns += [radius * np.sin(angle), radius * np.cos(angle) * (1 - 2.0 * (word & 1))]
        return torch.from_numpy(np.stack(columns[: self._like.shape[2]], -1)).to(self._like)

    def uniform(self) -> torch.Tensor:
        return torch.from_numpy(((xoshiro(self._state) >> 1) + 0.5) / 2**31).to(self._like)
