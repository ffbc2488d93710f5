"""Calls a NumPy function at many points, in this process or in a pool."""

from __future__ import annotations

import functools
import multiprocessing
import multiprocessing.pool
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..._limits import check_time
from ..._messages import TargetError, check_count, describe, show
from ..._target.blobs import Record, named

# Points in a task. A pool's size has no say in it, since a batch's size can change last bits.
_POINTS = 8
_VECTORIZED_POINTS = 128
_RESUME = "With checkpoint=, the same call resumes from the last finished batch."


@dataclass(frozen=True)
class _Failure:
    """An exception as text, since not every exception survives being pickled."""

    message: str
    trace: str


def _number(output: Any) -> float:
    return float(output.item() if isinstance(output, np.ndarray) else output)


def _parted(output: Any) -> tuple[Any, tuple[Any, ...]]:
    """Splits what a likelihood returned into its value and its blobs."""
    return (output[0], output[1:]) if isinstance(output, tuple) else (output, ())


def _row(extra: Any, row: int, count: int) -> Any:
    if isinstance(extra, Mapping):
        return {name: _row(value, row, count) for name, value in extra.items()}
    return extra[row] if hasattr(extra, "__len__") and len(extra) == count else ""


def _values(function: Callable[..., Any], vectorized: bool, points: np.ndarray) -> Any:
    if vectorized:
        try:
            output, extras = _parted(function(points.copy()))
            count = len(points)
            rows = range(count if extras else 0)
            blobs = {row: named([_row(extra, row, count) for extra in extras]) for row in rows}
            return np.array(output, dtype=np.float64).reshape(count), blobs
        except Exception as error:
            if len(points) == 1:
                return _failure(points[0], error)
            halves = (_values(function, True, half) for half in np.array_split(points, 2))
            found = next((half for half in halves if isinstance(half, _Failure)), None)
            return found or _Failure(
                f"The log likelihood raised {describe(error)} on a batch. With vectorized=True it "
                "must map an array (B, d) to (B,).",
                traceback.format_exc(),
            )
    values = np.empty(len(points))
    blobs = {}
    for row, point in enumerate(points.copy()):
        try:
            output, extras = _parted(function(point))
            values[row] = _number(output)
            if extras:
                blobs[row] = named(extras)
        except Exception as error:
            return _failure(points[row], error)
    return values, blobs


def _failure(point: np.ndarray, error: Exception) -> _Failure:
    return _Failure(
        f"The log likelihood raised {describe(error)} at {show(point, 17)}. It must return one "
        f"number, or -inf where the model fails. {_RESUME}",
        traceback.format_exc(),
    )


_inherited: Any = None  # in a worker, the task, which may be a lambda


def _start_worker(task: Callable[..., Any], parent: int) -> None:
    global _inherited
    _inherited = task
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_inherited(points: np.ndarray) -> Any:
    return _inherited(points)


class Caller:
    def __init__(self, function: Callable[..., Any], vectorized: bool, pool: Any) -> None:
        if pool is not None and not hasattr(pool, "map"):
            pool = check_count("pool, unless it has a map method,", pool, 1, 4096)
        self._task = functools.partial(_values, function, vectorized)
        self._size = _VECTORIZED_POINTS if vectorized else _POINTS
        self._pool: Any = None if isinstance(pool, int) and pool == 1 else pool
        self._own: Any = None  # the executor of its own processes, once they have started

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, dict[int, Record]]:
        """The values, and the blobs by row."""
        parts = [points[begin : begin + self._size] for begin in range(0, len(points), self._size)]
        values = [np.empty(0)]
        blobs = dict[int, Record]()
        for result in map(self._task, parts) if self._pool is None else self._in_pool(parts):
            if isinstance(result, _Failure):
                raise TargetError(result.message) from RuntimeError(f"\n{result.trace}")
            blobs |= {(len(values) - 1) * self._size + row: r for row, r in result[1].items()}
            values.append(result[0])
            if self._pool is None and len(values) <= len(parts):
                check_time()
        return np.concatenate(values), blobs

    def close(self) -> None:
        """Ends the processes that it started, even in the middle of a call."""
        if self._own is not None:
            self._own.shutdown(kill_workers=True)
            self._own = None

    def _in_pool(self, parts: list[np.ndarray]) -> list[Any]:
        try:
            if isinstance(self._pool, int):
                return self._in_own_pool(parts)
            if isinstance(self._pool, multiprocessing.pool.Pool):
                return _watched(self._pool, self._task, parts)
            results = list(self._pool.map(self._task, parts))
            # Dask's are futures.
            return [r.result() if hasattr(r, "result") else r for r in results]
        except Exception as error:
            raise TargetError(
                f"The pool failed with {describe(error)}. A worker may have died, or the function may "
                f"not pickle, which a number of processes as pool= seldom needs. {_RESUME}"
            ) from error

    def _in_own_pool(self, parts: list[np.ndarray]) -> list[Any]:
        self._own = self._own or _executor(self._pool, self._task)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of forking
            futures = [self._own.submit(_run_inherited, part) for part in parts]
        results = []
        for future in futures:
            check_time()
            results.append(future.result())
        return results


def _executor(workers: int, task: Callable[..., Any]) -> Any:
    """Workers are forked, so that the task need not pickle and starts at once.

    That is unsafe on macOS, and beside JAX, whose threads a child would wait for. There they are spawned.
    """
    import loky

    jax = sys.modules.get("jax")
    fork = sys.platform == "linux" and jax is None
    return loky.ProcessPoolExecutor(
        workers,
        context=multiprocessing.get_context("fork") if fork else None,
        initializer=_start_worker,
        initargs=(task, os.getpid()),
        env=None if jax is None else {"JAX_ENABLE_X64": str(int(jax.config.jax_enable_x64))},
    )


def _watched(pool: Any, task: Callable[..., Any], parts: list[np.ndarray]) -> list[Any]:
    """Maps in a `multiprocessing.Pool`, and raises if a worker dies. The pool itself would replace
    that worker, and then wait for its task for ever.
    """
    workers = set(pool._pool)
    pending = pool.map_async(task, parts)
    while not pending.ready():
        pending.wait(0.2)
        workers |= set(pool._pool)
        retires = pool._maxtasksperchild is not None
        codes = [getattr(worker, "exitcode", None) for worker in workers]
        if (
            any(code is not None and (code or not retires) for code in codes)
            and not pending.ready()
        ):
            pool._cache.pop(pending._job, None)  # or the pool's own join would wait for it
            raise ChildProcessError("a worker died")
    return pending.get()
