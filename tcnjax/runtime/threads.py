"""NumPy work on several of the host's cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

_MOST = 4  # each needs memory, and they share the interpreter's lock


def in_threads(work: Callable[[slice], None], parts: Sequence[slice]) -> None:
    """Do ``work`` on each part. The parts must not write to the same place."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (count := min(cores or 1, len(parts), _MOST)) <= 1:
        for part in parts:
            work(part)
        return
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(count) as pool:
        list(pool.map(work, parts))  # an error or an interrupt cancels the parts that wait
