"""Builds CUDA source with NVRTC, which comes with pip's CUDA torch and needs no GPU."""

from __future__ import annotations

from pathlib import Path
from types import ModuleType
from typing import Any

from .cache import cached
from .ir import Unsupported

# NVRTC 13.0, which torch brings, takes a generic lambda for host code unless told otherwise.
_FLAGS = ("--std=c++17", "--ftz=true", "--device-as-default-execution-space")


def _nvrtc() -> ModuleType:
    try:
        from cuda.bindings import nvrtc

        nvrtc.nvrtcVersion()
    except (ImportError, RuntimeError, OSError) as error:
        raise Unsupported(
            f"NVRTC could not be loaded ({error}); run: pip install cuda-bindings nvidia-cuda-nvrtc"
        ) from None
    return nvrtc


def _checked(result: tuple[Any, ...]) -> Any:
    if result[0]:
        raise Unsupported(f"NVRTC failed with {result[0].name}")
    return result[-1]


def _fetch(nvrtc: ModuleType, program: Any, what: str) -> bytes:
    buffer = bytes(_checked(getattr(nvrtc, f"nvrtcGet{what}Size")(program)))
    _checked(getattr(nvrtc, f"nvrtcGet{what}")(program, buffer))
    return buffer


def compile_image(source: str, architecture: int, *extra: str) -> tuple[bytes, str]:
    """A cubin, or PTX for a GPU newer than this NVRTC, and the compiler's log."""
    nvrtc = _nvrtc()
    known = [a for a in _checked(nvrtc.nvrtcGetSupportedArchs()) if a <= architecture]
    if not known:
        raise Unsupported(f"this GPU (sm_{architecture}) is older than NVRTC supports")
    exact = architecture in known
    target = f"sm_{architecture}" if exact else f"compute_{max(known)}"
    options = [flag.encode() for flag in (*_FLAGS, f"-arch={target}", *extra)]
    program = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"target.cu", 0, [], []))
    try:
        (failed,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = _fetch(nvrtc, program, "ProgramLog").decode(errors="replace").rstrip("\0")
        if failed:
            raise Unsupported(f"NVRTC failed: {log[:500]}")
        return _fetch(nvrtc, program, "CUBIN" if exact else "PTX"), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def build_image(source: str, architecture: int) -> bytes:
    def build(text: Path, binary: Path) -> None:
        binary.write_bytes(compile_image(source, architecture)[0])

    recipe = f"nvrtc {_nvrtc().nvrtcVersion()[1:]} {_FLAGS} sm_{architecture}"
    return cached(source, recipe, (".cu", ".cubin"), build).read_bytes()
