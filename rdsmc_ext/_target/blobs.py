"""What a NumPy likelihood returns beside its value, as emcee's blobs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

Record = dict[str, np.ndarray]
Seen = dict[bytes, Record]  # by point


def named(extras: Sequence[Any]) -> Record:
    """A dict keeps its keys. Others are "blobs", or "blob_0" and so on if their shapes differ.

    Only numbers are kept, since a result holds no objects. Anything else becomes an empty array.
    """
    if len(extras) == 1 and isinstance(extras[0], Mapping):
        return {str(name): _numbers(value) for name, value in extras[0].items()}
    arrays = [_numbers(extra) for extra in extras]
    if len({array.shape for array in arrays}) == 1:
        return {"blobs": arrays[0] if len(arrays) == 1 else np.stack(arrays)}
    return {f"blob_{i}": array for i, array in enumerate(arrays)}


def _numbers(value: Any) -> np.ndarray:
    try:
        array = np.asarray(np.nan if value is None else value)
    except (TypeError, ValueError):
        return np.empty(0)
    return array.astype(np.float64) if array.dtype.kind in "biuf" else np.empty(0)


def aligned(seen: Seen, x: torch.Tensor, values: torch.Tensor) -> dict[str, torch.Tensor]:
    """The blobs of these points, in the shapes that the highest point gave. A point that gave other
    shapes gets NaN.
    """
    if not seen:
        return {}
    records = [seen.get(point.tobytes(), {}) for point in x.cpu().numpy()]
    found = {}
    for name, best in records[int(values.argmax())].items():
        gap = np.full(best.shape, np.nan)
        rows = [r[name] if name in r and r[name].shape == gap.shape else gap for r in records]
        found[name] = torch.from_numpy(np.stack(rows))
    return found


def joined(
    parts: Sequence[dict[str, torch.Tensor]], sizes: Sequence[int]
) -> dict[str, torch.Tensor]:
    """Concatenates the blobs of several batches, in the shapes of the last batch that has each
    name.
    """
    shapes = {name: value.shape[1:] for part in parts for name, value in part.items()}

    def rows(name: str, part: dict[str, torch.Tensor], size: int) -> torch.Tensor:
        if name in part and part[name].shape[1:] == shapes[name]:
            return part[name]
        return torch.full((size, *shapes[name]), torch.nan, dtype=torch.float64, device="cpu")

    return {
        k: torch.cat([rows(k, *pair) for pair in zip(parts, sizes, strict=True)]) for k in shapes
    }
