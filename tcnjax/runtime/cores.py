"""The host's cores as devices for XLA."""

import functools
from typing import Any

import jax

from tcnjax import threads

MOST_DEVICES = 4  # each needs memory


@functools.cache
def as_devices() -> list[Any]:
    """Devices for a few of the cores if JAX has just its one CPU device, and otherwise none.

    XLA spreads only large operations over the cores, and never the small ones of a loop. These
    devices belong to a client of their own, so ``jax.devices()`` stays as it was.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or threads.count() == 1:
        return []
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=MOST_DEVICES)
        return client.devices()
    except (ImportError, TypeError):  # it is not among JAX's promises
        return []
