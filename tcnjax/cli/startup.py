"""What a command sets up before it uses JAX: the imports, the cache, and the other hosts."""

import gc
import importlib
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
    from tcnjax.runtime import hosts

    if not hosts.join_if_asked() and cache and own:
        use_cache()


def own_file(path: Path | None) -> Path | None:
    """On several hosts each writes its own series, to ``name.part-N.suffix``."""
    import jax

    if path is None or jax.process_count() == 1:
        return path
    return path.with_name(f"{path.stem}.part-{jax.process_index()}{path.suffix}")
