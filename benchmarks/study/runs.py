"""Runs one method on one target, and stores the outcome, so that a stopped study resumes."""

from __future__ import annotations

import functools
import hashlib
import io
import json
import math
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

import rdsmc_ext
from rdsmc_ext._binding import bind
from rdsmc_ext._runtime.run import Run
from rdsmc_ext._storage.files import write

from . import baselines, pdds
from .plan import Plan, Settings
from .tasks import TUNING_SEED, Task

_UNWEIGHTED = {"RDMC": baselines.rdmc, "SLIPS": baselines.slips, "SMS": baselines.sms}


@dataclass(frozen=True)
class Outcome:
    x: Tensor
    weights: Tensor
    log_z: float
    gradients: float
    seconds: float = math.nan


def _diffusion(method: str, settings: Settings) -> rdsmc_ext.RDSMC:
    if method == "Default":
        return rdsmc_ext.RDSMC()
    if settings["n"] == 1:  # the paper's name for plain importance sampling
        of_moves = ("n", "step_size", "adapt", "kernel", "leapfrogs")
        settings = {k: v for k, v in settings.items() if k not in of_moves} | {"estimator": "is"}
    return rdsmc_ext.RDSMC.paper(**settings, variant="is" if method == "RDSMC (IS)" else "smc")


def _evenly(x: Tensor) -> Tensor:
    return torch.full((len(x),), 1 / len(x), dtype=torch.float64)


class Study:
    """With `stored_only`, it runs nothing, and a missing outcome raises FileNotFoundError."""

    def __init__(self, folder: Path, device: str, stored_only: bool = False) -> None:
        self._folder, self._device, self._stored_only = folder, device, stored_only
        self._target = functools.cache(
            lambda task: rdsmc_ext.compile_target(task.case.target, task.case.dim, device=device)
        )
        folder.mkdir(parents=True, exist_ok=True)

    def _sample(self, task: Task, method: str, settings: Settings, N: int, seed: int) -> Outcome:
        if method == "PDDS":
            return Outcome(*pdds.pdds(task.case, N, seed=seed, **settings), math.nan)
        if method in ("Default", "RDSMC", "RDSMC (IS)"):
            found = rdsmc_ext.sample(
                self._target(task), N, method=_diffusion(method, settings), seed=seed
            )
            return Outcome(
                found.samples.cpu(), found.log_weights.exp().cpu(), found.log_z, found.calls
            )
        run = Run(bind(self._target(task)), seed)
        if method in _UNWEIGHTED:
            x = _UNWEIGHTED[method](run, N, **settings).cpu()  # type: ignore[operator]
            return Outcome(x, _evenly(x), math.nan, run.counts.calls)
        x, log_weights = baselines.annealing(run, N, **settings)
        log_z = float(log_weights.logsumexp(0)) - math.log(N)
        return Outcome(x.cpu(), log_weights.softmax(0).cpu(), log_z, run.counts.calls)

    def path(self, task: Task, method: str, settings: Settings, N: int, seed: int) -> Path:
        key = hashlib.sha256(json.dumps([settings, N, seed], sort_keys=True).encode()).hexdigest()
        return self._folder / f"{task.name}, {method}, {key[:16]}.pt"

    def outcome(self, task: Task, method: str, settings: Settings, N: int, seed: int) -> Outcome:
        if method == "RDSMC (Proposal)":  # the same run without its weights
            found = self.outcome(task, "RDSMC (IS)", settings, N, seed)
            return replace(found, weights=_evenly(found.x), log_z=math.nan)
        path = self.path(task, method, settings, N, seed)
        if not (path.exists() or self._stored_only):
            self._target(task)  # compiling is not timed
            clock = time.process_time if self._device == "cpu" else time.perf_counter
            start, found = clock(), self._sample(task, method, settings, N, seed)
            found = replace(found, x=found.x.float().nan_to_num(), seconds=clock() - start)
            torch.save(asdict(found), buffer := io.BytesIO())
            write(path, buffer.getvalue())
        return Outcome(**torch.load(path, weights_only=True))

    def tuned(self, experiment: str, task: Task, method: str, plan: Plan) -> Settings:
        """The candidate that does best on the paper's validation metric."""

        def loss(settings: Settings) -> float:
            found = self.outcome(task, method, settings, plan.tuning_N, TUNING_SEED)
            value = task.validate(found.x, found.weights, experiment)
            return math.inf if math.isnan(value) else value

        return plan.candidates[0] if len(plan.candidates) == 1 else min(plan.candidates, key=loss)
