"""Whether float32 can resolve the density where its mass is."""

from __future__ import annotations

from dataclasses import replace

import torch

from .._messages import TargetError
from .._thresholds import TOLERATED_ROUNDING
from .run import Run


class NeedsFloat64(Exception):
    """The run should start again in float64."""


def rounding_error(run: Run, x: torch.Tensor) -> float:
    """Roughly how much rounding changes the log density at these points."""
    density = run.density
    x = x[:: -(-len(x) // 16)].to(density.dtype)
    value, gradient = density.value_and_grad(x)
    error = (
        torch.finfo(density.dtype).eps
        * (value.abs() + (gradient * x).nan_to_num(0, 0, 0).norm(dim=1)).double()
    )
    if density.dtype == torch.float32:
        try:
            exact = replace(density, dtype=torch.float64, cast=True).values(x.double())
            error = torch.maximum(error, (value - exact).abs())
        except TargetError:
            pass  # it runs in float32 only, so the estimate above must do
    finite = error[error.isfinite()]
    return float(finite.quantile(0.75)) if len(finite) else 0.0


def check_precision(run: Run, x: torch.Tensor) -> float:
    error = rounding_error(run, x)
    if error > TOLERATED_ROUNDING:
        ask_for_float64(run)
    return error


def ask_for_float64(run: Run) -> None:
    if run.may_restart:
        raise NeedsFloat64
