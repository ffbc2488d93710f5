"""Builds CUDA source with NVRTC, which comes with pip's CUDA torch and needs no GPU."""

from __future__ import annotations

import functools
import subprocess
import sys
from pathlib import Path

import torch

from .cache import cached
from .ir import Unsupported

# NVRTC 13.0, which torch brings, takes a generic lambda for host code unless told otherwise.
_FLAGS = ("--std=c++17", "--ftz=true", "--device-as-default-execution-space")
_MOST_SECONDS = 600.0


@functools.cache
def _library() -> str:
    """The path of NVRTC. One that pip's CUDA torch brought comes first, and suits its driver."""
    from cuda.pathfinder import DynamicLibNotFoundError, load_nvidia_dynamic_lib

    try:
        return str(load_nvidia_dynamic_lib("nvrtc").abs_path)
    except DynamicLibNotFoundError:
        raise Unsupported(
            "NVRTC was not found; pip install the nvidia-cuda-nvrtc of torch's CUDA"
        ) from None


def compile_image(source: str, architecture: int, *extra: str) -> tuple[bytes, str]:
    """A cubin, or PTX for a GPU newer than this NVRTC, and the compiler's log."""
    script = Path(__file__).with_name("nvrtc_process.py")
    command = [sys.executable, "-P", str(script), _library(), str(architecture), *_FLAGS, *extra]
    try:
        done = subprocess.run(
            command,
            input=source.encode(),
            capture_output=True,
            timeout=_MOST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise Unsupported(f"NVRTC had not finished after {_MOST_SECONDS:g} s") from None
    log = done.stderr.decode(errors="replace")
    if done.returncode:
        raise Unsupported(f"NVRTC failed: {log[:500].strip()}")
    return done.stdout, log


def build_image(source: str, architecture: int) -> bytes:
    def build(text: Path, binary: Path) -> None:
        binary.write_bytes(compile_image(source, architecture)[0])

    recipe = f"{_library()} {torch.version.cuda} {_FLAGS} sm_{architecture}"
    return cached(source, recipe, (".cu", ".cubin"), build).read_bytes()
