"""The models of the benchmarks and examples on the simulated device, which CI runs a slice of.

cd python_tests && RDSMC_DATA=... python -m emulator.device models_on_device.py

Each target's CUDA kernel is checked against torch on the emulator. A short run then has all its
torch ops on the device, and the CPU's kernels behind it.
"""

import json
import math
import os
import runpy
from functools import partial
from pathlib import Path

import pytest
import torch
from emulator.fast import cpu_kernels
from helpers import ROOT

import rdsmc_ext
from benchmarks.auto import faults, posteriordb
from benchmarks.auto.random_models import random_model
from benchmarks.frontends import edges, numpyro_models, pymc_models
from benchmarks.targets.hard_targets import hard_cases
from benchmarks.targets.kernel_targets import kernel_cases
from benchmarks.targets.real_posteriors import real_cases
from benchmarks.targets.shapes import shape_cases
from benchmarks.targets.standard import standard_cases
from rdsmc_ext._auto.pilot import search
from rdsmc_ext._runtime import budget

DATA = Path(os.environ["RDSMC_DATA"]) if "RDSMC_DATA" in os.environ else None


def of_case(make, known=True):
    case = make()
    return rdsmc_ext.sample(case.target, dim=case.dim, seed=0), case.log_z if known else None


def of_model(make):
    model = make()
    return model.sample(0), model.log_z


def of_library(adapt):
    return rdsmc_ext.sample(adapt(), seed=0), None


def of_posteriordb(name):
    data = json.loads((DATA / "posteriordb" / f"{name}.json").read_text())["data"]
    data = {k: torch.tensor(v).float() if isinstance(v, list) else v for k, v in data.items()}
    model, params = getattr(posteriordb, name)(data)
    return rdsmc_ext.sample(model, params=params, seed=0), None


def of_example(name):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    return None, None


def models():
    made = {name: lambda c=c: c for name, c in (standard_cases(DATA) | shape_cases()).items()}
    found = {name: partial(of_case, make, False) for name, make in kernel_cases(DATA).items()}
    found |= {
        n: partial(of_case, m) for n, m in (made | hard_cases(DATA) | real_cases(DATA)).items()
    }
    found |= {n: partial(of_model, lambda m=m: m) for n, m in faults.WITH_PRIORS.items()}
    found |= {f"random {s}": partial(of_model, lambda s=s: random_model(s)[1]) for s in range(6)}
    found |= {f"prior {kind}": partial(edges._run, kind, 0) for kind in edges.PRIORS | edges.PYRO}
    for name, model in numpyro_models.MODELS.items():
        found[f"NumPyro {name}"] = partial(of_library, partial(rdsmc_ext.from_numpyro, model))
    for name, build in (pymc_models.MODELS | (pymc_models.FORMULAS if DATA else {})).items():
        found[f"PyMC {name}"] = partial(of_library, lambda b=build: rdsmc_ext.from_pymc(b()))
    names = (
        "eight_schools",
        "low_dim_gauss_mix",
        "garch",
        "gp_pois_regr",
        "kidiq",
        "irt_2pl",
        "accel_gp",
    )
    found |= {name: partial(of_posteriordb, name) for name in names if DATA}
    names = ("two_modes", "breast_cancer", "compare_models", "batting", "particles")
    return found | {f"example {name}": partial(of_example, name) for name in names}


@pytest.mark.filterwarnings("error:Using the slower", "error:No kernel", "ignore:Unreliable")
@pytest.mark.parametrize("name", MODELS := models())
def test_a_model(name, device, monkeypatch):
    sample, results = rdsmc_ext.sample, []

    def on_the_device(target, N=None, **options):
        forms = {key: options[key] for key in ("dim", "params", "prior") if key in options}
        if not results:
            rdsmc_ext.compile_target(target, device=device, **forms)
        with cpu_kernels():
            results.append(
                sample(target, 512, device=device, **{"method": rdsmc_ext.RDSMC()} | options)
            )
        return results[-1]

    monkeypatch.setattr(rdsmc_ext, "sample", on_the_device)
    monkeypatch.setattr(budget, "INSTRUCTIONS", budget.INSTRUCTIONS / 100)
    monkeypatch.setattr(search, "_INSTRUCTIONS", search._INSTRUCTIONS / 10)
    monkeypatch.setattr("sys.argv", [name, "--default"])
    monkeypatch.setenv("MPLBACKEND", "agg")
    result, truth = MODELS[name]()
    assert results and all(each.samples.device.type == device for each in results)
    assert all(math.isfinite(each.log_z) and each.summary() for each in results)
    if truth is not None and result.reliable:
        assert abs(result.log_z - truth) < 5 * math.hypot(result.log_z_se, 0.02)
