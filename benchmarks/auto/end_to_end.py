"""Whole runs, pilot and checks included, against BlackJAX and nautilus. Compile time is left out.

python -m benchmarks.auto.end_to_end [DATA] [--nautilus]
"""

from __future__ import annotations

import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import rdsmc_ext

from ..baselines import peers
from ..common import chosen, cold_cache, parser, rms, table, timed
from ..targets.standard import Case, standard_cases

# What BlackJAX is told, and we are not: a starting sd and a step size that suit each target.
_BLACKJAX = {
    **{f"two-mode {dim}": (25, 0.6) for dim in (2, 16, 64)},
    **dict.fromkeys(("cancer", "ionosphere", "sonar"), (1, 0.08)),
    "credit": (1, 0.025),
    "funnel 9": (3, 0.15),
    "ManyWell": (2, 0.12),
}
# What nautilus is told: half the sides of a box that holds all but a thousandth of the mass.
_BOXES: dict[str, list[float]] = {
    **{f"two-mode {dim}": [50] * dim for dim in (2, 4, 8)},
    "rings": [6, 6],
    "forty modes": [50, 50],
    "banana": [45, 60],
    "ill-scaled": [25 * 10 ** (4 * i / 9 - 2) for i in range(10)],
    "funnel 3": [8, *[50] * 9],
    "funnel 9": [13, *[400] * 9],
}


def _score(case: Case, evidence: Callable[[int], float], seeds: int) -> tuple[float, float]:
    values, seconds = zip(*(timed(evidence, seed) for seed in range(seeds)), strict=True)
    return rms(value - case.log_z for value in values), statistics.mean(seconds)


def _row(name: str, case: Case, peer: Callable[[int], float], seeds: int) -> list[Any]:
    target = rdsmc_ext.compile_target(case.target, case.dim)
    method = rdsmc_ext.TemperedSMC() if name == "ManyWell" else None
    error, seconds = _score(
        case, lambda seed: rdsmc_ext.sample(target, method=method, seed=seed).log_z, seeds
    )
    their_error, their_seconds = _score(case, peer, seeds)
    gain = their_error**2 * their_seconds / (error**2 * seconds)
    return [name + ", TemperedSMC" * bool(method), error, seconds, their_error, their_seconds, gain]


def main() -> None:
    made = parser(__doc__, data="optional", only=True, seeds=8)
    made.add_argument("--nautilus", action="store_true", help="in place of BlackJAX")
    options = made.parse_args()
    cases = chosen(standard_cases(options.data), options.only)

    def peer(name: str) -> Callable[[int], float]:
        if options.nautilus:
            return lambda seed: peers.nautilus_evidence(cases[name], _BOXES[name], seed)
        return peers.blackjax_evidence(name, cases[name], *_BLACKJAX[name])

    names = [name for name in (_BOXES if options.nautilus else _BLACKJAX) if name in cases]
    header = [
        "Target",
        "RMSE",
        "Seconds",
        "Peer's RMSE",
        "Peer's seconds",
        "Gain in error² x seconds",
    ]
    table(header, (_row(name, cases[name], peer(name), options.seeds) for name in names))
    with cold_cache():
        command = [sys.executable, "examples/two_modes.py"]
        starts = [
            timed(subprocess.run, command, check=True, capture_output=True)[1] for _ in range(2)
        ]
    table(["A new process runs the first example", "Empty cache, s", "Cached, s"], [["", *starts]])


if __name__ == "__main__":
    main()
