"""Deterministic sites, of which the large ones are computed only when they are asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from .._storage.trees import storable
from .._target.coordinates import Coordinates
from .._target.mapping import Named
from .source import Source

Tensor = torch.Tensor

_LARGE = 1 << 21  # values of one site, over all samples
_AT_ONCE = 256  # samples


def all_but_the_large(coordinates: Coordinates, x: Tensor) -> tuple[Named, list[str]]:
    """The values at these points, and the names of the sites that are left out for their size.

    A site no larger than the parameters themselves is always kept.
    """
    if not coordinates.derived:
        return coordinates.constrain(x), []
    parts = []
    large: list[str] = []
    for rows in x.split(_AT_ONCE):
        values = coordinates.constrain(rows)
        most = max(_LARGE / len(x), 2 * x.shape[1])
        large = [name for name in coordinates.derived if values[name][0].numel() > most]
        parts.append({name: v for name, v in values.items() if name not in large})
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}, large


@dataclass(frozen=True)
class _Recipe:
    """The live model, and the samples in its coordinates."""

    source: Source
    x: Tensor

    def sites(self, names: list[str], rows: Tensor | slice) -> Named:
        self.source.check_unchanged()
        parts = map(self.source.density.coordinates.constrain, self.x[rows].split(_AT_ONCE))
        columns = zip(*([part[name] for name in names] for part in parts), strict=True)
        return dict(zip(names, map(torch.cat, columns), strict=True))


@storable("Derived")
@dataclass(frozen=True, eq=False, repr=False)
class Derived(Mapping[str, Tensor]):
    """Each site's (N, *shape) values. Without its live model, it no longer has the `large` ones."""

    kept: Named
    large: list[str]
    _recipe: ClassVar[_Recipe | None] = None  # no field, since it is never stored

    @classmethod
    def of(cls, kept: Named, large: list[str], source: Source | None, x: Tensor) -> Derived:
        found = cls(kept, large)
        object.__setattr__(found, "_recipe", source and _Recipe(source, x))
        return found

    @property
    def on_demand(self) -> list[str]:
        return self.large if self._recipe else []

    def at(self, rows: Tensor) -> Named:
        """Every site at these samples."""
        found = {name: values[rows] for name, values in self.kept.items()}
        if self._recipe is None:
            return found
        some = rows if len(rows) else rows.new_zeros(1)  # which gives the shapes
        return found | {k: v[: len(rows)] for k, v in self._recipe.sites(self.large, some).items()}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.large:
            return self.kept[name]
        if self._recipe is None:
            raise KeyError(
                f"{name!r} was left out of this result's file for its size. Save the result with "
                "keep_large=True, or compute it from the draws."
            )
        return self._recipe.sites([name], slice(None))[name]

    def __contains__(self, name: object) -> bool:
        return name in self.kept or name in self.on_demand

    def __iter__(self) -> Iterator[str]:
        return iter([*self.kept, *self.on_demand])

    def __len__(self) -> int:
        return len(self.kept) + len(self.on_demand)

    def __or__(self, other: Mapping[str, Tensor]) -> Named:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Tensor]) -> Named:
        return {**other, **self}

    def __reduce__(self) -> Any:
        """A pickle has no live model, and must lose nothing."""
        return (dict, (dict(self),)) if self._recipe else (Derived, (self.kept, self.large))

    def __repr__(self) -> str:
        return f"<derived: {list(self)}>"


def as_derived(sites: Mapping[str, Tensor]) -> Derived:
    return sites if isinstance(sites, Derived) else Derived(dict(sites), [])
