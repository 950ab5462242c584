"""The host's cores, as threads for NumPy and as devices for XLA."""

import functools
import os
from typing import Any

import jax

_MOST = 4  # each needs memory, and threads share the interpreter's lock


def count() -> int:
    """How many cores to use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST)


@functools.cache
def as_devices() -> list[Any]:
    """A device for each core if JAX has just its one CPU device, and otherwise none.

    XLA spreads only large operations over the cores, and never the small ones of a loop. These
    devices belong to a client of their own, so ``jax.devices()`` stays as it was.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or count() == 1:
        return []
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=count())
        return client.devices()
    except (ImportError, TypeError):  # it is not among JAX's promises
        return []
