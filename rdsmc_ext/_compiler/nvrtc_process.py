"""Run as a script: compiles standard input with NVRTC, and writes the image to standard output.

A call into NVRTC cannot be interrupted, but a process can. This file imports nothing of the package.
"""

from __future__ import annotations

import sys
from typing import Any


def _checked(result: tuple[Any, ...]) -> Any:
    if result[0]:
        sys.exit(result[0].name)
    return result[-1]


def main(architecture: int, flags: list[str]) -> None:
    """A cubin, or PTX for a GPU newer than this NVRTC. The log goes to standard error."""
    from cuda.bindings import nvrtc

    def fetch(what: str) -> bytes:
        buffer = bytes(_checked(getattr(nvrtc, f"nvrtcGet{what}Size")(program)))
        _checked(getattr(nvrtc, f"nvrtcGet{what}")(program, buffer))
        return buffer

    known = [a for a in _checked(nvrtc.nvrtcGetSupportedArchs()) if a <= architecture]
    if not known:
        sys.exit(f"this GPU (sm_{architecture}) is older than NVRTC supports")
    exact = architecture in known
    target = f"sm_{architecture}" if exact else f"compute_{max(known)}"
    options = [flag.encode() for flag in (*flags, f"-arch={target}")]
    source = sys.stdin.buffer.read()
    program = _checked(nvrtc.nvrtcCreateProgram(source, b"target.cu", 0, [], []))
    (failed,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    sys.stderr.buffer.write(fetch("ProgramLog").rstrip(b"\0"))
    if failed:
        sys.exit(1)
    sys.stdout.buffer.write(fetch("CUBIN" if exact else "PTX"))


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
