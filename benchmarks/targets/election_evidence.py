"""The log Z of Election, by importance sampling in float64 and with no code of the package.

python -m benchmarks.targets.election_evidence DATA

The five scales are drawn from a Student t, whose tails cover the necks. Given those, the coefficients
are drawn from the Gaussian posterior of a quadratic approximation to the log likelihood.
The weights use the exact density.
"""

from __future__ import annotations

import json
import math

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D
from torch.nn.functional import one_hot

from ..common import parser
from .real_posteriors import election

_FACTORS = ("age", "edu", "age_edu", "state", "region_full")
_BATCH = 1000


def main() -> None:
    options = parser(__doc__, data="required", seeds=100).parse_args()
    data = json.loads((options.data / "posteriordb" / "election88.json").read_text())
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    names = ("black", "female", "v_prev_full", "y")
    black, female, previous, y = torch.tensor([data[name] for name in names])
    sizes = torch.tensor([5, *(data[f"n_{name}"] for name in _FACTORS)])
    columns = [torch.stack([1 + 0 * black, black, female, black * female, previous], 1)]
    columns += [one_hot(torch.tensor(data[k]) - 1, data[f"n_{k}"]) for k in _FACTORS]
    design, mode = torch.cat(columns, 1), torch.zeros(int(sizes.sum()))
    ridge = torch.tensor([1e-4, *[25.0] * 5]).repeat_interleave(sizes)
    for _ in range(10):  # Newton's method, with each scale at 0.2
        chance = (design @ mode).sigmoid()
        curvature = (design.T * chance * (1 - chance)) @ design
        pull = curvature @ mode + (y - chance) @ design
        mode = torch.linalg.solve(curvature + ridge.diag(), pull)
    density = torch.vmap(election(torch, data, np.float64))

    def batch(proposal: D.Distribution) -> tuple[Tensor, Tensor]:
        logits, z = proposal.sample((_BATCH,)), torch.randn(_BATCH, len(mode), 1)
        scales = 100 * torch.cat([torch.ones(_BATCH, 1), logits.sigmoid().clamp(min=1e-14)], 1)
        precision = curvature + (scales**-2).repeat_interleave(sizes, 1).diag_embed()
        factor = torch.linalg.cholesky(precision)
        white = torch.linalg.solve_triangular(factor, pull[:, None], upper=False) + z
        effects = torch.linalg.solve_triangular(factor.mT, white, upper=True)[..., 0]
        given = D.Normal(0, 1).log_prob(z).sum((1, 2)) + factor.diagonal(0, 1, 2).log().sum(1)
        exact = density(torch.cat([logits, effects], 1))
        return logits, exact - given - proposal.log_prob(logits).sum(1)

    proposal = D.StudentT(2, torch.full((5,), -6.5), 1.0)
    for _ in range(4):
        logits, log_weights = batch(proposal)
        mean = log_weights.softmax(0) @ logits
        proposal = D.StudentT(2, mean, (log_weights.softmax(0) @ (logits - mean) ** 2).sqrt())
    found = torch.cat([batch(proposal)[1] for _ in range(options.seeds)])
    error = float(found.softmax(0).std()) * math.sqrt(len(found))
    print(f"log Z = {found.logsumexp(0) - math.log(len(found)):.3f} +- {error:.3f}")


if __name__ == "__main__":
    main()
