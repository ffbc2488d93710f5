"""Does blood pressure help to predict diabetes progression, once body mass is known? And does age?

Three linear regressions on the data of Efron, Hastie, Johnstone and Tibshirani (2004), compared by
their evidence.
"""

import torch
from sklearn.datasets import load_diabetes
from torch.distributions import HalfNormal, Normal

import rdsmc_ext

data = load_diabetes(scaled=False)
table = torch.tensor(data.data, dtype=torch.float32)
columns = dict(zip(data.feature_names, ((table - table.mean(0)) / table.std(0)).T, strict=True))
progression = torch.tensor(data.target, dtype=torch.float32)


def fit(seed: int, *names: str) -> rdsmc_ext.Result:
    features = torch.stack([columns[name] for name in names], 1)

    def likelihood(level: torch.Tensor, slopes: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
        return Normal(level + features @ slopes, noise).log_prob(progression).sum()

    prior = {
        "level": Normal(150, 100),
        "slopes": Normal(torch.zeros(len(names)), 30),
        "noise": HalfNormal(100),
    }
    return rdsmc_ext.sample(likelihood, prior=prior, seed=seed)


results = {"bmi": fit(0, "bmi"), "bmi, bp": fit(1, "bmi", "bp"), "bmi, age": fit(2, "bmi", "age")}
print(rdsmc_ext.compare(results))
