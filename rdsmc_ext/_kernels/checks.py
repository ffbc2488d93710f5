"""Compares kernels with torch before they are trusted."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

import torch

from .. import _core
from .._compiler.ir import Unsupported
from .._compiler.program import Program
from .._messages import TargetError
from .._target.density import Density
from .._target.probe import trial_points
from .eager import Eager
from .fused import Fused
from .machine import Machine
from .noise import KernelNoise
from .problem import Backend, Problem
from .stepwise import Stepwise

Tensor = torch.Tensor
_ROUNDING_MARGIN = 50  # the bound takes each op to be exact to an ULP, and lgamma is to 48


@contextlib.contextmanager
def _subnormals_flushed() -> Iterator[None]:
    before = _core.flush_subnormals(True)
    try:
        yield
    finally:
        _core.flush_subnormals(before)


def _table(value: Tensor, gradient: Tensor) -> Tensor:
    return torch.cat([value[:, None], gradient], 1).double()


def disagreement(backend: Backend, density: Density, x: Tensor) -> str | None:
    """Says how a compiled target differs from the original at these points, if it does.

    Where the original itself changes with the dtype, or has a large rounding error, the point is
    ill-conditioned and gets that much more room. One point in 32 may still differ, as at a jump.
    """
    single = density.dtype == torch.float32
    ours = _table(*backend.outputs_to_check(x)).cpu()
    density = density.on_the_host()  # where torch can flush subnormals as the kernels do
    x = x.to(density.device)
    ours = ours.to(x.device)
    with _subnormals_flushed():
        theirs = _table(*density.value_and_grad(x))
    inside = theirs[:, :1].isfinite()
    judged = theirs.isfinite() & inside
    steepest = theirs[:, 1:].abs().nan_to_num(0, 0, 0).amax(1, keepdim=True)
    size = 1 + torch.cat([theirs[:, :1].abs(), steepest.expand_as(x)], 1)
    room = size * (1e-4 if single else 1e-9)

    def wrong() -> Tensor:
        return (judged & ~((ours - theirs).abs() <= room)).any(1) | (
            ours[:, 0].isfinite() & ~inside[:, 0]
        )

    if not wrong().any():
        return None
    other = torch.float64 if single else torch.float32
    with contextlib.suppress(TargetError):
        moved = _table(*density.cast_to(other).value_and_grad(x.to(other)))
        shift = (moved - theirs).abs()
        shift[:, 1:] = shift[:, 1:].amax(1, keepdim=True)
        room = room + shift.nan_to_num(torch.inf) * (30 if single else 1e-3)
        stable = moved[:, :1].isfinite() == inside
        judged = judged & stable & room.isfinite()
        inside = inside | ~stable
    if wrong().any() and not density.gradient_free:
        error = density.value_and_error(x)[1].double().nan_to_num(torch.inf)[:, None]
        room = room + error * _ROUNDING_MARGIN
    if (rows := wrong().nonzero()[:, 0]).numel() <= len(x) // 32:
        return None
    row = int(rows[0])
    column = int(((ours[row] - theirs[row]).abs() / room[row]).nan_to_num(torch.inf).argmax())
    return (
        f"the compiled {'gradient' if column else 'value'} differs from the original at {len(rows)} of "
        f"{len(x)} points ({ours[row, column]:.7g} against {theirs[row, column]:.7g})"
    )


def _tame(x: Tensor) -> Tensor:
    return (x.sin() - x.square() / 2).sum(-1)


@functools.cache
def check_machine(machine: Machine, name: str, dtype: torch.dtype, device: torch.device) -> None:
    """Runs a few chains on a GPU and in torch, on the same random numbers.

    The target is our own, since on a steep one rounding alone would part the two.
    """
    density = Density(_tame, "native", 3, dtype, device, guarded=False, cast=False)
    backend: Backend = Stepwise(density, machine)
    if name == "fused":
        backend = Fused(density, Program(density.at_point, trial_points(1, density)[0]), machine)
    problem = Problem(particles=19, chains=3, levels=2, leapfrogs=2, step=0.3, jitter=0.5, seed=1)
    ours = backend.solve(problem)
    theirs = Eager(density, KernelNoise).solve(problem)
    agree = torch.isclose(ours.log_mean, theirs.log_mean, rtol=1e-3, atol=1e-3)
    agree &= torch.isclose(ours.pick, theirs.pick, rtol=1e-3, atol=1e-3).all(1)
    if agree.double().mean() < 0.8:  # rounding can turn a Metropolis test
        raise Unsupported(f"the {name} CUDA kernel disagrees with torch; please report this")


def check_resampling(machine: Machine, device: torch.device) -> None:
    count = 1001
    weights = (torch.arange(count, dtype=torch.float64, device=device) * 7 % 13).square()
    places = (torch.arange(count, dtype=torch.float64, device=device) + 0.37) * (
        weights.sum() / count
    )
    if not torch.equal(
        machine.resample(weights.log(), count, 0.37), torch.searchsorted(weights.cumsum(0), places)
    ):
        raise Unsupported("the CUDA resampling kernels disagree with torch; please report this")
