"""Which of a layer's forms is traced. All give the same values, at different speeds."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import jax

_platform: ContextVar[str | None] = ContextVar("platform", default=None)
_remat: ContextVar[bool | None] = ContextVar("remat", default=None)  # None outside a train step


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def traced_for() -> str:
    """The platform whose forms are being traced."""
    return _platform.get() or jax.default_backend()


def on_cpu() -> bool:
    """Whether that is the CPU."""
    return traced_for() == "cpu"


def on_gpu() -> bool:
    """Whether it is a GPU."""
    return traced_for() in ("gpu", "cuda")


def tracing_for(platform: str) -> AbstractContextManager[None]:
    """Trace the forms that suit ``platform``, whatever this machine has. JAX keeps traces by
    function, so trace a function that it has not seen."""
    return _set(_platform, platform)


def in_reverse_mode(remat: bool = False) -> AbstractContextManager[None]:
    """For the gradient of a train step. A backward pass that is written by hand rules out forward
    mode, so a layer takes one only here."""
    return _set(_remat, remat)


def backward_by_hand(saves_memory: bool = False) -> bool:
    """Whether to take such a pass: on a CPU, or under ``remat`` if it ``saves_memory``."""
    return _remat.get() is not None and (on_cpu() or (saves_memory and bool(_remat.get())))
