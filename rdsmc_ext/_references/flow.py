"""A user's torch transforms as a transport. Their code is never stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch.distributions import ComposeTransform, Transform

from .._messages import TargetError, describe
from .._storage.trees import storable
from .._target.dispatch import Cast
from .._target.transport import Transport

Tensor = torch.Tensor


@storable("Flow")
@dataclass(frozen=True, eq=False)
class Flow(Transport):
    images: list[float]  # of some fixed points, which tell one flow from another
    _transform: ClassVar[Transform | None] = None

    @classmethod
    def of(cls, transforms: Sequence[Transform], dim: int) -> Flow:
        flow = cls([])
        object.__setattr__(flow, "_transform", ComposeTransform(list(transforms)))
        y = torch.randn(5, dim, generator=torch.Generator().manual_seed(0), device="cpu").double()
        try:
            x, log_det = flow.forward(y)
            back = flow.inverse(x)
        except Exception as error:
            raise TargetError(
                f"The reference's transforms raised {describe(error)}. They must map a batch (B, {dim}) "
                "both ways, and give log_abs_det_jacobian."
            ) from error
        undone = x.shape == y.shape and torch.allclose(back, y, 1e-3, 1e-3)
        if not (undone and log_det.isfinite().all()):
            raise TargetError(
                "The reference's transforms give NaN, or their inverse does not undo them."
            )
        flow.images.extend(float(f"{value:.6g}") for value in x.flatten().tolist())
        return flow

    def _code(self) -> Transform:
        if self._transform is None:
            raise ValueError(
                "A stored result does not hold its flow's code. Pass that reference again."
            )
        return self._transform

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        with Cast(y.dtype, y.device):
            x = self._code()(y)
            return x, self._code().log_abs_det_jacobian(y, x).reshape(len(y), -1).sum(1)

    def inverse(self, x: Tensor) -> Tensor:
        with Cast(x.dtype, x.device):
            return self._code().inv(x)
