"""Checks that a prior's density is that of its draws, which also makes it integrate to 1.

Take any other density q, and let s = p / (p + q). If the draws come from p, then for every bounded f
the mean of (1 - s) f over them equals the mean of s f over draws from q: both are the integral of
f p q / (p + q). This is the identity behind bridge sampling (Meng and Wong 1996). With f = 1 it
tests the constant, and with others the location and the spread. All terms are bounded, so heavy
tails and hard boundaries raise no false alarm.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from ..._messages import TargetError

Tensor = torch.Tensor

_ERRORS = 6.0  # standard errors, which chance exceeds once in 5e8 tests
_SLACK = 0.002  # half of an error in the log evidence that nobody would notice
_DEGREES = 3  # of the Student t that serves as q
_LARGEST_DENSE = 64


def draws_wanted(size: int) -> int:
    """How many draws the check takes, for a parameter of so many coordinates."""
    return max(320, min(5120, (1 << 19) // size))


def check_density(name: str, log_prob: Callable[[Tensor], Tensor], draws: Tensor) -> None:
    """`log_prob` maps free coordinates like the `draws` to one value for each independent element."""
    check = DensityCheck(name, draws, log_prob(draws))
    check.conclude(log_prob(check.others))


class DensityCheck:
    """The check in two steps, so that many parameters can share each evaluation of their model.

    It takes the draws and their log densities, one for each independent element. `conclude` then takes
    those at `others`. Each row may have other parameters of the density, if it keeps them for both.
    """

    def __init__(self, name: str, draws: Tensor, own: Tensor) -> None:
        x = draws.reshape(len(draws), own[0].numel(), -1).transpose(0, 1)
        own = own.reshape(len(draws), -1).T
        if (lost := float((~own.isfinite()).double().mean(1).max())) > 0.005:
            raise TargetError(
                f"The prior of {name!r} has no finite density at {lost:.0%} of its own draws. They may lie "
                "outside the support that it states, or nearer to a bound than float64 can tell. Mend the "
                "distribution, or sample a transform of the parameter, such as its logarithm."
            )
        self._name = name
        self._fitted_to = len(draws) // 5
        seen, x = x.tensor_split([self._fitted_to], 1)
        centre, factor = _fitted(seen)
        dense = factor.shape[1] > 1
        self._log_det = (factor.diagonal(0, 1, 2) if dense else factor[:, 0]).log().sum(1, True)

        squares = torch.randn(*x.shape[:2], _DEGREES, dtype=x.dtype, device=x.device).square()
        self._student = torch.randn_like(x) / squares.mean(2, True).sqrt()
        if dense:
            z = torch.linalg.solve_triangular(factor.mT, x - centre, upper=True, left=False)
            y = centre + self._student @ factor.mT
        else:
            z = (x - centre) / factor
            y = centre + self._student * factor
        self._at_the_draws = self._terms(z, own[:, self._fitted_to :], -1)
        self.others = torch.cat([seen, y], 1).transpose(0, 1).reshape(draws.shape)

    def _terms(self, z: Tensor, log_p: Tensor, sign: int) -> Tensor:
        size = z.shape[2]
        constant = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2)
        constant -= size / 2 * math.log(_DEGREES * math.pi)
        log_kernel = -(_DEGREES + size) / 2 * (z.square().sum(2) / _DEGREES).log1p()
        log_q = constant - self._log_det + log_kernel
        share = (sign * (log_p.nan_to_num(-math.inf) - log_q)).sigmoid()[..., None]
        tests = [torch.ones_like(share), z.tanh(), z.tanh().square()]
        return (share * torch.cat(tests, 2)).nan_to_num(0)

    def conclude(self, at_others: Tensor) -> None:
        at_others = at_others.reshape(len(self.others), -1).T[:, self._fitted_to :]
        count = at_others.shape[1]
        ours = self._at_the_draws
        theirs = self._terms(self._student, at_others, 1)
        gap = theirs.mean(1) - ours.mean(1)
        variance = (theirs.var(1) + ours.var(1)) / count
        # A small error in every element adds up, so their mean is tested too.
        gap = torch.cat([gap, gap.mean(0, True)])
        variance = torch.cat([variance, variance.mean(0, True) / len(variance)])
        if not (gap.abs() <= _ERRORS * variance.sqrt() + _SLACK + 8 / count).all():
            ratio = float((theirs[..., 0].mean(1) / ours[..., 0].mean(1)).log().abs().max().exp())
            raise TargetError(
                f"The prior of {self._name!r} does not agree with its own draws, or does not integrate to 1 "
                f"(the two differ by a factor of about {ratio:.2g}), so the evidence would be wrong. Check "
                "its log_prob, sample and support. If its mass lies nearer to a bound than float64 can "
                "tell, sample a transform of the parameter, such as its logarithm."
            )


def _fitted(x: Tensor) -> tuple[Tensor, Tensor]:
    """A centre (E, 1, D) and scales like it, or a Cholesky factor (E, D, D), that outliers leave alone."""
    centre = x.nanmedian(1, True).values
    scale = 1.5 * (x - centre).abs().nanmedian(1, True).values
    scale = scale.maximum(1e-12 * centre.abs()).clamp(min=1e-300)
    if not 1 < x.shape[2] <= min(_LARGEST_DENSE, x.shape[1] // 4):
        return centre, scale
    z = ((x - centre) / scale).nan_to_num(0)
    z = z / (z.abs().amax(2, True) / 4).clamp(min=1)
    identity = torch.eye(x.shape[2], dtype=x.dtype, device=x.device)
    return centre, scale.mT * torch.linalg.cholesky(z.mT @ z / z.shape[1] + 1e-12 * identity)
