"""The host's cores, as threads for NumPy and as devices for XLA."""

import functools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax

MOST_DEVICES = 4  # each needs memory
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


@functools.cache
def as_devices() -> list[Any]:
    """Devices for a few of the cores if JAX has just its one CPU device, and otherwise none.

    XLA spreads only large operations over the cores, and never the small ones of a loop. These
    devices belong to a client of their own, so ``jax.devices()`` stays as it was.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or count() == 1:
        return []
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=MOST_DEVICES)
        return client.devices()
    except (ImportError, TypeError):  # it is not among JAX's promises
        return []
