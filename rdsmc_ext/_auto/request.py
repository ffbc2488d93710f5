"""What the user asked for."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from .._settings import Method

Tensor = torch.Tensor


@dataclass(frozen=True)
class Request:
    settings: Method | None
    N: int
    tolerance: float | None = None
    init: Tensor | None = None
    earlier: Method | None = None  # of the result that `init` is from, if this is a refit
    dropped_init: str | None = None  # why that result could not be used

    @property
    def may_pool(self) -> bool:
        """A named method stays unbiased."""
        return self.settings is None
