"""Simulation-based calibration (Talts et al. 2018) of a small regression, by refits.

Each fit has parameters from the prior and data from those, and starts from the fit before it.
"""

from __future__ import annotations

import statistics

import torch
from scipy import stats
from torch import Tensor
from torch import distributions as D

import rdsmc_ext

from ..common import parser, table, timed

PRIOR = {"a": D.Normal(0.0, 2.0), "b": D.Normal(0.0, 2.0), "sigma": D.LogNormal(0.0, 0.5)}


def calibration(
    count: int, seed: int
) -> tuple[Tensor, list[tuple[rdsmc_ext.Result, float]], list[tuple[rdsmc_ext.Result, float]]]:
    """The ranks (count, 3) as fractions, each refit with its seconds, and the same for full runs."""
    torch.manual_seed(seed)
    x, y = torch.randn(30), torch.randn(30)
    target = rdsmc_ext.compile_target(
        lambda a, b, sigma: D.Normal(a + b * x, sigma).log_prob(y), prior=PRIOR
    )
    result, ranks, refits, whole = rdsmc_ext.sample(target), [], [], []
    for number in range(count):
        truth = {name: part.sample() for name, part in PRIOR.items()}
        y.copy_(D.Normal(truth["a"] + truth["b"] * x, truth["sigma"]).sample())
        refits.append(timed(rdsmc_ext.sample, target, init=result))
        whole += [timed(rdsmc_ext.sample, target)] if number % 10 == 0 else []
        result = refits[-1][0]
        weights = result.log_weights.exp()
        ranks.append([float(weights @ (result.params[k] < v).double()) for k, v in truth.items()])
    return torch.tensor(ranks), refits, whole


def main() -> None:
    options = parser(__doc__, seeds=100, first=True).parse_args()
    ranks, refits, whole = calibration(options.seeds, options.first)
    rows = [
        [
            name,
            f"{sum(result.reliable for result, _ in runs)}/{len(runs)}",
            sum(bool(result.discarded) for result, _ in runs),
            1e3 * statistics.median(seconds for _, seconds in runs),
            statistics.median(result.calls + 0.0 for result, _ in runs),
        ]
        for name, runs in (("Refit", refits), ("Full run", whole))
    ]
    table(["", "Reliable", "Fell back", "Median ms", "Median calls"], rows)
    table(
        list(PRIOR), [[f"p = {stats.kstest(column, 'uniform').pvalue:.2f}" for column in ranks.T]]
    )


if __name__ == "__main__":
    main()
