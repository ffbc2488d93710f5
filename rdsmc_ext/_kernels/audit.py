"""Compares a translated target, as its back end computes it, with its library's own log density.

A difference counts only at a point that could hold mass. Far below that, both sides overflow and round
in ways of their own, and no answer depends on which is right.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import torch

from .._messages import show
from .._target.density import Density, Function
from .._target.probe import trial_points
from .noise import generator
from .problem import Backend

Tensor = torch.Tensor

_DEPTH = 20.0  # nats below the points that are known to matter, down to which differences count
_SLOPE_ROOM = 0.01  # of the gradient's size. An error there only slows the chains
_STEP = 1e-5  # of a central difference
_ERROR_MARGIN = 50  # times the bound on our own rounding error


class Mistranslated(Exception):
    """The translation cannot be used, and the library's own function must be."""


def audit_at_the_start(backend: Backend, density: Density) -> None:
    """Checks at draws from the prior and around the origin. The highest of them sets the level."""
    _audit(backend, density, _starts(density), 0)


def audit_at_the_samples(
    backend: Backend, density: Density, samples: Tensor, nan_at: Tensor
) -> None:
    """Checks at the samples. Since they avoid any region that the translation has emptied, it also
    checks points beyond them, the first ones again, and those of `nan_at` at which the run met NaN.
    """
    wider = samples.lerp(samples.roll(len(samples) // 2, 0), -0.5)
    others = [nan_at.to(samples), wider, _starts(density)]
    _audit(backend, density, torch.cat([samples, *others]), len(samples))


def _starts(density: Density) -> Tensor:
    around = trial_points(32, density, (1.0, 0.3, 3.0))
    drawn = density.coordinates.draw(32, 0).to(around)
    return torch.cat([drawn, around]) if len(drawn) else around


def _audit(backend: Backend, density: Density, x: Tensor, samples: int) -> None:
    """The first so many points are `samples`."""
    oracle = density.oracle
    assert oracle is not None
    ours = _Values.of(*backend.outputs_to_check(x))
    level = ours.value[:samples].min() if samples else None
    rows = _worth_a_look(ours.value, samples, oracle.points)
    few = x[rows.to(x.device)]
    for function in oracle.quick:
        with contextlib.suppress(Exception):  # the compiled function has the last word
            if not _difference(density, function, few, ours.at(rows), level, by_differences=True):
                return
    if difference := _difference(density, oracle.compiled, x, ours, level):
        raise Mistranslated(difference)


class _Values(NamedTuple):
    value: Tensor  # minus infinity wherever it is not finite
    gradient: Tensor

    @classmethod
    def of(cls, value: Tensor, gradient: Tensor) -> _Values:
        value = value.double().cpu()
        return cls(value.where(value.isfinite(), -math.inf), gradient.double().cpu())

    def at(self, rows: Tensor) -> _Values:
        return _Values(self.value[rows], self.gradient[rows])


def _worth_a_look(values: Tensor, samples: int, count: int) -> Tensor:
    """So many rows, taken in turn from the samples or the highest, those without mass, and the rest."""
    rows = torch.arange(len(values), device=values.device)
    first = rows[:samples] if samples else values.argsort(descending=True)
    kinds = [first, rows[values.isinf()], rows[samples:]]
    in_turn = itertools.chain(*itertools.zip_longest(*(kind.tolist() for kind in kinds)))
    return rows[[row for row in dict.fromkeys(in_turn) if row is not None][:count]]


def _slopes_along(library: Density, x: Tensor, direction: Tensor) -> Tensor:
    """The library's derivatives in these directions, by central differences of its values."""
    step = _STEP * direction.to(x.device)
    ahead, behind = library.values(torch.cat([x + step, x - step])).cpu().chunk(2)
    return (ahead - behind) / (2 * _STEP)


def _slope_errors(library: Density, x: Tensor, gradient: Tensor) -> Tensor:
    """Along random signs, which show an error in any one coordinate at its full size."""
    if not len(x):
        return gradient.new_zeros(0)
    random = generator(gradient.device, 0)
    signs = torch.randn(x.shape, generator=random, device=gradient.device).double().sign()
    return ((gradient * signs).sum(1) - _slopes_along(library, x, signs)).abs()


def _ours_fits_better(library: Density, x: Tensor, ours: _Values, theirs: _Values) -> Tensor:
    """Whether the library's own values side with our gradient. It approximates some derivatives."""
    direction = (ours.gradient - theirs.gradient).nan_to_num(0, 0, 0)
    direction = direction / direction.norm(dim=1, keepdim=True).clamp(min=1e-300)
    slopes = _slopes_along(library, x, direction)
    own, other = (((each.gradient * direction).sum(1) - slopes).abs() for each in (ours, theirs))
    return own < other


def _difference(
    density: Density,
    function: Function,
    x: Tensor,
    ours: _Values,
    level: Tensor | None,
    by_differences: bool = False,
) -> str | None:
    """With `by_differences`, our gradient is checked even if the function gives none."""
    assert density.oracle is not None
    library = Density(function, "native", density.dim, torch.float64, x.device)
    library = replace(library, cast=False, guarded=False, remote=density.remote)
    theirs = _Values.of(*library.value_and_grad(x.double()))
    highest = ours.value.maximum(theirs.value)
    floor = (highest.max() if level is None else level) - _DEPTH
    counted = (highest > floor) & highest.isfinite()
    gap = (ours.value.clamp(min=floor) - theirs.value.clamp(min=floor)).abs()

    # Where the library has no gradient, any will do.
    known = theirs.gradient.isfinite() & (theirs.gradient != 0).any(1, keepdim=True)
    known &= theirs.value.isfinite()[:, None]
    slope_gap = (ours.gradient - theirs.gradient).where(known, 0).abs().amax(1)
    steepest = theirs.gradient.where(known, 0).abs().amax(1)
    if by_differences and not known.any():
        rows = (counted & theirs.value.isfinite()).nonzero()[:, 0]
        slope_gap[rows] = _slope_errors(library, x[rows.to(x.device)], ours.gradient[rows])
        steepest = ours.gradient.nan_to_num(0, 0, 0).abs().amax(1)
    # At a top the gradient vanishes, but not its errors, so the other points set a scale too.
    slope_gap = slope_gap / (1 + steepest + steepest.median() / 10)

    narrow = density.dtype == torch.float32 or density.oracle.rounding is not None
    room = 1e-4 + (1e-5 if narrow else 1e-8) * highest.abs() + (density.oracle.rounding or 0)
    slope_room = torch.full_like(room, _SLOPE_ROOM)

    def wrong() -> Tensor:
        return (counted & ~((gap <= room) & (slope_gap <= slope_room))).nonzero()[:, 0]

    if len(rows := wrong()):  # an ill-conditioned point gets more room
        error = density.value_and_error(x[rows.to(x.device)])[1].double().cpu()
        error = _ERROR_MARGIN * error.where(ours.value[rows].isfinite(), 0).nan_to_num(0, 0)
        room[rows] += error
        slope_room[rows] += error
    rows = wrong()
    if known.any() and len(rows := rows[gap[rows] <= room[rows]]):
        slope_gap[
            rows[_ours_fits_better(library, x[rows.to(x.device)], ours.at(rows), theirs.at(rows))]
        ] = 0
    if not len(rows := wrong()):
        return None
    row = rows[0]
    what = "gradient differs"
    if not gap[row] <= room[row]:
        what = f"value is {ours.value[row]:.9g}, and not {theirs.value[row]:.9g},"
    return f"its translation disagrees with the library: the {what} at x = {show(x[int(row)])}"
