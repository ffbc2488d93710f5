"""The evidence for two growth laws, each solved by SciPy. The data are simulated from the first."""

import numpy as np
from scipy import integrate, stats

import rdsmc_ext

times = np.arange(13.0)
seen = 10 / (1 + 19 * np.exp(-0.8 * times)) + 0.3 * np.random.default_rng(0).normal(size=13)
prior = {"rate": stats.loguniform(0.05, 3), "capacity": stats.uniform(1, 29)}
laws = {
    "logistic": lambda y, _, rate, capacity: rate * y * (1 - y / capacity),
    "Gompertz": lambda y, _, rate, capacity: rate * y * np.log(capacity / y),
}


def fit(name: str, seed: int) -> rdsmc_ext.Result:
    def log_likelihood(x: np.ndarray) -> float:
        path = integrate.odeint(laws[name], 0.5, times, tuple(x))[:, 0]
        return -0.5 * (((path - seen) / 0.3) ** 2).sum()

    target = rdsmc_ext.from_numpy(log_likelihood, prior, pool=2)
    return rdsmc_ext.sample(target, N=1024, max_calls=6000, seed=seed)


results = {name: fit(name, seed) for seed, name in enumerate(laws)}
print(
    results["logistic"],
    f"{results['logistic'].calls:,} solves",
    rdsmc_ext.compare(results),
    sep="\n",
)
