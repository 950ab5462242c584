"""A folder of training checkpoints that belongs to one fit, on this machine or in a store."""

import json
import re
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any, Self

from tcnjax.config import Training
from tcnjax.errors import InputError, listing
from tcnjax.io.places import place_of
from tcnjax.runtime import hosts
from tcnjax.storage import migrate
from tcnjax.storage.arrays import read_arrays, write_arrays
from tcnjax.storage.identity import differences
from tcnjax.storage.plain import as_read
from tcnjax.threads import in_background
from tcnjax.training.state import LoopState

_OWNER = "fit.json"
_STATE = "course.json"


class Checkpoints:
    """Numbered folders. One is whole once its ``course.json`` exists, which is written last.

    The first host writes them, in the background. The end of a ``with`` block waits for the last.
    """

    _writing: Future[None] | None = None

    def __init__(self, training: Training, identity: Callable[[], dict[str, Any]]) -> None:
        """Claim the ``checkpoint_dir`` for the fit with this ``identity``, or refuse if it is
        another's."""
        self.place = place_of(training.checkpoint_dir or "")
        hosts.on_first(lambda: self._claim(training, identity))

    def _claim(self, training: Training, identity: Callable[[], dict[str, Any]]) -> None:
        place, owner = self.place, self.place / _OWNER
        entries = place.entries()
        if place.is_file() or (entries and _OWNER not in entries):
            raise InputError(
                f"{place} holds other files. Give checkpoint_dir a new or empty folder."
            )
        place.check_writable()
        if not entries:
            with owner.writing() as draft:
                draft.write_text(
                    json.dumps({"format": migrate.FORMAT, **as_read(identity())}, indent=1)
                )
            return
        try:
            migrate.check_format((theirs := json.loads(owner.read()))["format"], place)
        except (json.JSONDecodeError, UnicodeError, TypeError, KeyError) as error:
            raise InputError(f"{owner} is damaged ({error}). Choose another folder.") from error
        ours = cache(lambda: as_read(identity()))
        if differing := differences(migrate.checkpoint(theirs, ours, training), ours()):
            raise InputError(
                f"{place} holds checkpoints of another fit, which differs in "
                f"{listing(differing)}. Choose another checkpoint_dir, or delete that folder."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or issubclass(kind, KeyboardInterrupt):  # as it is on all hosts
            hosts.on_first(self._wait)
        elif self._writing:
            self._writing.exception()

    def _wait(self) -> None:
        writing, self._writing = self._writing, None
        if writing:
            writing.result()

    def _saved(self) -> dict[str, bool]:
        """The numbered folders in their order, and whether each is whole."""
        names = [name for name in self.place.entries() if re.fullmatch(r"0\d{7}", name)]
        return {name: (self.place / name / _STATE).is_file() for name in names}

    def save(self, state: LoopState, arrays: dict[str, Any]) -> None:
        """Begin to write NumPy ``arrays``, once the checkpoint before is whole or has failed."""
        hosts.on_first(self._wait)
        if hosts.is_first():
            self._writing = in_background(self._write, state.to_json(), arrays)

    def _write(self, course: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Then remove all but this one and the whole one before it. Other files are left alone."""
        earlier = self._saved()
        with (self.place / f"{int(max(earlier, default=-1)) + 1:08}").writing(_STATE) as draft:
            index = write_arrays(draft / "arrays", arrays)
            (draft / _STATE).write_text(json.dumps({"course": course, "arrays": index}))
        spare = max(filter(earlier.get, earlier), default=None)
        for old in (self.place / name for name in earlier if name != spare):
            (old / _STATE).remove()
            for name in old.entries():
                if name.startswith("arrays"):
                    (old / name).remove()
            if not old.files():
                old.remove()

    def latest(self) -> tuple[LoopState, dict[str, Any]] | None:
        """The last checkpoint that can be read, if any was written."""
        failure, saved = None, hosts.on_first(self._saved)
        for name in filter(saved.get, reversed(saved)):
            with (self.place / name).local_copy() as folder:
                try:
                    content = json.loads((folder / _STATE).read_text())
                    arrays = read_arrays(folder / "arrays", content["arrays"])
                    return LoopState.from_json(content["course"]), arrays
                except Exception as error:  # Orbax and TensorStore raise many kinds
                    failure = error
        if failure:
            raise InputError(
                f"The checkpoints in {self.place} are damaged. Delete the folder to start again."
            ) from failure
        return None
