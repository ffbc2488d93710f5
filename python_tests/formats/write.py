"""Writes the public names and stored files of the installed release: python write.py FOLDER.

Run it once for each release, into a folder named for its format version.
"""

import inspect
import json
import math
import sys
from pathlib import Path
from unittest import mock

import torch
from helpers import Mixture
from scipy import stats
from torch.distributions import HalfNormal, Normal, constraints

import rdsmc_ext
from rdsmc_ext import AIS, RDSMC, ImportanceSampling, Param, TemperedSMC

N = 256


def named(mu, scale):
    return Normal(1.0, 2.0).log_prob(mu).sum() + HalfNormal(1.0).log_prob(scale) + 1.5


def funnel(x):
    return (
        Normal(0, 3).log_prob(x[:, 0])
        + Normal(0, (x[:, :1] / 2).exp()).log_prob(x[:, 1:]).sum(1)
        + 1.5
    )


def two_funnels(x):
    side = Normal(torch.tensor([-10.0, 10]), 1).log_prob(x[:, :1]).logsumexp(1) - math.log(2)
    rest = Normal(x[:, :1], x[:, 1:2].exp()).log_prob(x[:, 2:]).sum(1)
    return side + Normal(0, 1).log_prob(x[:, 1]) + rest + 1.5


def wells(x):
    return (
        Normal(torch.tensor([-2.0, 2]), 0.4).log_prob(x[..., None]).logsumexp(2).sum(1)
        + 1.5
        - 9 * math.log(2)
    )


def bent(p):
    """Of a banana and an angle, over their box."""
    shape = stats.norm.logpdf(p[:, 0]) + stats.norm.logpdf(p[:, 1], p[:, 0] ** 2, 0.3)
    return shape + stats.vonmises.logpdf(p[:, 2], 4) + math.log(12 * 40 * 2 * math.pi) + 1.5


def skewed(x):
    """Log-gamma laws along axes that are turned, so that neither a Gaussian nor a map fits."""
    u = x - x.mean(1, keepdim=True) * 2
    return (u - u.exp()).sum(1) + 1.5


def with_blob(p):
    return stats.norm.logpdf(p[:, 0]) + math.log(12) + 1.5, 2 * p[:, 0]


def stored(name):
    return rdsmc_ext.load(Path(__file__).parent / f"{name}-result.npz")


BOX = [stats.uniform(-6, 12), stats.uniform(-4, 40), stats.uniform(0, 2 * math.pi)]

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
    # From format 2.
    "prior": {
        "target": lambda mu, rate: (
            1.5 + rate.log() + Normal(mu, 1).log_prob(0 * mu) + math.log(4 * math.pi) / 2
        ),
        "prior": {"mu": Normal(0.0, 1.0), "rate": stats.gamma(2, scale=0.5)},
    },
    "triangular": {"target": funnel, "dim": 6},
    "tempered-triangular": {"target": funnel, "dim": 6, "method": TemperedSMC()},
    "glued": {"target": two_funnels, "dim": 8},
    "marginal": {"target": wells, "dim": 9},
    "importance": {"target": Mixture(), "method": ImportanceSampling()},
    "numpy": {"target": rdsmc_ext.from_numpy(bent, BOX, vectorized=True, periodic=[2])},
    # From format 3.
    "pooled": {"target": skewed, "dim": 12},
    "tolerance": {"target": Mixture(), "tolerance": 0.003},
    "refit": {"target": Mixture(), "init": stored("2/default")},
    "cut-short": {"target": Mixture(), "method": RDSMC(M=2000), "max_calls": 600_000},
    "blobs": {"target": rdsmc_ext.from_numpy(with_blob, BOX[:1], vectorized=True)},
    "older-map": {"target": funnel, "dim": 6, "method": stored("2/triangular").method},
    "older-mixture": {"target": Mixture(), "method": stored("1/tempering").method},
}


def arguments(function):
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": "*, "}
    return [
        marks.get(p.kind.name, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Each with its arguments, or with None if users do not call it."""
    names = {}
    for name in rdsmc_ext.__all__:
        owner = getattr(rdsmc_ext, name)
        called = callable(owner) and name not in ("Estimate", "Result", "Target")
        names[name] = arguments(owner) if called else None
        if inspect.isclass(owner):
            for member in {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}:
                if not member.startswith("_"):
                    found = getattr(owner, member, None)
                    names[f"{name}.{member}"] = (
                        arguments(found) if inspect.isroutine(found) else None
                    )
    return dict(sorted(names.items()))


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
    lines = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in public_names().items())
    Path(sys.argv[1], "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for call in CALLS:
        write(Path(sys.argv[1]), call)
