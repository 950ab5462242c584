"""NumPy work on several of the host's cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

from tcnjax.runtime import cores


def in_threads(work: Callable[[slice], None], parts: Sequence[slice]) -> None:
    """Do ``work`` on each part. The parts must not write to the same place."""
    if (count := min(cores.count(), len(parts))) <= 1:
        for part in parts:
            work(part)
        return
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(count) as pool:
        list(pool.map(work, parts))  # an error or an interrupt cancels the parts that wait
