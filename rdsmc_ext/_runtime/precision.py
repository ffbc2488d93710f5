"""Whether the dtype can resolve the density, and a second start where it cannot."""

from __future__ import annotations

import math

import torch

from .._messages import TargetError
from .._target.rounding import nudged
from .._thresholds import LOST_IN_ROUNDING, TOLERATED_ROUNDING, equilibrium_rise
from .run import Run

Tensor = torch.Tensor

_REMEMBERED = 16  # checks
# In a coordinate, beside half its size. Noise comes from huge terms that cancel, and even a logarithm
# must move much further for its terms to grow from harmless to huge.
_NEAR = 3.0


class StartAgain(Exception):
    """The run should start again: in float64 if the user left that open, and perhaps denoised."""

    def __init__(self, denoised: bool) -> None:
        self.denoised = denoised


def ask_for_float64(run: Run) -> None:
    """Starts the run again in float64, if it is in float32 and the user left that open."""
    if run.may_restart and run.target.free_dtype and run.density.dtype == torch.float32:
        raise StartAgain(run.density.denoised)


def _in_float64(run: Run, x: Tensor) -> Tensor | None:
    """More exact values than the run's own, if there are any."""
    return None if run.density.dtype == torch.float64 else run.density.values_in_float64(x)


class NoiseCheck:
    """Asks for a denoised restart if the highest of some values are rounding noise. Chains climb noise
    as they would a mode.

    That takes torch, which is slow on tall data or a long loop. So the check remembers the points at
    which the error was far too small to matter, and is not repeated beside them.
    """

    def __init__(self) -> None:
        self._precise: list[tuple[Tensor, Tensor]] = []  # points and their values

    def __call__(self, run: Run, x: Tensor, values: Tensor) -> None:
        density = run.density
        may_restart = run.may_restart and run.target.may_denoise
        if not may_restart or density.denoised or density.gradient_free:
            return
        values, rows = values.double().topk(min(len(x), density.affordable(11, 3)))
        x = x[rows].to(density.device, density.dtype)
        values = values.to(density.device)
        if self._beside_precise_points(x, values):
            return
        if (exact := _in_float64(run, x)) is not None:
            error = values - exact
        else:
            beside, error = density.value_and_error(nudged(x))
            error = error.fmax(values - beside)
        allowed = LOST_IN_ROUNDING + 1e-3 * values.abs()
        if (values.isfinite() & (error > allowed)).any():
            raise StartAgain(True)
        precise = error.abs() < math.sqrt(torch.finfo(density.dtype).eps) * allowed
        self._precise.append((x[precise], values[precise]))

    def _beside_precise_points(self, x: Tensor, values: Tensor) -> bool:
        """Whether each point is near a precise one, and no higher than it but by chance."""
        if not self._precise:
            return False
        known, heights = map(torch.cat, zip(*self._precise[-_REMEMBERED:], strict=True))
        near = ((x[:, None] - known).abs() <= _NEAR + known.abs() / 2).all(2)
        no_higher = values[:, None] <= heights + equilibrium_rise(x.shape[1])
        return bool((near & no_higher).any(1).all())


def rounding_error(run: Run, x: Tensor) -> float:
    """Roughly how much rounding changes the log density at these points. NaN if that is unknown."""
    density = run.density
    x = x.to(density.device, density.dtype)
    if density.denoised:  # any mass near the noise may go on within it
        return float(density.value_and_error(x)[1].max())
    x = x[:: -(-len(x) // density.affordable(16, 8))]
    exact = _in_float64(run, x)
    bounded = exact is None and not density.gradient_free
    value, gradient, bound = (part.double() for part in density.analysed(x, bounded))
    size = value.abs() + (gradient.nan_to_num(0, 0, 0) * x).norm(dim=1)
    # The bound adds up errors that mostly cancel.
    error = torch.maximum(torch.finfo(density.dtype).eps * size, bound / 10)
    if exact is not None:
        error = torch.maximum(error, (value - exact).abs())
        if run.target.backend.name == "fused":  # whose sums and pooled rows round in other ways
            error = torch.maximum(error, (run.kernels.value_and_grad(x)[0].to(exact) - exact).abs())
    error = error.nan_to_num(math.inf, math.inf).where(value.isfinite(), math.nan)
    return float(error.nanquantile(0.75, interpolation="higher"))


def check_maps(run: Run) -> None:
    """A map can be so steep, as across a valley, that float32 parts its kernel from the original."""
    try:
        run.kernels.verify_maps()
    except TargetError as error:
        if run.density.dtype != torch.float32:
            raise
        ask_for_float64(run)
        raise TargetError(
            "The map that was fitted to this target is too steep for float32. "
            "Pass dtype=torch.float64."
        ) from error


def check_precision(run: Run, x: Tensor) -> float:
    error = rounding_error(run, x)
    if not error <= TOLERATED_ROUNDING:
        ask_for_float64(run)
    return error


def lost_to_overflow(run: Run, x: Tensor) -> float:
    """The share of points, spread twice as wide as these, that have mass which the dtype cannot
    hold.

    In float32, those are found by comparing with float64. In float64, the sign is a parameter at
    its limits that still changes the density.
    """
    # Down an endless neck, a coordinate's square underflows.
    lost = (x.abs() < math.sqrt(torch.finfo(run.density.dtype).tiny)).any(1)
    lost |= run.density.coordinates.unresolved(x.to(run.density.dtype), run.density.values)
    wider = x.lerp(x.roll(len(x) // 2, 0), -0.5)
    if not run.density.gradient_free and (exact := _in_float64(run, wider)) is not None:
        lost |= (exact > run.values(x).min()) & ~run.values(wider).isfinite()
    if (share := float(lost.double().mean())) > 0:
        ask_for_float64(run)
    return share
