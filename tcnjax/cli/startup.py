"""What a command sets up before it uses JAX: the imports, the cache, and the other hosts."""

import gc
import importlib
import os
import sys
from pathlib import Path

_COLLECT_EVERY = 50_000  # new objects; imports and tracing make millions, and little garbage
_CACHE_MEGABYTES = 512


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


def use_cache() -> None:
    """Keep every compiled program in JAX's cache, unless the user has set that up."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"] and (folder := cache_folder()):
        megabytes = float(os.environ.get("TCNJAX_CACHE_MB", _CACHE_MEGABYTES))
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", int(megabytes * 2**20))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def cache_folder() -> Path | None:
    """The cache holds machine code, so there is none unless only the user can write to it.

    On Windows a folder's mode does not say who can.
    """
    chosen = os.environ.get("TCNJAX_CACHE")
    if chosen == "off" or sys.platform == "win32":
        return None
    try:
        root = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tcnjax")
        )
        for folder in (root, root / "jax"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o022:
                return None
    except (OSError, RuntimeError):
        return None
    return folder


def own_file(path: Path | None) -> Path | None:
    """On several hosts each writes its own series, to ``name.part-N.suffix``."""
    import jax

    if path is None or jax.process_count() == 1:
        return path
    return path.with_name(f"{path.stem}.part-{jax.process_index()}{path.suffix}")
