"""The folder in which a command keeps its work on a table in parts, to go on after a kill."""

import getpass
import json
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import jax
import pandas as pd

from tcnjax import __version__
from tcnjax.errors import InputError
from tcnjax.io.drafts import remove
from tcnjax.io.places import Local, new_file, place_of, version_of
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.save import load_model, save_model
from tcnjax.runtime import hosts
from tcnjax.storage.folder import MANIFEST

_OWNER = "command.txt"
_LOCK = ".lock"


class KeptWork:
    """One run has it at a time. The end of a ``with`` block removes it, unless the run failed
    or was interrupted. A table of one part never asks for it."""

    def __init__(self, output: Path | None, inputs: Sequence[Path | None], settings: Any) -> None:
        self.output, self.inputs, self.settings = output, inputs, settings
        self.folder: Path | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self.folder:
            if kind is None or issubclass(kind, InputError):
                remove(self.folder)
            self._lock.release()

    def claim(self) -> Path:
        """Beside the output, or among the temporary files. Another command's work is removed."""
        from filelock import FileLock, Timeout

        files = [
            (place.address, place.files()) for place in map(place_of, filter(None, self.inputs))
        ]
        described = [__version__, files, self.settings, self.output, jax.process_index()]
        identity = version_of(json.dumps(described, default=str).encode())
        folder = Path(tempfile.gettempdir(), f"tcnjax-{getpass.getuser()}-{identity[:16]}")
        place = place_of(self.output or "-")
        if isinstance(place, Local) and str(place) != "-" and not place.is_device:
            folder = place.path.with_name(f".{place.path.name}.parts")
        entries = Local(folder).entries()
        if entries and _OWNER not in entries:
            raise InputError(f"{folder} is needed for the parts, and holds other files. Move it.")
        folder.mkdir(mode=0o700, exist_ok=True)
        try:
            self._lock = FileLock(folder / _LOCK, timeout=0).acquire().lock
        except Timeout:
            raise InputError(
                f"Another run is working in {folder}. Wait for it, or write to another file."
            ) from None
        self.folder, owner = folder, Local(folder / _OWNER)
        if owner.read() != identity.encode():
            for name in set(Local(folder).entries()) - {_OWNER}:
                remove(folder / name)
            owner.path.write_text(identity)
        return folder

    def model(self, fit: Callable[[], FittedModel]) -> FittedModel:
        """That of the run before, or else what ``fit`` gives. The first host keeps it for all."""
        if self.folder is None:
            return fit()
        place = Local(self.folder / "model")
        if not hosts.on_first((place / MANIFEST).is_file):
            hosts.on_first(partial(save_model, fit(), place))
        return hosts.on_first(partial(load_model, place))[0]

    def has(self, number: int) -> bool:
        """Whether the run before finished this part."""
        return self.folder is not None and (self.folder / f"part-{number}.parquet").exists()

    def part(self, number: int, make: Callable[[], pd.DataFrame]) -> Callable[[], pd.DataFrame]:
        """What gives the part's rows, which ``make`` computes now unless they are kept."""
        if self.folder is None:
            return partial(make().copy, deep=False)
        file = self.folder / f"part-{number}.parquet"
        if not self.has(number):
            frame = make()
            with new_file(file) as draft:
                frame.to_parquet(draft, index=False)
        return partial(pd.read_parquet, file)
