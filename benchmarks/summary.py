"""Regenerates every figure that the README and docs/measurements.md quote, on one core.

python -m benchmarks.summary DATA

It takes about an hour. Each table is printed under the command that made it.
"""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

from .common import chosen, parser, timed


def _commands(data: Path) -> dict[str, list[str]]:
    fresh = ["--first", "5000", "--seeds", "3"]
    moves = ["--parts", "moves", "parts", "--kernels", "MALA", "--peers"]
    return {
        "small": ["auto.accuracy", str(data), *fresh],
        "large": ["auto.large_models", str(data), *fresh],
        "literature": ["auto.literature", "--first", "5000", "--seeds", "2"],
        "speed": ["auto.speed", "--parts", "first", "tall", "scan"],
        "real": ["auto.posteriors", str(data), "--nuts", *fresh],
        "modes": ["auto.modes", "--only", "unlike", "--first", "29000", "--seeds", "40"],
        "kernels": ["kernels", str(data), *moves, "--plot", "benchmarks/kernels.png"],
    }


def main() -> None:
    options = parser(__doc__, data="required", only=True).parse_args()
    one_core = {**os.environ, "OMP_NUM_THREADS": "1"}
    failed = []
    for name, (script, *arguments) in chosen(_commands(options.data), options.only).items():
        command = ["-m", f"benchmarks.{script}", *arguments]
        print(f"\n## python {' '.join(command)}", flush=True)
        done, seconds = timed(subprocess.run, [sys.executable, *command], env=one_core)
        print(f"\nThat took {seconds / 60:.1f} minutes.", flush=True)
        if done.returncode:
            failed.append(name)
    if failed:
        raise SystemExit(f"These failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
