"""Where fits and results are kept: under a hash of their data, their settings and their code."""

import functools
import hashlib
import json
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import pandas as pd

import tcnjax as tj
from experiments.datasets.protocols import Data
from tcnjax.io.places import new_file
from tcnjax.runtime import hosts

T = TypeVar("T")
EXPERIMENTS = Path(__file__).parent.parent
FITTING = (Path(tj.__file__).parent, EXPERIMENTS / "networks", EXPERIMENTS / "harness/runner.py")
_LIBRARIES = ("jax", "flax", "optax", "lightgbm", "prophet", "scikit-learn", "statsforecast")


@functools.cache
def version(*more: Path) -> str:
    """tcnjax's version, and a hash of the libraries' versions and of the code that fits models.

    ``more`` are further files or folders of code. Any change to them gives another version.
    """
    digest = hashlib.sha256()
    for name in _LIBRARIES:
        digest.update(
            str([each.version for each in metadata.distributions(name=name)][:1]).encode()
        )
    for source in (*FITTING, *more):
        for file in sorted(source.rglob("*")) if source.is_dir() else [source]:
            if file.suffix in (".py", ".npz"):
                digest.update(file.read_bytes())
    return f"{tj.__version__}+{digest.hexdigest()[:10]}"


class Cache:
    """Each version of the code has a folder of its own, so an older one is never read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, kind: str, data: Data, key: object, *code: Path) -> Path:
        """Where something is kept that was made from ``data`` and ``key``."""
        content = int(pd.util.hash_pandas_object(data.table, index=False).sum())
        described = (content, data.season, data.horizon, data.windows, data.roles, key)
        folder = self.folder / kind / version(*code)
        folder.mkdir(parents=True, exist_ok=True)
        return folder / hashlib.sha256(repr(described).encode()).hexdigest()[:16]

    def result(self, data: Data, key: object, compute: Callable[[], T], *code: Path) -> T:
        """``compute()``, which must be JSON, unless the same ``code`` has computed it before."""
        code = (EXPERIMENTS / "harness/scoring.py", EXPERIMENTS / "datasets/protocols.py", *code)
        path = self.path("results", data, key, *code).with_suffix(".json")
        if not hosts.from_first(path.exists()):
            text = json.dumps({"version": version(*code), "result": compute()})
            if hosts.is_first():
                with new_file(path) as draft:
                    draft.write_text(text)
        return hosts.on_first(lambda: json.loads(path.read_text())["result"])
