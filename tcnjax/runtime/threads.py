"""NumPy work on several of the host's cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from tcnjax.runtime import cores

_REUSED_BYTES = 31 * 2**20


def in_threads(work: Callable[[slice], None], parts: Sequence[slice]) -> None:
    """Do ``work`` on each part. The parts must not write to the same place."""
    if len(parts) > 1:
        # Once glibc has freed a block this large, it reuses smaller ones. Otherwise it returns each
        # temporary array to the system, and page faults take a fifth of the time.
        np.empty(_REUSED_BYTES, np.uint8)
    if (count := min(cores.count(), len(parts))) <= 1:
        for part in parts:
            work(part)
        return
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(count) as pool:
        list(pool.map(work, parts))  # an error or an interrupt cancels the parts that wait
