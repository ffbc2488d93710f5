"""Builds CUDA source with NVRTC, which comes with pip's CUDA torch and needs no GPU."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType

from .cache import cached
from .ir import Unsupported

# NVRTC 13.0, which torch brings, takes a generic lambda for host code unless told otherwise.
_FLAGS = ("--std=c++17", "--ftz=true", "--device-as-default-execution-space")
_MOST_SECONDS = 600.0


def _nvrtc() -> ModuleType:
    try:
        from cuda.bindings import nvrtc

        nvrtc.nvrtcVersion()
    except (ImportError, RuntimeError, OSError) as error:
        raise Unsupported(
            f"NVRTC could not be loaded ({error}); run: pip install cuda-bindings nvidia-cuda-nvrtc"
        ) from None
    return nvrtc


def compile_image(source: str, architecture: int, *extra: str) -> tuple[bytes, str]:
    """A cubin, or PTX for a GPU newer than this NVRTC, and the compiler's log."""
    script = Path(__file__).with_name("nvrtc_process.py")
    command = [sys.executable, "-P", str(script), str(architecture), *_FLAGS, *extra]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        done = subprocess.run(
            command,
            input=source.encode(),
            capture_output=True,
            timeout=_MOST_SECONDS,
            env=environment,
        )
    except subprocess.TimeoutExpired:
        raise Unsupported(f"NVRTC had not finished after {_MOST_SECONDS:g} s") from None
    log = done.stderr.decode(errors="replace")
    if done.returncode:
        raise Unsupported(f"NVRTC failed: {log[:500]}")
    return done.stdout, log


def build_image(source: str, architecture: int) -> bytes:
    def build(text: Path, binary: Path) -> None:
        binary.write_bytes(compile_image(source, architecture)[0])

    recipe = f"nvrtc {_nvrtc().nvrtcVersion()[1:]} {_FLAGS} sm_{architecture}"
    return cached(source, recipe, (".cu", ".cubin"), build).read_bytes()
