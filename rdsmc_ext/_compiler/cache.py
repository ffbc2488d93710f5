"""The per-user store of built kernels.

An entry's name holds a hash of its recipe and a hash of its contents. It is built elsewhere and
renamed into place, so two processes cannot disturb each other, and a damaged file is never loaded.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs

from .._messages import notify


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


@functools.cache
def _temporary(instead_of: Path, reason: str) -> Path:
    notify(
        f"The kernel cache {instead_of} {reason}, so kernels are kept for this process only. "
        "Set RDSMC_CACHE_DIR to a private folder that you can write to."
    )
    folder, owner = Path(tempfile.mkdtemp(prefix="rdsmc_ext-")), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # not a forked child
            shutil.rmtree(folder, ignore_errors=True)

    return folder


def _find(folder: Path, key: str, suffix: str) -> Path | None:
    with contextlib.suppress(OSError):
        for path in folder.glob(f"{key}-*{suffix}"):
            with contextlib.suppress(OSError):
                if path.is_file() and path.stem == f"{key}-{_digest(path.read_bytes())}":
                    return path
    return None


def _store(
    folder: Path,
    key: str,
    source: str,
    suffixes: tuple[str, str],
    build: Callable[[Path, Path], None],
) -> Path:
    if found := _find(folder, key, suffixes[1]):
        return found
    with tempfile.TemporaryDirectory(dir=folder, prefix="building-") as scratch:
        text, binary = (Path(scratch) / f"{key}{suffix}" for suffix in suffixes)
        text.write_text(source)
        build(text, binary)
        text.replace(folder / text.name)  # kept for people to read
        return binary.replace(folder / f"{key}-{_digest(binary.read_bytes())}{suffixes[1]}")


def cached(
    source: str, recipe: str, suffixes: tuple[str, str], build: Callable[[Path, Path], None]
) -> Path:
    """The file that `build(source_file, binary_file)` makes. `recipe` is all else it depends on."""
    key = _digest(f"{recipe}\n{source}".encode())
    folder = Path(
        os.environ.get("RDSMC_CACHE_DIR") or platformdirs.user_cache_dir("rdsmc_ext")
    ).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return _store(folder, key, source, suffixes, build)
        reason = "can be written by other users"
    except OSError as error:
        reason = f"cannot be written ({error.strerror})"
    return _store(_temporary(folder, reason), key, source, suffixes, build)
