"""Nested values as JSON plus a list of arrays. Only classes that are registered here come back."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def storable(name: str) -> Callable[[Class], Class]:
    """Makes a dataclass part of the file format. That name and its fields change only by migration."""

    def register(cls: Class) -> Class:
        assert name not in _CLASSES, f"two classes are stored as {name}"
        _CLASSES[name] = cls
        _NAMES[cls] = name
        return cls

    return register


def flatten(value: Any, arrays: dict[str, np.ndarray], path: str) -> Any:
    """The JSON form of a value. Its tensors go into `arrays`, named by where they stand."""
    if isinstance(value, torch.Tensor):
        arrays[path] = value.detach().cpu().contiguous().numpy()
        return {"array": path}
    if dataclasses.is_dataclass(value):
        members = {
            f.name: flatten(getattr(value, f.name), arrays, f"{path}.{f.name}")
            for f in dataclasses.fields(value)
            # A new optional member then leaves every digest as it was.
            if not (f.default is None and getattr(value, f.name) is None)
        }
        return {"class": _NAMES[type(value)], "fields": members}
    if isinstance(value, dict):  # keys may be a user's text, so arrays are named by position
        return {
            "items": [
                [key, flatten(item, arrays, f"{path}.{i}")]
                for i, (key, item) in enumerate(value.items())
            ]
        }
    if isinstance(value, list | tuple):
        return [flatten(item, arrays, f"{path}.{i}") for i, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    return value


def unflatten(tree: Any, arrays: dict[str, np.ndarray], device: torch.device) -> Any:
    if isinstance(tree, list):
        return [unflatten(item, arrays, device) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return torch.from_numpy(arrays[tree["array"]]).to(device, copy=True)
    if "class" in tree:
        return _CLASSES[tree["class"]](
            **{name: unflatten(item, arrays, device) for name, item in tree["fields"].items()}
        )
    if "items" in tree:
        return {key: unflatten(item, arrays, device) for key, item in tree["items"]}
    return float(tree["float"])


def moved(value: Any, device: torch.device, dtype: torch.dtype = torch.float64) -> Any:
    """A record with all its tensors on this device, and the floating ones in this dtype."""
    if isinstance(value, torch.Tensor):
        return value.to(device, dtype if value.is_floating_point() else value.dtype)
    if isinstance(value, list):
        return [moved(item, device, dtype) for item in value]
    if hasattr(value, "_code"):  # it holds a user's code beside its fields
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        members = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return type(value)(**{name: moved(v, device, dtype) for name, v in members.items()})
    return value


def copied(value: Any, device: torch.device) -> Any:
    """A storable value, as if it had been stored and then loaded onto this device."""
    arrays: dict[str, np.ndarray] = {}
    return unflatten(flatten(value, arrays, ""), arrays, device)


def digest(value: Any) -> str:
    arrays: dict[str, np.ndarray] = {}
    hasher = hashlib.sha256(json.dumps(flatten(value, arrays, ""), sort_keys=True).encode())
    for array in arrays.values():
        hasher.update(array.tobytes())
    return hasher.hexdigest()
