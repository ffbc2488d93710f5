"""The live model behind a result."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from .._frontends.interface import Model
from .._target.density import Density
from .._target.meter import Meter

Tensor = torch.Tensor


@dataclass(frozen=True)
class Source:
    """The model behind a result, which is never stored. A few values show whether it has changed."""

    model: Model
    density: Density
    x: Tensor
    values: Tensor

    def check_unchanged(self) -> None:
        if self.model.oracle:  # another library's model was copied, with its data as they were
            return
        now = replace(self.density, meter=Meter()).values(self.x).double()
        if not torch.allclose(now, self.values, 1e-5, 0.02):
            raise ValueError(
                "The model's data have changed since this result was made, so its likelihood is another. "
                "Restore them, or pass log_likelihood= and posterior_predictive=, or False for each."
            )
