"""How the processes of a ``jax.distributed`` run agree. With one process, nothing is sent."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from tcnjax.data.panel import padded
from tcnjax.errors import InputError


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


def _from_all(array: Any, tiled: bool = False) -> Any:
    from jax.experimental.multihost_utils import process_allgather  # one host does without it

    return process_allgather(array, tiled=tiled)


def pool(items: list[Any]) -> list[Any]:
    """Every host's ``items``, which must be JSON, joined in the order of the hosts."""
    if jax.process_count() == 1:
        return list(items)
    text = np.frombuffer(json.dumps(items).encode(), np.uint8)
    longest = int(_from_all(np.int32(len(text))).max())
    texts = _from_all(padded(text, 2 ** longest.bit_length(), ord(" ")))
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


def gathered(tree: Any) -> Any:
    """Arrays that lie on several hosts' devices, whole in each host's memory."""

    def whole(array: Any) -> np.ndarray:
        if isinstance(array, jax.Array) and not array.is_fully_addressable:
            array = _from_all(array, tiled=True)
        return np.asarray(array)

    return jax.tree.map(whole, tree)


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
        pool([[isinstance(error, OSError), f"Host {jax.process_index()}: {error}"]])
        raise
    for is_failure, message in pool([]):
        raise (OSError if is_failure else InputError)(message)
