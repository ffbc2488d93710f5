"""A PyMC model from its fit to a decision: save, load, predict for new rows, and compare.

The data are simulated: growth in three greenhouses, against hours of light.
"""

import tempfile
from pathlib import Path

import numpy as np
import pymc as pm

import rdsmc_ext

random = np.random.default_rng(0)
houses = ["north", "middle", "south"]
house = random.integers(3, size=60)
light = random.normal(size=60)
growth = random.normal(np.array([4.0, 5.0, 6.5])[house] + 0.8 * light, 0.5)


def build(with_light: bool) -> pm.Model:
    with pm.Model(coords={"house": houses, "plant": range(60)}) as model:
        mean = pm.Normal("level", 5, 2, dims="house")[pm.Data("where", house, dims="plant")]
        hours = pm.Data("light", light, dims="plant")
        if with_light:
            mean += pm.Normal("slope", 0, 1) * hours
        pm.Normal("growth", mean, pm.HalfNormal("noise", 1), observed=growth, dims="plant")
    return model


model = build(with_light=True)
with tempfile.TemporaryDirectory() as folder:
    rdsmc_ext.sample(rdsmc_ext.from_pymc(model), seed=0).save(Path(folder) / "fit.npz")
    result = rdsmc_ext.load(Path(folder) / "fit.npz")
print(result)

simpler = rdsmc_ext.sample(rdsmc_ext.from_pymc(build(with_light=False)), seed=1)
print(rdsmc_ext.compare({"with light": result, "without": simpler}))

with model:
    pm.set_data(
        {"where": [0, 2], "light": [1.0, 1.0]}, coords={"plant": ["new north", "new south"]}
    )
    new = pm.sample_posterior_predictive(
        result.to_arviz(), predictions=True, random_seed=0, progressbar=False
    )
print(new["predictions"]["growth"].mean(("chain", "draw")).to_pandas().round(2))
