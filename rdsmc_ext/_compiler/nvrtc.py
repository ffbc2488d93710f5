"""Builds CUDA source with NVRTC, which comes with pip's CUDA torch and needs no GPU."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

import torch

from .cache import cached
from .ir import Unsupported

# NVRTC 13.0, which torch brings, takes a generic lambda for host code unless told otherwise.
_FLAGS = ("--std=c++17", "--ftz=true", "--device-as-default-execution-space")
_MOST_SECONDS = 600.0


def _library() -> str:
    """The NVRTC of torch's own CUDA version, since a later one's output needs a later driver.

    cuda-pathfinder cannot be asked for a version, so this looks for itself.
    """
    major = (torch.version.cuda or "").partition(".")[0]
    name = f"libnvrtc.so.{major if major.isdigit() else '1[23]'}"
    homes = [os.environ.get("CUDA_HOME") or "/usr/local/cuda", sys.prefix]
    places = [(folder, f"nvidia/*/lib/{name}") for folder in sys.path if folder]
    for folder, pattern in places + [(home, f"lib*/{name}") for home in homes]:
        if found := sorted(Path(folder).glob(pattern)):
            return str(found[-1].resolve())
    return name.replace("1[23]", "13")  # for the system's loader to find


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
        remedy = "; pip install the nvidia-cuda-nvrtc of torch's CUDA" * ("shared object" in log)
        raise Unsupported(f"NVRTC failed: {log[:500].strip()}{remedy}")
    return done.stdout, log


def build_image(source: str, architecture: int) -> bytes:
    def build(text: Path, binary: Path) -> None:
        binary.write_bytes(compile_image(source, architecture)[0])

    recipe = f"{_library()} {torch.version.cuda} {_FLAGS} sm_{architecture}"
    return cached(source, recipe, (".cu", ".cubin"), build).read_bytes()
