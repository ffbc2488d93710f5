"""The standard densities, written as a user would write them, each with its true log Z."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class Case:
    target: Callable[[Tensor], Tensor]
    dim: int
    log_z: float = 0.0
    for_jax: Callable[[Any], Any] | None = None  # from jax.numpy to the density of one point
    products: int = 0  # multiply-adds that its matrix products need for one gradient
    error: float = 0.0  # of log_z, where that is itself an estimate


class GaussianMixture(nn.Module):
    means: Tensor
    log_weights: Tensor

    def __init__(self, means: Tensor, weights: Tensor, variance: float) -> None:
        super().__init__()
        self.dim, self.variance = means.shape[1], variance
        self.register_buffer("means", means)
        self.register_buffer(
            "log_weights", weights.log() - self.dim / 2 * (LOG_2PI + math.log(variance))
        )

    def forward(self, x: Tensor) -> Tensor:
        squares = ((x[:, None, :] - self.means) ** 2).sum(-1)
        return torch.logsumexp(self.log_weights - squares / (2 * self.variance), dim=1)


class Logistic(nn.Module):
    """Weights N(0, 1), and an intercept N(0, 2.5^2) in the last coordinate."""

    features: Tensor
    labels: Tensor

    def __init__(self, features: Tensor, labels: Tensor) -> None:
        super().__init__()
        self.dim = features.shape[1] + 1
        self.constant = -self.dim / 2 * LOG_2PI - math.log(2.5)
        self.register_buffer("features", features)
        self.register_buffer("labels", labels)

    def forward(self, x: Tensor) -> Tensor:
        weights, intercept = x[:, :-1], x[:, -1:]
        logits = weights @ self.features.T + intercept
        return (self.labels * logits - F.softplus(logits)).sum(1) + self.log_prior(x)

    def log_prior(self, x: Tensor) -> Tensor:
        return self.constant - 0.5 * (x[:, :-1] ** 2).sum(1) - 0.5 * (x[:, -1] / 2.5) ** 2


def _means(count: int, dim: int) -> Tensor:
    return torch.rand(count, dim, generator=torch.Generator().manual_seed(dim)) * 80 - 40


def two_mode(dim: int) -> Case:
    return Case(GaussianMixture(_means(2, dim), torch.tensor([0.1, 0.9]), 2 * math.log(2)), dim)


def forty_modes() -> Case:
    return Case(GaussianMixture(_means(40, 2), torch.full((40,), 1 / 40), 1.3133**2), 2)


def rings() -> Case:
    def target(x: Tensor) -> Tensor:
        radius, radii = x.norm(dim=1), torch.arange(1, 5, dtype=x.dtype, device=x.device)
        mixed = torch.logsumexp(-0.5 * ((radius[:, None] - radii) / 0.15) ** 2, dim=1)
        return mixed - radius.log() - math.log(4 * 0.15) - 1.5 * LOG_2PI

    return Case(target, 2)


def funnel(variance: float) -> Case:
    def target(x: Tensor) -> Tensor:
        top, rest = x[:, 0], x[:, 1:]
        below = -0.5 * (rest**2).sum(1) * torch.exp(-top) - 4.5 * top
        return below - top**2 / (2 * variance) - 5 * LOG_2PI - 0.5 * math.log(variance)

    return Case(target, 10)


def banana() -> Case:
    def target(x: Tensor) -> Tensor:
        bent = x[:, 1] - 0.03 * (x[:, 0] ** 2 - 100)
        return -(x[:, 0] ** 2) / 200 - bent**2 / 2 - LOG_2PI - math.log(10)

    return Case(target, 2)


def ill_scaled() -> Case:
    scales = torch.logspace(-2, 2, 10)
    student = torch.distributions.StudentT(
        5.0, 10 * scales * torch.tensor([1.0, -1.0]).repeat(5), scales
    )
    return Case(lambda x: student.log_prob(x).sum(1), 10)


def many_well() -> Case:
    def target(x: Tensor) -> Tensor:
        a, b = x[:, 0::2], x[:, 1::2]
        return (-(a**4) + 6 * a**2 + a / 2 - b**2 / 2).sum(1)

    return Case(target, 32, 164.69568)


# By importance sampling with 200,000 draws, on all rows; the standard errors are 0.001 to 0.006.
LOGISTIC_LOG_Z = {"credit": -529.476, "cancer": -56.047, "ionosphere": -112.486, "sonar": -108.916}


def classification_data(name: str, folder: Path | None) -> tuple[Tensor, Tensor]:
    """Standardised features and labels. All but "cancer" are NAME.csv in `folder`, labels last."""
    if name == "cancer":
        from sklearn.datasets import load_breast_cancer

        features, labels = load_breast_cancer(return_X_y=True)
    else:
        assert folder is not None
        table = np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
        features, labels = table[:, :-1], table[:, -1]
    spread = features.std(0)
    features = (features - features.mean(0)) / np.where(spread > 0, spread, 1)
    return torch.tensor(features, dtype=torch.float32), torch.tensor(labels, dtype=torch.float32)


def logistic_cases(folder: Path | None) -> dict[str, Case]:
    """Without a data folder, only the breast cancer data that comes with scikit-learn."""
    models = {
        n: Logistic(*classification_data(n, folder))
        for n in LOGISTIC_LOG_Z
        if folder or n == "cancer"
    }
    return {
        name: Case(model, model.dim, LOGISTIC_LOG_Z[name], products=2 * model.features.numel())
        for name, model in models.items()
    }


def standard_cases(folder: Path | None) -> dict[str, Case]:
    return {
        **{f"two-mode {dim}": two_mode(dim) for dim in (2, 4, 8, 16, 32, 64)},
        "rings": rings(),
        "forty modes": forty_modes(),
        "banana": banana(),
        "ill-scaled": ill_scaled(),
        **logistic_cases(folder),
        "funnel 3": funnel(3),
        "funnel 9": funnel(9),
        "ManyWell": many_well(),
    }
