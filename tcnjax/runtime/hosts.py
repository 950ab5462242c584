"""How the processes of a ``jax.distributed`` run agree. With one process, nothing is sent."""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from tcnjax.data.panel import bucket, padded
from tcnjax.errors import InputError

T = TypeVar("T")
_LEAST_BYTES = 1024  # that are sent, so that small values share one compiled program


def join_if_asked() -> bool:
    """Join the other hosts if ``TCNJAX_DISTRIBUTED`` is set, and say whether this call did."""
    if not os.environ.get("TCNJAX_DISTRIBUTED") or jax.distributed.is_initialized():
        return False
    count, index = (os.environ.get(name) for name in ("JAX_NUM_PROCESSES", "JAX_PROCESS_ID"))
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        num_processes=int(count) if count else None, process_id=int(index) if index else None
    )
    return True


def gather(value: T) -> list[T]:
    """Every host's ``value``, in the order of the hosts. Each waits here for the others."""
    if jax.process_count() == 1:
        return [value]
    sent = np.frombuffer(pickle.dumps(value), np.uint8)
    longest = int(process_allgather(np.int32(len(sent))).max())
    received = process_allgather(padded(sent, bucket(max(longest, _LEAST_BYTES))))
    return [pickle.loads(row.tobytes()) for row in received]


def from_first(value: T) -> T:
    """The first host's ``value``."""
    return gather(value)[0]


def is_first() -> bool:
    """Whether this is the host that writes shared files and shows progress."""
    return jax.process_index() == 0


def check_alone() -> None:
    """Refuse a hierarchy across hosts, where each would sum only its own share of the series."""
    if jax.process_count() > 1:
        raise InputError(
            f"A hierarchy needs all series in one process, not in {jax.process_count()}. Run on "
            "one host, which may have several devices, or leave out hierarchy."
        )


def on_first(work: Callable[[], Any]) -> Any:
    """What ``work`` gives on the first host, which alone does it. A failure is raised on all."""
    with together():
        result = work() if is_first() else None
    return from_first(result)


@contextmanager
def together() -> Iterator[None]:
    """If the block refuses its input or cannot write on one host, raise on all, so that none is
    left waiting."""
    try:
        yield
    except (InputError, OSError) as error:
        kind = OSError if isinstance(error, OSError) else InputError
        gather(kind(f"Host {jax.process_index()}: {error}"))
        raise
    failures: list[Exception | None] = gather(None)
    for failure in filter(None, failures):
        raise failure
