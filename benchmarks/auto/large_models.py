"""`sample(target)` and nothing else on the hard targets.

python -m benchmarks.auto.large_models [DATA]
"""

from __future__ import annotations

import resource
import statistics
from collections import Counter
from typing import Any

import rdsmc_ext

from ..common import chosen, parser, rms, table, timed
from ..targets.hard_targets import hard_cases
from ..targets.standard import Case


def _row(name: str, case: Case, seeds: range) -> list[Any]:
    """The median time leaves out compiling, which the first seed pays for."""
    results, seconds = zip(
        *(timed(rdsmc_ext.sample, case.target, dim=case.dim, seed=seed) for seed in seeds),
        strict=True,
    )
    methods = Counter(type(result.method).__name__ for result in results)
    return [
        name,
        rms(result.log_z - case.log_z for result in results),
        rms(result.log_z_se for result in results),
        min(result.ess for result in results),
        f"{sum(result.reliable for result in results)}/{len(seeds)}",
        statistics.median(seconds),
        ", ".join(
            f"{method} {count}" if len(methods) > 1 else method for method, count in methods.items()
        ),
    ]


def main() -> None:
    options = parser(__doc__, data="optional", only=True, seeds=5, first=True).parse_args()
    cases, seeds = (
        chosen(hard_cases(options.data), options.only),
        range(options.first, options.first + options.seeds),
    )
    header = ["Target", "RMSE", "Stated error", "Least ESS", "Reliable", "Median seconds", "Method"]
    table(header, (_row(name, make(), seeds) for name, make in cases.items()))
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    main()
