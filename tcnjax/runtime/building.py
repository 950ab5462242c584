"""A function's compiled forms: built ahead of their first call."""

from concurrent.futures import Future
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from tcnjax import threads


def builds_ahead() -> bool:
    """Not without ``jit``, nor on several hosts, which must all compile in one order."""
    return jax.process_count() == 1 and not jax.config.values["jax_disable_jit"]


class Program:
    """Calls ``jitted``, in 32 bits even where JAX has 64 enabled, so that a fit is the same there.

    Tracing holds the interpreter and compiling does not, so one program can be traced while others
    compile. An argument may be a ``ShapeDtypeStruct`` with a sharding, except in a call.
    """

    def __init__(self, jitted: Any) -> None:
        self.jitted = jitted
        self._forms: dict[object, tuple[Any, Future[Compiled]]] = {}
        self._tracing = Lock()  # so that several threads compile a form once

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(False):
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

    @jax.enable_x64(False)
    def _form(self, arguments: tuple[Any, ...]) -> tuple[Any, Future[Compiled]]:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(x), jax.dtypes.result_type(x)) for x in leaves)
        with self._tracing:
            if (key := (tree, shapes, repr(jax.config.values))) not in self._forms:
                lowered = self.jitted.lower(*jax.tree.map(_unplaced_if_empty, arguments))
                self._forms[key] = lowered.out_info, threads.in_background(lowered.compile)
            return self._forms[key]


def _unplaced_if_empty(array: Any) -> Any:
    """XLA does not split an empty result as it is asked to, so its sharding cannot be foreseen."""
    return np.empty(array.shape, array.dtype) if 0 in np.shape(array) else array
