"""Writes the stored files of the installed release: python write.py FOLDER.

Run it once for each release, into a folder named for its format version.
"""

import sys
from pathlib import Path
from unittest import mock

import torch
from helpers import Mixture
from torch.distributions import HalfNormal, Normal, constraints

import rdsmc_ext
from rdsmc_ext import AIS, RDSMC, Param, TemperedSMC

N = 256


def named(mu, scale):
    return Normal(1.0, 2.0).log_prob(mu).sum() + HalfNormal(1.0).log_prob(scale) + 1.5


# Each has log Z = 1.5.
CALLS = {
    "default": {"target": Mixture()},
    "diffusion": {"target": Mixture(), "method": RDSMC(n=2, M=4, init=torch.ones(1, 2))},
    "given": {"target": Mixture(), "method": RDSMC(reference=Normal(torch.zeros(2), 2.5))},
    "paper": {"target": Mixture(), "method": RDSMC.paper(T=50, M=64, n=2, step_size=0.1)},
    "tempering": {"target": Mixture(), "method": TemperedSMC()},
    "ais": {"target": Mixture(), "method": AIS()},
    "named": {
        "target": named,
        "params": {"mu": Param(2), "scale": Param((), constraints.positive)},
    },
    "float64": {"target": lambda x: Mixture()(x) + 1e6 - 1e6},
}


def write(folder, name):
    states, path, replace = [], folder / f"{name}-finished.npz", Path.replace

    def keep(source, destination):
        states.append(source.read_bytes())
        return replace(source, destination)

    rdsmc_ext.sample(N=N, seed=1, **CALLS[name])  # so that no kernel is written below
    with mock.patch.object(Path, "replace", keep):
        result = rdsmc_ext.sample(N=N, seed=1, checkpoint=path, **CALLS[name])
    result.save(folder / f"{name}-result.npz")
    (folder / f"{name}-half.npz").write_bytes(states[len(states) * 2 // 3])


if __name__ == "__main__":
    for call in CALLS:
        write(Path(sys.argv[1]), call)
