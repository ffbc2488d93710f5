"""What a result keeps of its model: the labels of its axes, and its data."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from .._frontends.interface import Model
from .._messages import optional
from .._storage.trees import storable
from .._target.mapping import Named

Tensor = torch.Tensor

_OF_DATETIME: dict[str, Any] = {
    "date": datetime.date,
    "datetime": datetime.datetime,
    "time": datetime.time,
}


@storable("Description")
@dataclass(frozen=True, eq=False)
class Description:
    dims: dict[str, list[str | None]] = field(default_factory=dict)  # of each variable
    labels: dict[str, list[Any]] = field(
        default_factory=dict
    )  # of each axis, as `_stored` has them
    observed: Named = field(default_factory=dict)
    constants: Named = field(default_factory=dict)
    potentials: list[str] = field(default_factory=list)  # that may or may not be part of the prior

    @classmethod
    def of(cls, model: Model) -> Description:
        return cls(
            dims={name: list(axes) for name, axes in model.dims.items()},
            labels={axis: list(map(_stored, labels)) for axis, labels in model.coords.items()},
            observed=_copied(model.observed()),
            constants=_copied(model.constants),
            potentials=[name for caveat in model.caveats for name in caveat.potentials],
        )

    @property
    def coords(self) -> dict[str, list[Any]]:
        return {axis: list(map(_restored, labels)) for axis, labels in self.labels.items()}

    def labels_of(self, name: str, shape: Sequence[int]) -> list[Sequence[Any]]:
        """For each axis of a variable, its labels as text if they tell its places apart, or else those."""
        found: list[Sequence[Any]] = [range(size) for size in shape]
        for axis, known in enumerate(self.dims.get(name, [])[: len(shape)]):
            texts = [_as_text(_restored(label)) for label in self.labels.get(known or "", ())]
            if len(set(texts)) == len(texts) == shape[axis]:
                found[axis] = texts
        return found


def _copied(data: Mapping[str, Any]) -> Named:
    found = {}
    for name, values in data.items():
        array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
        if array.dtype.kind in "biuf":  # a sparse matrix is no variable for ArviZ
            found[name] = torch.from_numpy(array.copy())
    return found


def _stored(label: Any) -> Any:
    """A label as JSON can hold it: itself, or its kind and its parts. An unknown kind becomes text."""
    kind = type(label).__name__
    if isinstance(label, np.datetime64 | np.timedelta64):
        return {"numpy": [str(label.dtype), int(label.astype(np.int64))]}
    if isinstance(label, np.generic):
        return _stored(label.item())
    if isinstance(label, tuple):
        return {"tuple": list(map(_stored, label))}
    if kind == "Timestamp":
        return {kind: [label.isoformat(), label.tz and str(label.tz)]}
    if kind == "Timedelta":
        return {kind: [label.isoformat()]}
    if kind == "Period":
        return {kind: [label.start_time.isoformat(), label.freqstr]}
    if kind == "Interval" and hasattr(label, "closed"):
        return {kind: [_stored(label.left), _stored(label.right), label.closed]}
    if isinstance(label, datetime.date | datetime.time) and kind in _OF_DATETIME:
        return {kind: [label.isoformat()]}
    return label if type(label) in (str, int, float, bool, type(None)) else str(label)


def _restored(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    ((kind, parts),) = label.items()
    parts = list(map(_restored, parts))
    if kind == "tuple":
        return tuple(parts)
    if kind == "numpy":
        return np.array(parts[1]).astype(parts[0])[()]
    if kind in _OF_DATETIME:
        return _OF_DATETIME[kind].fromisoformat(*parts)
    pandas = optional("pandas", "arviz")
    if kind == "Timestamp":
        return (
            pandas.Timestamp(parts[0]).tz_convert(parts[1])
            if parts[1]
            else pandas.Timestamp(parts[0])
        )
    return {"Timedelta": pandas.Timedelta, "Period": pandas.Period, "Interval": pandas.Interval}[
        kind
    ](*parts)


def _as_text(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_as_text, label))})"
    return re.sub(r"[ T]00:00:00(\.0+)?$", "", str(label))
