"""Work that NumPy does on one core, shared among several. The answer never depends on how many."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
_MOST = 4  # beyond this, Python's own lock is the limit
_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def thread_count() -> int:
    """It obeys the variables by which users and schedulers limit BLAS, and `threadpool_limits`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    settings = (os.environ.get(name, "").split(",")[0] for name in _LIMITS)
    limits = [int(setting) for setting in settings if setting.isdigit()]
    if hasattr(sys.modules.get("threadpoolctl"), "ThreadpoolController"):
        limits += [library["num_threads"] or _MOST for library in _blas_libraries().info()]
    return max(min(cores or 1, _MOST, *limits), 1)


@cache
def _blas_libraries() -> Any:
    """Through the user's own threadpoolctl, which takes milliseconds to find them."""
    return sys.modules["threadpoolctl"].ThreadpoolController().select(user_api="blas")


def in_threads(work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    return list(each_in_threads(work, pieces))


def each_in_threads(work: Callable[[T], R], pieces: Sequence[T]) -> Iterator[R]:
    """The results in order, as they come. After an interruption no further piece is begun."""
    if len(pieces) < 2 or thread_count() == 1:
        yield from map(work, pieces)
        return
    with ThreadPoolExecutor(thread_count()) as pool:
        yield from pool.map(work, pieces)


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items, each made while the one before is in use. None may be None."""
    if thread_count() == 1:
        yield from items
        return
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
