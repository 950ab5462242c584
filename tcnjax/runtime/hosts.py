"""How the processes of a ``jax.distributed`` run agree. With one process, nothing is sent."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from tcnjax.data.io.remote import Remote
from tcnjax.data.panel import padded
from tcnjax.errors import InputError


def pool(items: list[Any]) -> list[Any]:
    """Every host's ``items``, which must be JSON, joined in the order of the hosts."""
    if jax.process_count() == 1:
        return list(items)
    text = np.frombuffer(json.dumps(items).encode(), np.uint8)
    longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
    texts = multihost_utils.process_allgather(padded(text, 2 ** longest.bit_length(), ord(" ")))
    return [item for row in texts for item in json.loads(row.tobytes())]


def pool_rows(array: np.ndarray) -> np.ndarray:
    """Every host's rows, joined in the order of the hosts."""
    if jax.process_count() == 1:
        return array
    rows = pool(array.tolist())
    return np.array(rows, array.dtype).reshape(len(rows), *array.shape[1:])


def from_first(value: Any) -> Any:
    """The first host's ``value``. Every host waits here for the others."""
    return pool([value])[0]


def is_first() -> bool:
    """Whether this is the host that writes shared files and shows progress."""
    return jax.process_index() == 0


def check_shared(folder: Any) -> None:
    """Refuse an object store for a folder that several hosts write into together."""
    if (remote := Remote.of(folder)) and jax.process_count() > 1:
        raise InputError(
            f"Several hosts cannot write a model or checkpoints to {remote}. Give a folder that "
            "they share, such as a mounted bucket."
        )


def check_alone() -> None:
    """Refuse a hierarchy across hosts, where each would sum only its own share of the series."""
    if jax.process_count() > 1:
        raise InputError(
            f"A hierarchy needs all series in one process, not in {jax.process_count()}. Run on "
            "one host, which may have several devices, or leave out hierarchy."
        )


@contextmanager
def together() -> Iterator[None]:
    """If the block refuses its input on one host, raise on all, so that none is left waiting."""
    try:
        yield
    except InputError as error:
        pool([f"Host {jax.process_index()}: {error}"])
        raise
    if refusals := pool([]):
        raise InputError(refusals[0])
