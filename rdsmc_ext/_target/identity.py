"""Tells one target from another, for checkpoints, process groups and kept kernels."""

from __future__ import annotations

import hashlib
import weakref
from typing import Any, NamedTuple

import torch

from .._torch_names import DispatchMode, storage_key
from .density import Density
from .dispatch import map_tensors, tensors_in
from .probe import trial_points

_TABLES: weakref.WeakValueDictionary[int, torch.Tensor] = (
    weakref.WeakValueDictionary()
)  # by storage


def as_table(values: Any) -> torch.Tensor:
    """A tensor that was computed from a user's density, and that no hash of data takes in.

    Its last bits depend on the processor, so they would tie a checkpoint to one machine.
    """
    table = torch.tensor(values, dtype=torch.float64, device="cpu")
    _TABLES[storage_key(table)] = table
    return table


class _Reader(DispatchMode):
    """Hashes every tensor that the target reads and did not compute itself."""

    def __init__(self, point: torch.Tensor) -> None:
        super().__init__()
        self._known = dict(_by_storage(point))
        self.digests: set[bytes] = set()
        self.saw_nan = False
        self.saw_table = False
        self.numbers: list[str] = []  # the Python numbers that it passes to torch

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        outside = {key: t for key, t in _by_storage((args, kwargs)) if key not in self._known}
        for key, tensor in outside.items():
            if key in _TABLES:
                self.saw_table = True
                continue
            self.saw_nan |= bool(tensor.isnan().any())
            self.digests.add(
                hashlib.sha256(tensor.detach().cpu().double().numpy().tobytes()).digest()
            )
        self.numbers.append(repr(map_tensors(lambda _: None, (args, kwargs))))
        result = op(*args, **(kwargs or {}))
        self._known.update(_by_storage(result))  # a view of the data is covered by the data's hash
        return result


def _by_storage(tree: Any) -> list[tuple[int, torch.Tensor]]:
    tensors = (tensor for tensor in tensors_in(tree) if tensor.layout == torch.strided)
    return [(storage_key(tensor), tensor) for tensor in tensors]


class Fingerprint(NamedTuple):
    values: torch.Tensor  # at fixed points
    data: str = ""  # a hash of the tensors that it reads, which also covers regions far from those
    has_tables: bool = False


def fingerprint(density: Density) -> Fingerprint:
    x = trial_points(32, density, (1.0, 0.1, 10.0, 100.0))
    precise = density.values_in_float64(x)
    values = density.values(x).double() if precise is None else precise
    values = values.cpu().nan_to_num(-1e300, 1e300, -1e300)
    if density.costly:
        return Fingerprint(values)
    reader = _read(density, x)
    data = hashlib.sha256(b"".join(sorted(reader.digests))).hexdigest()
    return Fingerprint(values, data, reader.saw_table)


def inputs(density: Density) -> tuple[bytes, set[bytes], list[str]]:
    """All that one evaluation takes in. While it stays the same, so does a trace of that path."""
    x = trial_points(2, density)
    reader = _read(density, x)
    return density.values(x).cpu().numpy().tobytes(), reader.digests, reader.numbers


def reads_nan(density: Density) -> bool:
    return _read(density, trial_points(2, density)).saw_nan


def _read(density: Density, x: torch.Tensor) -> _Reader:
    density.uploads.clear()  # so that it reads the data, and not a copy
    with _Reader(x) as reader:
        density.evaluate(x[:1] if density.batching == "native" else x[0], False)
    return reader
