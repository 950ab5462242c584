"""A function's compiled forms: built ahead of their first call, or loaded from the store."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from tcnjax.runtime.store import Entry

logger = logging.getLogger("tcnjax")
_LOGGING = ("jax_log_compiles", "jax_logging_level", "jax_debug_log_modules")


def builds_ahead() -> bool:
    """Not without ``jit``, nor on several hosts, which must all compile in one order."""
    return jax.process_count() == 1 and not jax.config.values["jax_disable_jit"]


class Program:
    """Calls ``jitted`` on ``devices``. With the shapes, the ``settings`` must say all that it does.

    Tracing holds the interpreter and compiling does not, so one program can be traced while others
    compile. An argument may be a ``ShapeDtypeStruct`` with a sharding, except in a call.
    """

    def __init__(self, jitted: Any, devices: Sequence[Any], *settings: object) -> None:
        self.jitted, self.devices, self.settings = jitted, list(devices), settings
        self._forms: dict[object, tuple[Any, Future[Compiled]]] = {}

    def __call__(self, *arguments: Any) -> Any:
        if not builds_ahead():
            return self.jitted(*arguments)
        arguments = jax.tree.map(_unplaced_if_empty, arguments)
        return self.compiled(*arguments)(*arguments)

    def ahead(self, *arguments: Any) -> Any:
        """Begin to compile for arguments like these, and return the shapes of the results."""
        return self._form(arguments)[0]

    def compiled(self, *arguments: Any) -> Compiled:
        """The form for arguments like these, once it is ready."""
        form = self._form(arguments)[1]
        try:
            return form.result()
        except Exception:  # the next call tries again
            self._forms = {key: kept for key, kept in self._forms.items() if kept[1] is not form}
            raise

    def _form(self, arguments: tuple[Any, ...]) -> tuple[Any, Future[Compiled]]:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(x), str(jax.dtypes.result_type(x))) for x in leaves)
        options = sorted(item for item in jax.config.values.items() if item[0] not in _LOGGING)
        if (key := (tree, shapes, repr(options))) not in self._forms:
            entry = Entry.of(self.jitted.__name__, (self.settings, key), self.devices)
            self._forms[key] = self._build(arguments, entry)
        return self._forms[key]

    def _build(
        self, arguments: tuple[Any, ...], entry: Entry | None
    ) -> tuple[Any, Future[Compiled]]:
        if entry and (loaded := entry.load()):
            level = logging.WARNING if jax.config.values["jax_log_compiles"] else logging.DEBUG
            logger.log(level, "Loaded jit(%s) from the cache.", self.jitted.__name__)
            done: Future[Compiled] = Future()
            done.set_result(loaded)
            return loaded.out_info, done
        lowered = self.jitted.lower(*jax.tree.map(_unplaced_if_empty, arguments))
        helper = ThreadPoolExecutor(1)
        compiling = helper.submit(lowered.compile)
        if entry:
            helper.submit(lambda: entry.save(compiling.result()))
        helper.shutdown(wait=False)
        return lowered.out_info, compiling


def _unplaced_if_empty(array: Any) -> Any:
    """XLA does not split an empty result as it is asked to, so its sharding cannot be foreseen."""
    return np.empty(array.shape, array.dtype) if 0 in np.shape(array) else array
