"""Refusing JAX's work in a process that was forked after JAX had started. It would hang there."""

import os
import sys

_forked = False


def _note_fork() -> None:
    global _forked
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked = bool(bridge and bridge._backends)


def check_not_forked() -> None:
    """A fork copies the locks of JAX's and Orbax's threads, but not the threads."""
    if _forked:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX cannot run in it. Start "
            "workers with multiprocessing.get_context('spawn'), or fork before any fit or load."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
