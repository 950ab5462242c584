"""What a command sets up before it uses JAX: the imports, the cache, and the other hosts."""

import gc
import importlib
import os
import sys
from pathlib import Path

from tcnjax.cli.cache import use_cache

_COLLECT_EVERY = 50_000  # new objects; imports and tracing make millions, and little garbage


def start(*, cache: bool = True) -> None:
    """Join the other hosts if ``TCNJAX_DISTRIBUTED`` is set, or else use the persistent cache."""
    if own := "jax" not in sys.modules:  # the process is the command's, with no code of the user's
        gc.disable()
        importlib.import_module("tcnjax.forecaster")
        gc.freeze()
        gc.set_threshold(_COLLECT_EVERY)
        gc.enable()
    import jax

    if os.environ.get("TCNJAX_DISTRIBUTED") and not jax.distributed.is_initialized():
        count, index = (os.environ.get(name) for name in ("JAX_NUM_PROCESSES", "JAX_PROCESS_ID"))
        jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
        jax.distributed.initialize(
            num_processes=int(count) if count else None, process_id=int(index) if index else None
        )
    elif cache and own:
        use_cache()


def own_file(path: Path | None) -> Path | None:
    """On several hosts each writes its own series, to ``name.part-N.suffix``."""
    import jax

    if path is None or jax.process_count() == 1:
        return path
    return path.with_name(f"{path.stem}.part-{jax.process_index()}{path.suffix}")
