"""Fresh draws of the kinds of input on which a sampler is apt to be wrong in silence.

A run counts as right if it is reliable and within four stated errors.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import rdsmc_ext
from rdsmc_ext import RDSMC, TemperedSMC
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.plan import make_plan
from rdsmc_ext._auto.request import Request
from rdsmc_ext._references.given import converted
from rdsmc_ext._runtime import budget
from rdsmc_ext._runtime.run import Run

from ..common import chosen, parser, table
from ..targets import hard_targets
from ..targets.hard_targets import LOG_2PI, normal
from ..targets.standard import Case, GaussianMixture

Generator = np.random.Generator


def labellings(random: Generator, parts: int = 6) -> Case:
    """The means of a mixture whose clusters lie far apart, so that every order of them is a mode."""
    centres = 12 * (np.arange(parts) - parts / 2) + random.uniform(-1, 1, parts)
    data = centres[:, None] + random.uniform(-1.5, 1.5, (parts, 10))
    y, covariance = torch.tensor(data).float().flatten(), np.eye(10) + 900

    def target(x: Tensor) -> Tensor:
        each = (-0.5 * (y[:, None] - x[:, None]) ** 2).logsumexp(2) - math.log(parts) - LOG_2PI / 2
        return each.sum(1) + normal(x, 0, math.log(30))

    squares = (data * np.linalg.solve(covariance, data.T).T).sum()
    one = -(squares + parts * np.linalg.slogdet(2 * math.pi * covariance)[1]) / 2
    return Case(target, parts, one - data.size * math.log(parts) + math.lgamma(parts + 1))


def turned_wells(random: Generator, dim: int = 12) -> Case:
    """A tilted double well along each of some random axes."""
    turn = torch.tensor(np.linalg.qr(random.normal(size=(dim, dim)))[0]).float()
    tilts = torch.tensor(random.uniform(0.3, 0.7, dim)).float()

    def wells(u: Tensor) -> Tensor:
        return tilts * u - (u**2 - 4) ** 2 / 2

    log_z = wells(torch.linspace(-4, 4, 801).double()[:, None]).logsumexp(0) + math.log(0.01)
    return Case(lambda x: wells(x @ turn).sum(1), dim, float(log_z.sum()))


def heavy_tails(random: Generator, dim: int = 20) -> Case:
    centres, scales = torch.tensor(random.normal(0, [[10], [1]], (2, dim))).float()
    cauchy = torch.distributions.Cauchy(centres, scales.exp())
    return Case(lambda x: cauchy.log_prob(x).sum(1), dim)


def distant_modes(random: Generator) -> Case:
    means = torch.tensor([[0.0, 0], random.uniform(8, 28, 2).tolist()])
    return Case(GaussianMixture(means, torch.ones(2) / 2, 0.64), 2)


def _verdict(case: Case, seed: int, **options: Any) -> str:
    try:
        result = rdsmc_ext.sample(case.target, dim=case.dim, seed=seed, **options)
    except ValueError as error:
        if "improper" not in str(error):
            raise
        return "flagged"
    right = abs(result.log_z - case.log_z) < 4 * result.log_z_se
    return ("right" if right else "wrong") if result.reliable else "flagged"


def _as_if_costly(case: Case, seed: int) -> str:
    with mock.patch.object(budget, "INSTRUCTIONS", budget.INSTRUCTIONS / 100):
        return _verdict(case, seed)


def _frozen_tempering(random: Generator, seed: int, dim: int = 200, runs: int = 40) -> str:
    """Whether the mean Z of many small runs with one pilot is within four of its standard errors."""
    log_scales = (
        torch.tensor([*random.uniform(0.08, 0.2, 4), *random.uniform(0.75, 0.9, dim - 4)])
        .log()
        .float()
    )
    bound = rdsmc_ext.compile_target(lambda x: normal(x, 0, log_scales), dim)._bound
    method = TemperedSMC(reference=torch.distributions.Normal(torch.zeros(dim), 1.0), max_stages=40)
    pilot = PilotRun(Run(bound, seed).with_effort(0.1))
    settings = converted(method, bound)
    plan = make_plan(pilot, Request(settings, 128), lambda _: settings)
    z = np.exp([plan.draw(128, pilot.repetition(k)).log_z for k in range(runs)])
    return "right" if abs(z.mean() - 1) < 4 * z.std(ddof=1) / math.sqrt(runs) else "wrong"


_SHORT = RDSMC.paper(T=30, M=8, n=2, step_size=0.1)
KINDS: dict[str, Callable[[Generator, int], str]] = {
    "A period": lambda _, seed: _verdict(hard_targets.random_period(seed), seed),
    "Twenty Cauchy tails": lambda random, seed: _verdict(heavy_tails(random), seed),
    "Free particles, improper": lambda _, seed: _verdict(hard_targets.particles(seed), seed),
    "A short paper run": lambda random, seed: _verdict(
        distant_modes(random), seed, N=512, method=_SHORT
    ),
    "4096 wells, N=512": lambda random, seed: _verdict(turned_wells(random), seed, N=512),
    "720 labellings, a hundredth of the budget": lambda random, seed: _as_if_costly(
        labellings(random), seed
    ),
    "Tempering's mean Z, d=200": _frozen_tempering,
}


def main() -> None:
    options, outcomes = (
        parser(__doc__, only=True, seeds=20, first=True).parse_args(),
        ("right", "flagged", "wrong"),
    )
    warnings.filterwarnings("ignore", "Unreliable")

    def row(name: str, kind: Callable[[Generator, int], str]) -> list[Any]:
        seeds = range(options.first, options.first + options.seeds)
        counts = Counter(kind(np.random.default_rng(seed), seed) for seed in seeds)
        return [name, *(counts[outcome] for outcome in outcomes)]

    table(["Kind", *outcomes], (row(*kind) for kind in chosen(KINDS, options.only).items()))


if __name__ == "__main__":
    main()
