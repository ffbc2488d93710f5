"""One row of a result's list of modes."""

from __future__ import annotations

from dataclasses import dataclass

from .._storage.trees import storable


@storable("Mode")
@dataclass(frozen=True)
class Mode:
    """A part of the mass that valleys separate from the rest.

    Attributes:
        share: Its share of Z.
        share_se: The standard error of that share.
        chains: How many of the search's chains reached it, or None if no chains searched. Symmetric
            modes each give the count for all of them together.
    """

    share: float
    share_se: float
    chains: int | None
