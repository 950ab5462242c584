"""Compiled programs on disk, found by their description, so that loading one needs no tracing.

JAX's own cache finds a program by its lowered form, and tracing and lowering take most of the wait
that it leaves. A description stands for that form only while all the traced code is tcnjax's and
its libraries', so only the commands use the store.
"""

import functools
import hashlib
import os
import pickle
import re
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jax.stages import Compiled

_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "distrax", "tfp_nightly", "numpy", "scipy")
_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """Use ``folder`` from now on. It will hold machine code, so it must be the user's own."""
    global _folder
    _folder = folder


@dataclass(frozen=True)
class Entry:
    """The place of one program. Whatever goes wrong there only costs a compilation."""

    path: Path
    devices: Sequence[Any]

    @classmethod
    def of(cls, name: str, description: object, devices: Sequence[Any]) -> "Entry | None":
        """None if no store is in use, or if a closure hides part of the ``description``."""
        if _folder is None or re.search("<locals>|<lambda>| at 0x", repr(description)):
            return None
        client = devices[0].client
        machine = (client.platform_version, client.device_count(), devices[0].device_kind, devices)
        flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
        text = repr((description, machine, flags, _code()))
        digest = hashlib.sha256(text.encode()).hexdigest()
        return cls(_folder / f"jit_{name}-{digest}-cache", devices)

    def load(self) -> Compiled | None:
        """The program, or None if it is absent or damaged."""
        try:
            from jax.experimental.serialize_executable import deserialize_and_load

            code, inputs, outputs = pickle.loads(zlib.decompress(self.path.read_bytes()))
            return deserialize_and_load(code, inputs, outputs, self.devices[0].client, self.devices)
        except Exception:
            return None

    def save(self, compiled: Compiled) -> None:
        """Write the whole entry or nothing."""
        part = self.path.with_name(f"part-{os.getpid()}-{self.path.name}")
        with suppress(Exception):
            from jax.experimental.serialize_executable import serialize

            whole = pickle.dumps(serialize(compiled))
            if b"lapack_" not in whole:  # JAX sets those routines up only when it lowers them
                part.write_bytes(zlib.compress(whole, 1))
                part.replace(self.path)
        with suppress(OSError):
            part.unlink(missing_ok=True)


@functools.cache
def _code() -> tuple[object, ...]:
    """What changes when tcnjax, Python or a library that gets traced does."""
    own = (path for path in Path(__file__).parents[1].rglob("*.*") if path.suffix != ".pyc")
    files = sorted((str(path), (s := path.stat()).st_size, s.st_mtime_ns) for path in own)
    found = (Path(folder).glob(f"{name}-*.dist-info") for folder in sys.path for name in _LIBRARIES)
    installed = sorted(path.name for paths in found for path in paths)
    return sys.version, jax.__version__, installed, files
