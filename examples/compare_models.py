"""Does blood pressure help to predict diabetes progression, once body mass is known? And does age?

Three linear regressions on the data of Efron, Hastie, Johnstone and Tibshirani (2004), compared by
their evidence. Evidence needs proper, normalised priors, which `log_prob` gives.
"""

import math

import torch
from sklearn.datasets import load_diabetes
from torch.distributions import HalfNormal, Normal, constraints

import rdsmc_ext
from rdsmc_ext import Param

data = load_diabetes(scaled=False)
table = torch.tensor(data.data, dtype=torch.float32)
columns = dict(zip(data.feature_names, ((table - table.mean(0)) / table.std(0)).T, strict=True))
progression = torch.tensor(data.target, dtype=torch.float32)


def fit(*names: str) -> rdsmc_ext.Result:
    features = torch.stack([columns[name] for name in names], 1)

    def model(level: torch.Tensor, slopes: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
        prior = Normal(150, 100).log_prob(level) + HalfNormal(100).log_prob(noise)
        prior = prior + Normal(0, 30).log_prob(slopes).sum()
        return prior + Normal(level + features @ slopes, noise).log_prob(progression).sum()

    params = {
        "level": Param(),
        "slopes": Param(len(names)),
        "noise": Param((), constraints.positive),
    }
    return rdsmc_ext.sample(model, params=params, seed=0)


base = fit("bmi")
print(base)
for extra in ("bp", "age"):
    larger = fit("bmi", extra)
    gap, error = larger.log_z - base.log_z, math.hypot(larger.log_z_se, base.log_z_se)
    print(f"Adding {extra}: log Bayes factor {gap:+.3f} ± {error:.3f}")
