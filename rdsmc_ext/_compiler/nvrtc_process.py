"""Run as a script: compiles standard input with NVRTC, and writes the image to standard output.

A call into NVRTC cannot be interrupted, but a process can. This file imports nothing of the package.
"""

from __future__ import annotations

import ctypes
import sys
from pathlib import Path
from typing import Any


def main(library: str, architecture: int, flags: list[str]) -> None:
    """A cubin, or PTX for a GPU newer than this NVRTC. The log goes to standard error."""
    try:
        for builtins in Path(library).parent.glob("libnvrtc-builtins.so.*"):
            ctypes.CDLL(str(builtins))
        nvrtc = ctypes.CDLL(library)
    except OSError as error:
        sys.exit(str(error))

    def call(name: str, *arguments: Any) -> None:
        if code := getattr(nvrtc, f"nvrtc{name}")(*arguments):
            sys.exit(f"nvrtc{name} returned {code}")

    def fetch(what: str) -> bytes:
        call(f"Get{what}Size", program, ctypes.byref(size := ctypes.c_size_t()))
        call(f"Get{what}", program, buffer := ctypes.create_string_buffer(size.value))
        return buffer.raw

    call("GetNumSupportedArchs", ctypes.byref(count := ctypes.c_int()))
    call("GetSupportedArchs", supported := (ctypes.c_int * count.value)())
    if not (known := [a for a in supported if a <= architecture]):
        sys.exit(f"this GPU (sm_{architecture}) is older than NVRTC supports")
    exact = architecture in known
    target = f"sm_{architecture}" if exact else f"compute_{max(known)}"
    options = [flag.encode() for flag in (*flags, f"-arch={target}")]
    program = ctypes.c_void_p()
    call(
        "CreateProgram", ctypes.byref(program), sys.stdin.buffer.read(), b"target.cu", 0, None, None
    )
    failed = nvrtc.nvrtcCompileProgram(
        program, len(options), (ctypes.c_char_p * len(options))(*options)
    )
    sys.stderr.buffer.write(fetch("ProgramLog").rstrip(b"\0"))
    if failed:
        sys.exit(1)
    sys.stdout.buffer.write(fetch("CUBIN" if exact else "PTX"))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3:])
