"""Error, error bars and verdicts on every target, with the same defaults for all.

python -m benchmarks.accuracy [DATA]                    # the default method
python -m benchmarks.accuracy [DATA] --compare --seeds 3  # beside the other methods
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator
from typing import Any

import rdsmc_ext
from rdsmc_ext import RDSMC, Result, Target, TemperedSMC
from rdsmc_ext._backends.compiled import bind
from rdsmc_ext._backends.problem import Problem
from rdsmc_ext._references.trials import attempt
from rdsmc_ext._runtime.run import Run
from rdsmc_ext._weights import log_mean

from . import metrics
from .common import chosen, parser, rms, table, timed
from .shapes import shape_cases
from .targets import Case, GaussianMixture, standard_cases

_FIRST_SD = {"funnel 3": 3**0.5, "funnel 9": 3.0, "banana": 10.0}


def _also(name: str, case: Case, results: list[Result]) -> str:
    samples = [(result.samples.cpu(), result.log_weights.exp().cpu()) for result in results]
    if isinstance(case.target, GaussianMixture):
        shares = [metrics.mode_weights(*sample, case.target.means) for sample in samples]
        if len(shares[0]) == 2:
            return f"small mode's RMSE {rms(float(share[0]) - 0.1 for share in shares):.2g}"
        return f"at least {min(int((share > 0.1 / len(share)).sum()) for share in shares)} modes"
    if name == "rings":
        tvds = (
            metrics.radius_tvd(*sample, metrics.exact_rings(4096, seed))
            for seed, sample in enumerate(samples)
        )
        return f"radius TVD {statistics.mean(tvds):.3f}"
    if name in _FIRST_SD:
        worst = max(abs(float(result.std()[0]) / _FIRST_SD[name] - 1) for result in results)
        return f"sd of x1 within {worst:.1%}"
    return ""


def _gradients(results: list[Result]) -> float:
    return statistics.mean(int(result.history["gradients"][-1]) for result in results) / 1e6


def _default(targets: dict[str, tuple[Case, Target]], seeds: int) -> None:
    runs: list[tuple[str, float, Result]] = []

    def rows() -> Iterator[list[Any]]:
        for name, (case, target) in targets.items():
            results, seconds = zip(
                *(timed(rdsmc_ext.sample, target, seed=seed) for seed in range(seeds)), strict=True
            )
            runs.extend((name, abs(result.log_z - case.log_z), result) for result in results)
            error = rms(result.log_z - case.log_z for result in results)
            reliable = f"{sum(result.reliable for result in results)}/{seeds}"
            times = f"{statistics.median(seconds):.1f}, {max(seconds):.1f}"
            yield [
                name,
                error,
                rms(r.log_z_se for r in results),
                reliable,
                times,
                _also(name, case, list(results)),
            ]

    table(
        ["Target", "RMSE of log Z", "Stated error", "Reliable", "Seconds: median, most", "Also"],
        rows(),
    )
    trusted = [(error, result.log_z_se) for _, error, result in runs if result.reliable]
    usual = [result.reliable for name, _, result in runs if name not in ("ManyWell", "funnel 9")]
    covered = sum(error < 2 * se for error, se in trusted)
    misleading = sum(error > max(0.25, 4 * se) for error, se in trusted)
    print(f"\nReliable runs within two standard errors: {covered} of {len(trusted)}")
    print(f"Reliable, yet off by 0.25 and four standard errors: {misleading}")
    print(f"Reliable outside ManyWell and funnel 9: {sum(usual)} of {len(usual)}")


def _importance_sampling(target: Target, result: Result) -> float:
    """From the default's own reference, with as many gradients as its diffusion took."""
    method = result.method
    assert isinstance(method, RDSMC) and method.T and method.M
    chains = method.T * method.M * (1 + (method.n or 0) * (method.leapfrogs or 0))
    problem = Problem(len(result.samples), chains=chains, moves=0)
    return float(
        log_mean(attempt(Run(bind(target), result.seed), method.reference, problem).log_weights)
    )


def _compare(targets: dict[str, tuple[Case, Target]], seeds: int, paper: RDSMC) -> None:
    def row(name: str, case: Case, target: Target) -> list[Any]:
        runs = [
            [rdsmc_ext.sample(target, method=m, seed=seed) for seed in range(seeds)]
            for m in (None, paper, TemperedSMC())
        ]
        cells = []
        for results in runs:
            error, flagged = (
                rms(r.log_z - case.log_z for r in results),
                sum(not r.reliable for r in results),
            )
            cells.append(f"{error:.2g}{'!' * flagged} ({_gradients(results):.1f})")
        plain = rms(_importance_sampling(target, result) - case.log_z for result in runs[0])
        return [name, *cells, plain if math.isfinite(plain) else "-"]

    header = [
        "RMSE (million gradients); ! is a flagged run",
        "Default",
        f"paper(M={paper.M}, n={paper.n})",
        "TemperedSMC",
        "Plain IS",
    ]
    table(header, (row(name, *pair) for name, pair in targets.items()))


def main() -> None:
    made = parser(__doc__, seeds=10)
    made.add_argument("--compare", action="store_true")
    made.add_argument("--paper", nargs=2, type=int, default=(100, 50), metavar=("M", "n"))
    options = made.parse_args()
    cases = chosen({**standard_cases(options.data), **shape_cases()}, options.only)
    targets = {
        name: (c, rdsmc_ext.compile_target(c.target, c.dim, device=options.device))
        for name, c in cases.items()
    }
    if options.compare:
        _compare(targets, options.seeds, RDSMC.paper(M=options.paper[0], n=options.paper[1]))
    else:
        _default(targets, options.seeds)


if __name__ == "__main__":
    main()
