"""Small models of the kinds that make samplers confidently wrong, with their true log Z."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

import rdsmc_ext

from ..common import chosen, parser, table, timed
from ..targets.hard_targets import normal


@dataclass(frozen=True)
class Model:
    target: Callable[..., Any]
    log_z: float
    prior: dict[str, Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def sample(self, seed: int, **options: Any) -> rdsmc_ext.Result:
        return rdsmc_ext.sample(self.target, prior=self.prior, seed=seed, **self.options, **options)

    def without_prior(self) -> Model:
        """The same density by `params=`, so that the sampler cannot draw from the prior."""
        prior = self.prior or {}
        params = {name: rdsmc_ext.Param(p.batch_shape, p.support) for name, p in prior.items()}

        def joint(**values: Tensor) -> Tensor:
            return self.target(**values) + sum(
                prior[n].log_prob(v).sum() for n, v in values.items()
            )

        return Model(joint, self.log_z, None, {"params": params})


def rates() -> Model:
    hits = torch.tensor([3.0, 9, 14, 6, 11, 20, 8, 12, 5, 16])

    def target(m: Tensor, kappa: Tensor, p: Tensor) -> Tensor:
        return (
            D.Beta(m * kappa, (1 - m) * kappa).log_prob(p) + D.Binomial(40, p).log_prob(hits)
        ).sum()

    prior = {"m": D.Uniform(0, 1), "kappa": D.Pareto(1, 1.5), "p": D.Uniform(torch.zeros(10), 1)}
    return Model(target, -34.867, prior)


def dispersion() -> Model:
    counts = torch.tensor([0.0, 2, 3, 3, 5, 6, 8, 11, 1, 14]).repeat(10)

    def target(a: Tensor, r: Tensor) -> Tensor:
        return D.NegativeBinomial(r, logits=a - r.log()).log_prob(counts).sum()

    return Model(target, -277.918, {"a": D.Normal(0, 5), "r": D.HalfCauchy(5)})


def luminosity() -> Model:
    return Model(lambda q: -50 * (q / 1e44 - 1) ** 2, -4.453, {"q": D.LogNormal(math.log(1e42), 7)})


def source() -> Model:
    place = torch.tensor([0.64, 0.21, 0.82])

    def target(a: Tensor, u: Tensor) -> Tensor:
        return 8 * a * (-((u - place) ** 2).sum() / (4 * 0.002**2)).exp() - a**2 / 2

    return Model(target, 8.9, {"a": D.Uniform(0, 20), "u": D.Uniform(torch.zeros(3), 1)})


def spike() -> Model:
    def target(x: Tensor) -> Tensor:
        return torch.logaddexp(
            normal(x) + math.log(0.1), normal(x, 1, math.log(0.03)) + math.log(0.9)
        )

    return Model(target, 0, None, {"dim": 5})


WITH_PRIORS = {model.__name__: model() for model in (rates, dispersion, luminosity, source)}
MODELS = WITH_PRIORS | {f"{n} by params": m.without_prior() for n, m in WITH_PRIORS.items()}
MODELS["spike"] = spike()


def row(name: str, model: Model, first: int, seeds: int) -> list[Any]:
    results, times = zip(*(timed(model.sample, first + k) for k in range(seeds)), strict=True)
    errors = [abs(result.log_z - model.log_z) for result in results]
    good = sum(r.reliable and error < 0.05 for r, error in zip(results, errors, strict=True))
    return [name, f"{good}/{seeds}", max(errors), sorted(times)[seeds // 2]]


if __name__ == "__main__":
    options = parser(__doc__, only=True, seeds=20, first=True).parse_args()
    table(
        ["Model", "Reliable and within 0.05", "Worst error", "Median seconds"],
        (
            row(name, model, options.first, options.seeds)
            for name, model in chosen(MODELS, options.only).items()
        ),
    )
