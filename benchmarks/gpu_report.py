"""Checks the package on this machine's GPU, times it there, and prints a report to send us.

pip install ".[test,pyro]" && python -m benchmarks.gpu_report
"""

from __future__ import annotations

import platform
import subprocess
import sys
import traceback
from pathlib import Path
from typing import Any

import torch

import rdsmc_ext
from rdsmc_ext._kernels.devices import parse_device

from .common import chosen, parser, table, timed
from .kernels import annealing, nanoseconds
from .targets import kernel_targets, standard
from .targets.standard import Case

_CHECKS = (
    "kernels/on_device.py",
    "compiler/test_ops.py",
    "kernels/test_ais.py",
    "kernels/test_resample.py",
)
_CHAINS = (256, 16384)  # a pilot's launch, and one that fills the GPU


def _checks(device: str) -> bool:
    folder = Path(__file__).parent.parent / "python_tests"
    options = ["-q", "--tb=short", "-W=ignore", f"--device={device}", "-n=4", "-k=not emulated"]
    command = [sys.executable, "-m", "pytest", "--tier=all", *options, *_CHECKS]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    print("\n```", *(done.stdout + done.stderr).splitlines()[-200:], "```", sep="\n")
    return not done.returncode


def _speeds(name: str, case: Case, device: str) -> list[Any]:
    fused, *others = (
        rdsmc_ext.compile_target(case.target, case.dim, backend=backend, device=device)
        for backend in ("fused", "stepwise", "eager")
    )
    cells: list[Any] = [name]
    for chains in _CHAINS:
        works = [annealing(target._bound.backend, chains, 1, 20) for target in (fused, *others)]
        own, *theirs = nanoseconds(*works, repeats=2)
        cells += [own, *(time / own for time in theirs)]
    result, seconds = timed(rdsmc_ext.sample, fused, seed=0)
    return [*cells, seconds, f"{result.log_z:.3f} ± {result.log_z_se:.3f}", result.reliable]


def main() -> None:
    made = parser(__doc__, only=True, device=True)
    made.set_defaults(device="cuda")
    made.add_argument("--no-checks", action="store_true")
    options = made.parse_args()
    try:
        device = parse_device(options.device)
    except (RuntimeError, ValueError) as error:
        raise SystemExit(str(error)) from None
    print(
        f"rdsmc_ext {rdsmc_ext.__version__}, torch {torch.__version__}, CUDA {torch.version.cuda}"
    )
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(torch.cuda.get_device_properties(device) if device.type == "cuda" else device)
    passed = options.no_checks or _checks(options.device)
    cases = {
        "two-mode 2": standard.two_mode(2),
        "funnel 9": standard.funnel(9),
        "two-mode 64": standard.two_mode(64),
        "cancer": standard.logistic_cases(None)["cancer"],
        "logistic 1000 x 63": kernel_targets.logistic(1000, 63),
    }
    header = [text for n in _CHAINS for text in (f"fused, ns at {n} chains", "stepwise", "eager")]
    try:
        rows = (_speeds(*item, options.device) for item in chosen(cases, options.only).items())
        table(["Target", *header, "Default run, s", "log Z", "Reliable"], rows)
    except Exception:
        traceback.print_exc(file=sys.stdout)
        passed = False
    print("\nNothing failed." if passed else "\nSomething failed: see above.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
