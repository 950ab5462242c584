"""Work on several of the host's cores."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

T = TypeVar("T")
_REUSED_BYTES = 31 * 2**20
_limit = ContextVar("limit", default=sys.maxsize)


def count() -> int:
    """How many cores to use: all, or as many as ``OMP_NUM_THREADS`` says, which Spark sets."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    given = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores or 1, int(given) if given.isdigit() else sys.maxsize, _limit.get()), 1)


@contextmanager
def at_most(threads: int) -> Iterator[None]:
    """Fewer for the time of the block, since each thread needs memory."""
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


def in_threads(work: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
    """The result of ``work`` on each part. The parts must not write to the same place."""
    if len(parts) > 1:
        # Once glibc has freed a block this large, it reuses smaller ones. Otherwise it returns each
        # temporary array to the system, and page faults take a fifth of the time.
        np.empty(_REUSED_BYTES, np.uint8)
    if (threads := min(count(), len(parts))) <= 1:
        return list(map(work, parts))
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))  # an error or an interrupt cancels the parts that wait


def in_background(work: Callable[..., T], *arguments: object) -> Future[T]:
    """Begin ``work`` on a thread of its own."""
    helper = ThreadPoolExecutor(1)
    future = helper.submit(work, *arguments)
    helper.shutdown(wait=False)
    return future
