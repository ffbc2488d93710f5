"""The real CUDA machine, on the emulated driver."""

import ctypes
import functools
import re
import subprocess
from pathlib import Path

from rdsmc_ext import _core
from rdsmc_ext._compiler import nvrtc
from rdsmc_ext._compiler.cache import cached
from rdsmc_ext._kernels import cuda

HERE = Path(__file__).parent
STREAM = 0x5EED
ITEMS_WANTED = 2048  # a real GPU's would only be slow here
_CALLS_FOR_EACH_ACCESS = (
    "-fsanitize=kernel-address",
    "--param=asan-instrumentation-with-call-threshold=0",
    "-Wl,-Bsymbolic",
    "-fno-gnu-unique",
)
ORDERS = ("forward", "backward", "shuffled")


def _build(source, *flags):
    def build(text, binary):
        command = ["g++", "-std=c++17", "-O1", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", f"-I{HERE}"]
        subprocess.run([*command, text, *flags, "-o", binary], check=True)

    headers = "".join(path.read_text() for path in sorted(HERE.glob("*.h")))
    return cached(source, f"{flags}{headers}", (".cpp", ".so"), build)


@functools.cache
def driver_path():
    return str(
        _build((HERE / "driver.cpp").read_text(), "-O2", "-Wall", "-Wextra", "-Werror", "-ldl")
    )


@functools.cache
def driver():
    return ctypes.CDLL(driver_path())


def build_image(source, architecture=None, device_memory=False, counted=False):
    """In place of NVRTC: the same source as a host library, whose path is the image."""
    if device_memory:
        cast = "reinterpret_cast<T*>(address)"
        assert cast in source
        source = source.replace(cast, f"static_cast<T*>(emulator::across({cast}))")
    kernels = re.findall(r"__global__ void (?:RDSMC_BOUNDS )?(\w+)\(", source)
    exports = "".join(f"EMULATOR_EXPORT({kernel})\n" for kernel in kernels)
    if "#define RDSMC_WARP_A_CHAIN" in source:
        exports += 'extern "C" __global__ void emulator_chains_wait() {}\n'
    if counted:
        part, barrier = "constexpr int k = 0;", "__syncwarp(kWholeWarp);"
        source = source.replace(part, part + "counts::operation();")
        source = '#include "counts.h"\n' + source.replace(barrier, barrier + "counts::barrier();")
    flags = _CALLS_FOR_EACH_ACCESS * counted
    return bytes(_build(f'#include "cuda.h"\n{source}{exports}', driver_path(), *flags))


def install(monkeypatch):
    monkeypatch.setattr(nvrtc, "build_image", build_image)
    driver().emulator_set_order(0)
    driver().emulator_set_failure(0)
    machine = cuda.Cuda(_core.Gpu(driver_path(), 0), lambda: STREAM)
    machine.items_wanted = ITEMS_WANTED
    return machine
