"""The per-user store of built kernels.

An entry's name holds a hash of its recipe and a hash of its contents. It is built elsewhere and
renamed into place, so two processes cannot disturb each other, and a damaged file is never loaded.
When the store outgrows its limit, the entries that were least recently used are dropped.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import hashlib
import os
import re
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import platformdirs

from .._messages import notify

_MEGABYTES = 256  # which holds about a thousand targets
# Only files with such names are ever removed, since the user may choose a folder that holds others.
_ENTRY = re.compile(r"([0-9a-f]{32})(-[0-9a-f]{32})?\.\w+")
_IN_USE = 60  # seconds after its last use, during which another process may be about to load it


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
                    with contextlib.suppress(OSError):
                        path.touch()  # its time says when it was last used
                    return path
    return None


def _limit() -> float:
    """In bytes."""
    given = os.environ.get("RDSMC_CACHE_MB") or str(_MEGABYTES)
    if not given.isdecimal():
        raise ValueError(f"RDSMC_CACHE_MB must be a whole number of megabytes, not {given!r}")
    return int(given) * 1e6


def _make_room(folder: Path) -> None:
    """Drops entries, from the one that has lain unused for longest, until the rest fit the limit."""
    entries: dict[str, dict[Path, os.stat_result]] = defaultdict(dict)
    for path in folder.iterdir():
        if name := _ENTRY.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process has just dropped it
                entries[name[1]][path] = path.stat()

    def last_used(files: dict[Path, os.stat_result]) -> float:
        return max(status.st_mtime for status in files.values())

    total = sum(status.st_size for files in entries.values() for status in files.values())
    excess = total - _limit()
    for files in sorted(filter(None, entries.values()), key=last_used):
        if excess <= 0 or time.time() - last_used(files) < _IN_USE:
            return
        for path, status in files.items():
            path.unlink(missing_ok=True)
            excess -= status.st_size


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
        stored = binary.replace(folder / f"{key}-{_digest(binary.read_bytes())}{suffixes[1]}")
    _make_room(folder)
    return stored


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
