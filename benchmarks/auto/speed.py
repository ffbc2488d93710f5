"""Whole calls on one core, as a user meets them: the first call, tall data, scans and large models.

python -m benchmarks.auto.speed [--parts first tall scan growth nutpie] [--only NAME ...]
"""

from __future__ import annotations

import concurrent.futures
import math
import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.distributions import Bernoulli, HalfCauchy, Normal

import rdsmc_ext

from ..common import best_times, chosen, cold_cache, ignore_expected_warnings, parser, table, timed
from ..targets import standard

Call = tuple[Any, dict[str, Any]]  # a target, and the arguments that go with it

_PATIENCE = 300  # seconds
_COEFFICIENTS = 12


def _in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """With an empty cache. The libraries' imports are not timed."""
    context = multiprocessing.get_context("spawn")
    with cold_cache(), concurrent.futures.ProcessPoolExecutor(1, context, _prepare) as pool:
        return pool.submit(function, *arguments).result()


def _prepare() -> None:
    torch.set_num_threads(1)
    ignore_expected_warnings()


def _sampled(call: Call) -> tuple[rdsmc_ext.Result, float]:
    return timed(rdsmc_ext.sample, call[0], seed=0, **call[1])


def _groups() -> Call:
    seen = torch.linspace(-5, 20, 8)
    prior = {"mean": Normal(0, 5), "scale": HalfCauchy(5), "z": Normal(torch.zeros(8), 1)}
    return lambda mean, scale, z: Normal(mean + scale * z, 10).log_prob(seen), {"prior": prior}


def _of(case: standard.Case) -> Call:
    return case.target, {"dim": case.dim}


_SMALL: dict[str, Callable[[], Call]] = {
    "two-mode 2": lambda: _of(standard.standard_cases(None)["two-mode 2"]),
    "funnel 9": lambda: _of(standard.funnel(9)),
    "eight groups": _groups,
}


def _first_and_second(name: str) -> list[Any]:
    call = _SMALL[name]()
    first, second = (_sampled(call)[1] for _ in range(2))
    return [name, first, second, first / second]


def _regression(rows: int, logistic: bool) -> Call:
    source = torch.Generator().manual_seed(0)
    features = torch.randn(rows, _COEFFICIENTS, generator=source).double()
    signal = features @ torch.linspace(-1, 1, _COEFFICIENTS).double()
    labels = torch.bernoulli(signal.sigmoid(), generator=source)
    seen = signal + torch.randn(rows, generator=source)

    def likelihood(w: torch.Tensor) -> torch.Tensor:
        if logistic:
            return Bernoulli(logits=features @ w).log_prob(labels)
        return Normal(features @ w, 1.0).log_prob(seen)

    return likelihood, {"prior": {"w": Normal(torch.zeros(_COEFFICIENTS).double(), 1.0)}}


def _tall(rows: int, logistic: bool) -> list[Any]:
    call = _regression(rows, logistic)
    result, seconds = _sampled(call)
    point = result.samples[0].clone().requires_grad_()
    (one_pass,) = best_times([lambda: torch.autograd.grad(call[0](point).sum(), point)], 3)
    name = f"{'logistic' if logistic else 'normal'}, {rows:,} rows"
    return [name, seconds, seconds / one_pass, result.log_z_se, result.reliable]


def _autoregression(scanned: bool) -> float:
    import numpyro
    from numpyro.contrib.control_flow import scan
    from numpyro.distributions import Normal as Gaussian

    series = np.random.default_rng(0).normal(size=2000)

    def model() -> None:
        slope = numpyro.sample("slope", Gaussian())

        def step(last: Any, seen: Any) -> tuple[Any, Any]:
            return numpyro.sample("series", Gaussian(slope * last), obs=seen), slope * last

        means = (
            scan(step, series[0], series[1:])[1] if scanned else step(series[:-1], series[1:])[1]
        )
        numpyro.deterministic("means", means)

    return timed(lambda: rdsmc_ext.sample(rdsmc_ext.from_numpyro(model), seed=0))[1]


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _grown(kind: str, size: int) -> list[Any]:
    if kind == "rows":
        call = _regression(size, logistic=False)
    else:
        scales = torch.linspace(0.1, 3, size)
        call = (lambda x: -(x / scales).square().sum(-1) / 2, {"dim": size})
    before = _peak_megabytes()
    result, seconds = _sampled(call)
    return [f"{size:,} {kind}", seconds, _peak_megabytes() - before, result.reliable]


def _ours(name: str, size: float) -> list[Any]:
    from ..targets.large_posteriors import build

    model = build(name, size)
    start = time.process_time()
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    result = rdsmc_ext.sample(rdsmc_ext.from_pymc(model), seed=0, max_time=_PATIENCE)
    compiling = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
    seconds = time.process_time() - start + compiling
    return [name, result.samples.shape[1], seconds, result.log_z_se, result.reliable]


def _nutpie(name: str, size: float) -> tuple[float, float]:
    """The CPU seconds of four chains with its defaults, compiling included, and the largest R-hat."""
    import arviz
    import nutpie

    from ..targets.large_posteriors import build

    model = build(name, size)
    start = time.process_time()
    compiled = nutpie.compile_pymc_model(model)
    sampler = nutpie.sample(compiled, chains=4, cores=1, seed=0, progress_bar=False, blocking=False)
    try:
        trace = sampler.wait(timeout=_PATIENCE)
    except TimeoutError:
        sampler.cancel()
        return math.inf, math.nan
    seconds = time.process_time() - start
    return seconds, max(float(each.max()) for each in arviz.rhat(trace.posterior).values())


def _beside_nutpie(only: list[str] | None, size: float) -> Iterator[list[Any]]:
    from ..targets.large_posteriors import MODELS

    for name in chosen(MODELS, only):
        ours = _in_a_new_process(_ours, name, size)
        seconds, r_hat = _in_a_new_process(_nutpie, name, size)
        yield [*ours, seconds, f"{r_hat:.2f}", ours[2] / seconds or math.nan]


def main() -> None:
    parts = ("first", "tall", "scan", "growth", "nutpie")
    made = parser(__doc__, only=True)
    made.add_argument("--parts", nargs="+", choices=parts, default=parts)
    made.add_argument("--size", type=float, default=1.0, help="scales the models beside nutpie")
    options = made.parse_args()
    if "first" in options.parts:
        rows = (_in_a_new_process(_first_and_second, name) for name in _SMALL)
        table(["Target", "First call, s", "Second call, s", "Ratio"], rows)
    if "tall" in options.parts:
        rows = (_in_a_new_process(_tall, *case) for case in ((500_000, False), (200_000, True)))
        table(["Regression", "Seconds", "In passes of PyTorch", "Stated error", "Reliable"], rows)
    if "scan" in options.parts:
        scanned, plain = (_in_a_new_process(_autoregression, scans) for scans in (True, False))
        table(["With a scan, s", "Without, s", "Ratio"], [[scanned, plain, scanned / plain]])
    if "growth" in options.parts:
        cases = [("rows", 10**5), ("rows", 10**6), ("dimensions", 1000), ("dimensions", 10_000)]
        rows = (_in_a_new_process(_grown, *case) for case in cases)
        table(["Size", "Seconds", "MB above the data", "Reliable"], rows)
    if "nutpie" in options.parts:
        header = ["Model", "Dimensions", "CPU seconds", "Stated error", "Reliable"]
        header += ["nutpie's seconds", "Its R-hat", "Ratio"]
        table(header, _beside_nutpie(options.only, options.size))


if __name__ == "__main__":
    main()
