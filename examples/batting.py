"""Do baseball players differ in skill? From priors to a Bayes factor, LOO and a predictive plot.

The data are the hits of 18 players in their first 45 at-bats of 1970 (Efron and Morris 1975).
"""

import arviz as az
import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torch.distributions import Binomial, HalfNormal, Normal

import rdsmc_ext

hits = torch.tensor([18.0, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])

alike = {"mean": Normal(-1, 1), "skill": 0}
varying = {
    "mean": Normal(-1, 1),
    "spread": HalfNormal(0.5),
    "skill": lambda spread: Normal(0, spread).expand([18]),
}


def likelihood(mean: Tensor, skill: Tensor, **_: Tensor) -> Tensor:
    return Binomial(45, logits=mean + skill).log_prob(hits)  # one term for each player


def simulate(mean: Tensor, skill: Tensor) -> Tensor:
    return Binomial(45, logits=(mean + skill).expand(18)).sample().long()


results = {
    "alike": rdsmc_ext.sample(likelihood, prior=alike, seed=0),
    "varying": rdsmc_ext.sample(likelihood, prior=varying, seed=1),
}
print(rdsmc_ext.compare(results))
print(results["varying"].summary(["mean", "spread"]))

fits = {
    name: result.to_arviz(posterior_predictive=simulate, observed_data={"hits": hits.long()})
    for name, result in results.items()
}
print(az.compare(fits))
if hasattr(az, "plot_ppc_dist"):  # its name from ArviZ 1.0
    az.plot_ppc_dist(fits["varying"], kind="ecdf")
else:
    az.plot_ppc(fits["varying"], num_pp_samples=100, kind="cumulative")
plt.show()
