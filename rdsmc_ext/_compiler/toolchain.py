"""Builds generated source with zig or the system's C++ compiler."""

from __future__ import annotations

import functools
import importlib.util
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from .._limits import check_time, seconds_left
from .cache import cached
from .ir import Unsupported

_TIME_LIMIT = 600
_REMEDY = "install rdsmc_ext with its extra [compiler] (pip install ziglang), or g++ or clang++"
_FLAGS = ("-std=c++17", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-exceptions", "-w")
# Never -ffast-math: minus infinity and NaN carry meaning.
_MATHS = ("-ffp-contract=fast", "-fno-math-errno")
_NATIVE = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"


def _command() -> tuple[str, ...]:
    try:
        named, extra = (shlex.split(os.environ.get(name, "")) for name in ("CXX", "RDSMC_CXXFLAGS"))
    except ValueError as error:
        raise Unsupported(
            f"CXX or RDSMC_CXXFLAGS cannot be read ({error}); mend its quotes"
        ) from None
    if not named and (zig := _zig()):
        return (*zig, *_FLAGS, *_MATHS, "-mcpu=native", *extra)
    for name in named[:1] or ("g++", "clang++", "c++"):
        if path := shutil.which(name):
            return (path, *named[1:], *_FLAGS, *_MATHS, _NATIVE, *extra)
    if named:
        raise Unsupported(f"no C++ compiler was found at CXX={named[0]}; unset it, or {_REMEDY}")
    raise Unsupported(f"no C++ compiler was found; {_REMEDY}")


def _zig() -> tuple[str, ...]:
    """The compiler of the `compiler` extra. It comes first, as macOS has stubs for the others.

    Kernels need no standard library, and the process already has the few functions that they call.
    """
    package = importlib.util.find_spec("ziglang")
    if package is None or package.origin is None:
        return ()
    undefined = ("-undefined", "dynamic_lookup") if sys.platform == "darwin" else ()
    return (
        str(Path(package.origin).with_name("zig")),
        "cc",
        "-nostdlib",
        "-nostdinc++",
        "-g0",
        *undefined,
    )


def _run(*command: str) -> str:
    # Zig would keep a cache of its own, which has no limit and needs a home folder.
    with tempfile.TemporaryDirectory() as folder:
        return _run_with(command, {"ZIG_GLOBAL_CACHE_DIR": folder, "ZIG_LOCAL_CACHE_DIR": folder})


def _run_with(command: tuple[str, ...], variables: dict[str, str]) -> str:
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,
            env=os.environ | variables,
        )
    except OSError as error:
        raise Unsupported(
            f"the C++ compiler {command[0]} does not start ({error.strerror})"
        ) from None
    with process:
        try:
            # A build that ends a little late is in the cache for the next call.
            output = process.communicate(timeout=min(_TIME_LIMIT, max(0, seconds_left()) + 2))[0]
        except subprocess.TimeoutExpired:
            check_time()
            raise Unsupported(f"the C++ compiler took over {_TIME_LIMIT} s") from None
        finally:
            if process.poll() is None:  # Ctrl-C or the time limit: stop the compiler's children too
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        errors = [line for line in output.splitlines() if "error" in line] or [output.strip()]
        raise Unsupported(f"the C++ compiler {command[0]} failed: {errors[0][-300:]}")
    return output


@functools.cache
def _identity(command: tuple[str, ...]) -> str:
    """The compiler's predefined macros, which name its version and this CPU's instruction sets."""
    return "\n".join(sorted(_run(*command, "-E", "-dM", "-x", "c++", os.devnull).splitlines()))


def build_library(source: str) -> Path:
    command = _command()

    def build(text: Path, binary: Path) -> None:
        _run(*command, str(text), "-o", str(binary))
        if not binary.exists():
            raise Unsupported(f"the C++ compiler {command[0]} wrote no library")

    return cached(source, f"{command}\n{_identity(command)}", (".cpp", ".so"), build)
