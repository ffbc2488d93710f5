"""Every method that is named estimates Z without bias, even with few particles in high dimension.

One pilot freezes the tuning. Many small runs then share it, so any bias is the final run's own.
"""

import math

import pytest
import torch
from helpers import assert_mean
from torch import distributions as D

import rdsmc_ext
from benchmarks.targets.hard_targets import normal
from rdsmc_ext import AIS, RDSMC, ImportanceSampling, TemperedSMC
from rdsmc_ext._auto.findings import PilotRun
from rdsmc_ext._auto.plan import Plan, make_plan
from rdsmc_ext._auto.request import Request
from rdsmc_ext._diagnostics.cross_checks import CrossChecks
from rdsmc_ext._references.given import converted
from rdsmc_ext._runtime.run import Run

DIM = 200
STANDARD = D.Normal(torch.zeros(DIM), 1.0)
FAR = torch.tensor([0.1] * 4 + [0.8] * (DIM - 4))
NEAR = torch.tensor([0.7] * 4 + [0.98] * (DIM - 4))
CASES = {  # the target's scales, the method, N, and how many runs
    "tempered": (FAR, TemperedSMC(reference=STANDARD, max_stages=40), 128, 60),
    "ais": (NEAR, AIS(reference=STANDARD, max_stages=4), 16, 150),
    "importance": (NEAR, ImportanceSampling(reference=STANDARD, M=2), 16, 200),
    "diffusion": (NEAR, RDSMC(reference=STANDARD, T=3, M=2, n=2, ess_threshold=1), 16, 200),
    "one step": (FAR, RDSMC(reference=STANDARD, T=1, M=1, n=200), 32, 60),
    "paper": (
        torch.ones(DIM),
        RDSMC.paper(
            T=24, M=1, estimator="is", identity="msi", clip=math.inf, rate_max=0.5, variant="is"
        ),
        64,
        400,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_mean_of_z_is_right(name):
    scales, method, count, runs = CASES[name]
    bound = rdsmc_ext.compile_target(lambda x: normal(x, 0, scales.log()), DIM)._bound
    plan = Plan(method, CrossChecks())
    if method.reference is not None:
        run = PilotRun(Run(bound, 0).with_effort(0.1))
        method = converted(method, bound)
        plan = make_plan(run, Request(method, count), lambda _: method)
    draws = [plan.draw(count, Run(bound, 1 + k)) for k in range(runs)]
    assert_mean([math.exp(each.log_z) for each in draws], 1, 0.12 if scales is FAR else 0.06)
