"""Four particles in a plane, with a double well between each pair, and a callback on each step.

The energy does not change when all move together, so its integral over the plane is infinite. The
target lives on the six coordinates that are left with the centre of mass removed.
"""

from typing import Any

import torch
from torch import Tensor

import rdsmc_ext

# An orthonormal basis of the positions that sum to zero.
BASIS = torch.linalg.svd(torch.eye(4) - 1 / 4).U[:, :3]
FIRST, SECOND = torch.triu_indices(4, 4, 1)


def distances(x: Tensor) -> Tensor:
    positions = BASIS @ x.reshape(-1, 3, 2)
    return (positions[:, FIRST] - positions[:, SECOND]).norm(dim=2)


def log_density(x: Tensor) -> Tensor:
    gap = distances(x) - 4
    return (4 * gap**2 - 0.9 * gap**4).sum(1)


def show(step: Any) -> None:
    mean = step.log_weights.exp().cpu() @ distances(step.x.cpu()).mean(1).double()
    print(
        f"temperature {step.temperature:.3f}: log Z = {step.log_z:6.2f}, mean distance {mean:.2f}"
    )


start = torch.distributions.Normal(torch.zeros(6), 2.5)
method = rdsmc_ext.TemperedSMC(reference=start, moves=4, stage_ess=0.97)
print(rdsmc_ext.sample(log_density, dim=6, method=method, callback=show, seed=0))
