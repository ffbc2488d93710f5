"""Ten small densities of awkward shape: skewed, curved, bounded, distant or heavy-tailed."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor
from torch import distributions as D

from .standard import LOG_2PI, Case


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(7)


def _normal(x: Tensor, scale: float = 1.0) -> Tensor:
    return -0.5 * ((x / scale) ** 2).sum(1) - x.shape[1] * (LOG_2PI / 2 + math.log(scale))


def skewed() -> Case:
    """Logs of Gamma variables with shapes from 0.3 to 5."""
    shapes = torch.linspace(0.3, 5, 12)
    return Case(lambda x: (shapes * x - x.exp()).sum(1), 12, float(shapes.double().lgamma().sum()))


def rosenbrock() -> Case:
    """Three coordinates that each follow the square of the first, in a thin curved valley."""
    return Case(lambda x: _normal(x[:, :1] - 1) + _normal(x[:, 1:] - x[:, :1] ** 2, 0.1), 4)


def correlated() -> Case:
    """A random walk of 50 steps with correlation 0.999."""
    step = math.sqrt(1 - 0.999**2)
    return Case(lambda x: _normal(x[:, :1]) + _normal(x[:, 1:] - 0.999 * x[:, :-1], step), 50)


def shell() -> Case:
    """A sphere of radius 5 and thickness 0.05 in eight dimensions."""
    log_area = math.log(2) + 4 * math.log(math.pi) - math.lgamma(4)

    def target(x: Tensor) -> Tensor:
        radius = x.norm(dim=1, keepdim=True)
        return _normal(radius - 5, 0.05) - 7 * radius[:, 0].log() - log_area

    return Case(target, 8)


def bounded() -> Case:
    """Beta densities on the unit cube, some piled against a face, with hard boundaries."""
    beta = D.Beta(torch.tensor([1.0, 2, 0.8, 5, 1, 20]), torch.tensor([1.0, 5, 3, 1, 8, 20]))
    return Case(lambda x: beta.log_prob(x).sum(1), 6)


def far_away() -> Case:
    """Logistic distributions of width 0.5, some ten thousand from the origin."""
    centre = torch.tensor([12000.0, -8000, 500, 30000, -45])

    def target(x: Tensor) -> Tensor:
        z = (x - centre) / 0.5
        return (F.logsigmoid(z) + F.logsigmoid(-z) - math.log(0.5)).sum(1)

    return Case(target, 5)


def narrow_beside_broad() -> Case:
    """Equal modes of width 3 and 0.05, the narrow one on the broad one's flank."""
    centre = torch.tensor([4.0, -3, 2])
    return Case(lambda x: torch.logaddexp(_normal(x, 3), _normal(x - centre, 0.05)), 3, math.log(2))


def raw_regression() -> Case:
    """Linear regression on a year, an income, a rate and an age as they come, with known noise."""
    source = _generator()
    features = torch.randn(200, 5, generator=source, dtype=torch.float64)
    features = features * torch.tensor([0, 8, 2e4, 0.01, 12]) + torch.tensor(
        [1, 2005, 5e4, 0.05, 45]
    )
    truth = torch.tensor([-300, 0.2, 1e-4, 40, 0.1], dtype=torch.float64)
    y = features @ truth + 2 * torch.randn(200, generator=source, dtype=torch.float64)
    # The integral of a Gaussian is its peak times the volume that its curvature gives.
    precision = features.T @ features / 4 + torch.eye(5) / 1e6
    peak = torch.linalg.solve(precision, features.T @ y / 4)

    def target(x: Tensor) -> Tensor:
        return _normal(x, 1000) + _normal(y - x @ features.T, 2)

    return Case(target, 5, float(target(peak[None]) + 2.5 * LOG_2PI - precision.logdet() / 2))


def heavy_modes() -> Case:
    """Three Student-t(3) modes of unlike width and weight in six dimensions."""
    centres = 15 * torch.randn(3, 6, generator=_generator())
    parts = D.Independent(D.StudentT(3.0, centres, torch.tensor([[0.3], [1.0], [2.5]])), 1)
    return Case(
        D.MixtureSameFamily(D.Categorical(torch.tensor([0.2, 0.5, 0.3])), parts).log_prob, 6
    )


def laplace() -> Case:
    """Rotated Laplace distributions in twenty dimensions, with a kink along every axis."""
    rotation = torch.linalg.qr(torch.randn(20, 20, generator=_generator())).Q
    scales = torch.logspace(-1, 1, 20)
    return Case(lambda x: -((x @ rotation).abs() / scales + (2 * scales).log()).sum(1), 20)


def shape_cases() -> dict[str, Case]:
    makers = (skewed, rosenbrock, correlated, shell, bounded, far_away, narrow_beside_broad)
    return {
        make.__name__.replace("_", " "): make()
        for make in (*makers, raw_regression, heavy_modes, laplace)
    }
