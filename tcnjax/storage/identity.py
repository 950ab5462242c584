"""How a checkpoint or a search knows that a later call is the same one."""

import inspect
import math
import zlib
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tcnjax.config import Training

_STRETCHES = 64  # of the steps, over each of which a schedule's values are summed


def differences(theirs: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    """The names in a stored identity under which ``ours`` has something else."""
    return [name for name in theirs if not _is_same(theirs[name], ours.get(name))]


def _is_same(one: Any, other: Any) -> bool:
    """An open setting equals one that is not there, so a new setting needs no migration. Numbers
    may differ as they do between machines."""
    if isinstance(one, dict) and isinstance(other, dict):
        return all(_is_same(one.get(name), other.get(name)) for name in one | other)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-5)
    return one == other


def of_optax(training: Training) -> dict[str, Any]:
    """The user's own objects. A schedule is known by its values, also one within an optimiser."""
    found: dict[str, Any] = {}
    if "schedule" in training.own:
        found["schedule"] = _values(training.schedule, training.steps or 1)
    if "optimizer" in training.own:
        fingerprint(training.optimizer, functions := list[Any]())
        values = (_values(function, training.steps or 1) for function in functions)
        found["optimizer's schedule"] = list(filter(None, values))
        # Only now, since some of optax's schedules change what they enclose at their first call.
        found["optimizer"] = fingerprint(training.optimizer)
    return found


def _values(function: Any, steps: int) -> list[float]:
    """Empty for a function that is no schedule, and so gives no number for a step."""
    try:
        values = jax.vmap(lambda step: jnp.float32(function(step)).reshape(()))(jnp.arange(steps))
    except Exception:  # it is any of the optimiser's functions
        return []
    return [float(part.sum()) for part in np.array_split(np.asarray(values, float), _STRETCHES)]


def fingerprint(value: Any, functions: list[Any] | None = None) -> int:
    """Of an optax object: the names of its functions, and the numbers that they enclose.

    The functions themselves are added to ``functions``.
    """
    seen, functions = set[int](), [] if functions is None else functions

    def described(part: Any) -> Any:
        if part is None or isinstance(
            part, str | int | float | np.generic | np.ndarray | jax.Array
        ):
            return np.asarray(part).tolist()
        if isinstance(part, tuple | list | dict):
            return [*map(described, part.values() if isinstance(part, dict) else part)]
        if id(part) in seen:
            return None
        seen.add(id(part))
        functions.append(part)
        if isinstance(part, partial):
            return described([part.func, part.args, part.keywords])
        if not inspect.isfunction(part):
            owner = part.__self__ if inspect.ismethod(part) else part
            return type(owner).__name__, described(vars(owner)) if hasattr(owner, "update") else []
        numbers = [x for x in part.__code__.co_consts if isinstance(x, int | float)]
        return part.__name__, numbers, described({**inspect.getclosurevars(part).nonlocals})

    return zlib.crc32(repr(described(value)).encode())


def checksum_of_ids(ids: Iterable[str]) -> int:
    """It depends on their order too, which is that of their embeddings."""
    return zlib.crc32("\0".join(ids).encode())
