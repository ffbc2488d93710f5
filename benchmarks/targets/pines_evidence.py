"""The log Z of Pines, by plain torch in float64 and with no code of the package.

python -m benchmarks.targets.pines_evidence DATA

It anneals from the variational Gaussian q. The target over q is a product over cells, so HMC can
solve q's part of the dynamics exactly (Shahbaba, Lan, Johnson and Neal 2014).
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..common import parser
from .hard_targets import pines_data

_MEAN, _AREA = math.log(126) - 0.955, 1 / 1600
_CHAINS, _LEVELS = 512, 100  # for each seed


def _variational(counts: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the covariance, and each cell's addition to the precision."""
    mean, variance = torch.full_like(counts, _MEAN), torch.zeros_like(counts)
    for _ in range(12):
        rate = _AREA * (mean + variance / 2).exp()
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision + rate.diag()))
        step = covariance @ (counts - rate - precision @ (mean - _MEAN))
        mean, variance = mean + step.clamp(-1, 1), covariance.diagonal()
    return mean, covariance, rate


def log_weights(counts: Tensor, prior: Tensor, seeds: int) -> Tensor:
    precision = prior.inverse()
    mean, covariance, rate = _variational(counts, precision)
    factor, pull = torch.linalg.cholesky(covariance), precision @ (mean - _MEAN)
    constant = counts @ mean + (covariance.logdet() - prior.logdet() - (mean - _MEAN) @ pull) / 2

    def ratio(u: Tensor) -> tuple[Tensor, Tensor]:
        """log(target / q) at mean + u, less the constant, and its gradient."""
        expected = _AREA * (mean + u).exp()
        value = u @ (counts - pull) + u.square() @ rate / 2 - expected.sum(1)
        return value, counts - pull + rate * u - expected

    def run(source: torch.Generator) -> Tensor:
        def draw() -> Tensor:
            return torch.randn(_CHAINS, len(mean), generator=source).double() @ factor.T

        u, total, turn = draw(), constant.repeat(_CHAINS), math.pi / 6

        def turned(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            return u * math.cos(turn) + v * math.sin(turn), v * math.cos(turn) - u * math.sin(turn)

        for level in range(1, _LEVELS + 1):
            value, beta = ratio(u)[0], level / _LEVELS
            total += value / _LEVELS
            new, v = turned(u, draw())  # turn, kick, turn
            force = 2 * turn * beta * ratio(new)[1]
            kick = force @ covariance
            work, (new, _) = (force * (v + kick / 2)).sum(1), turned(new, v + kick)
            accept = (
                torch.rand(_CHAINS, generator=source).log() < beta * (ratio(new)[0] - value) - work
            )
            u = new.where(accept[:, None], u)
        return total

    return torch.cat([run(torch.Generator().manual_seed(seed)) for seed in range(seeds)])


def main() -> None:
    options = parser(__doc__, data="optional", seeds=6).parse_args()
    counts, prior = pines_data(options.data)
    found = log_weights(counts.double(), prior, options.seeds)
    ratios = found.softmax(0) * len(found)
    log_z = found.logsumexp(0) - math.log(len(found))
    print(f"log Z = {log_z:.3f} +- {ratios.std() / len(found) ** 0.5:.3f}")
    print(f"The log weights have an sd of {found.std():.2f}")


if __name__ == "__main__":
    main()
