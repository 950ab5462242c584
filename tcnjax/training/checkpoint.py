"""A folder of training checkpoints that belongs to one fit."""

import inspect
import json
import re
import zlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from tcnjax.data.io.drafts import remove, scratch_folder
from tcnjax.data.io.remote import Remote
from tcnjax.errors import InputError, listing
from tcnjax.models.naming import upgraded
from tcnjax.runtime import atomic, hosts
from tcnjax.training.state import LoopState

FORMAT = 3
_OWNER, _STATE = "fit.json", "course.json"
_PARTS = r"0\d{7}/(arrays[^/]*(/.*)?|course\.json|\.draft-.*)"  # all that a checkpoint is made of


def checkpoint_format(folder: str | Path | None) -> int | None:
    """The format of the checkpoints in ``folder``, or None if it holds none that can be read."""
    try:
        if remote := Remote.of(folder):
            return json.loads((remote / _OWNER).read())["format"]
        return None if folder is None else json.loads((Path(folder) / _OWNER).read_text())["format"]
    except (OSError, ValueError, TypeError, KeyError):
        return None


def open_checkpoints(folder: str | Path, identity: dict[str, Any]) -> "Checkpoints":
    """Claim a folder, or an address in an object store, for the fit with this ``identity``."""
    remote = Remote.of(folder)
    return RemoteCheckpoints(remote, identity) if remote else Checkpoints(Path(folder), identity)


def fingerprint(value: Any) -> int:
    """Of an optax object: the names of its functions, and the numbers that they enclose."""
    seen: set[int] = set()

    def described(part: Any) -> Any:
        if part is None or isinstance(
            part, str | int | float | np.generic | np.ndarray | jax.Array
        ):
            return np.asarray(part).tolist()
        if isinstance(part, tuple | list | dict):
            return [*map(described, part.values() if isinstance(part, dict) else part)]
        if id(part) in seen:
            return None
        seen.add(id(part))
        if isinstance(part, partial):
            return described([part.func, part.args, part.keywords])
        if not inspect.isfunction(part):
            owner = part.__self__ if inspect.ismethod(part) else part
            return type(owner).__name__, described(vars(owner)) if hasattr(owner, "update") else []
        numbers = [x for x in part.__code__.co_consts if isinstance(x, int | float)]
        return part.__name__, numbers, described({**inspect.getclosurevars(part).nonlocals})

    return zlib.crc32(repr(described(value)).encode())


def _described(course: dict[str, Any], index: Any) -> str:
    return json.dumps({"course": course, "arrays": index})


class Checkpoints:
    """Numbered folders. One is whole once its ``course.json`` exists, which is written last.

    The first host writes them, in the background. The end of a ``with`` block waits for the last.
    """

    _writing: Future[None] | None = None

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        """Claim ``folder`` for the fit with this ``identity``, or refuse if it is another's."""
        self.folder, owner = folder, folder / _OWNER
        identity = json.loads(json.dumps({"format": FORMAT, **identity}))
        if hosts.from_first(owner.is_file()):
            self._check_owner(owner, identity)
            return
        taken = folder.is_file() or any(not p.name.startswith(".") for p in folder.glob("*"))
        if hosts.from_first(taken):
            raise InputError(
                f"{folder} holds other files. Give checkpoint_dir a new or empty folder."
            )
        atomic.check_writable(owner)
        if hosts.is_first():
            folder.mkdir(parents=True, exist_ok=True)
            with atomic.new_file(owner) as draft:
                draft.write_text(json.dumps(identity, indent=1))

    def _check_owner(self, owner: Path, identity: dict[str, Any]) -> None:
        try:
            theirs = dict(json.loads(owner.read_text()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{owner} is damaged ({error}). Choose another folder.") from error
        if (written := theirs.pop("format", None)) not in range(1, FORMAT + 1):
            raise InputError(f"The checkpoints in {self.folder} need a newer tcnjax. Upgrade it.")
        theirs = upgraded(theirs) if written == 1 else theirs
        if differing := [name for name in theirs if identity.get(name) != theirs[name]]:
            raise InputError(
                f"{self.folder} holds checkpoints of another fit, which differs in "
                f"{listing(differing)}. Choose another checkpoint_dir, or delete that folder."
            )

    def _saved(self) -> list[Path]:
        return sorted(self.folder.glob("0" + "[0-9]" * 7))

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

    def save(self, state: LoopState, arrays: dict[str, Any]) -> None:
        """Begin to write NumPy ``arrays``, once the checkpoint before is whole or has failed."""
        hosts.on_first(self._wait)
        if hosts.is_first():
            writer = ThreadPoolExecutor(1)
            self._writing = writer.submit(self._write, state.to_json(), arrays)
            writer.shutdown(wait=False)

    def _write(self, course: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Then remove all but this one and the whole one before it."""
        from tcnjax.runtime.arrays import write_arrays

        earlier = self._saved()
        target = self.folder / f"{int(earlier[-1].name) + 1 if earlier else 0:08}"
        index = write_arrays(target / "arrays", arrays, alone=True)
        atomic.flush_folder(target)
        with atomic.new_file(target / _STATE) as draft:
            draft.write_text(_described(course, index))
        spare = [old for old in earlier if (old / _STATE).exists()][-1:]
        for old in set(earlier) - set(spare):
            (old / _STATE).unlink(missing_ok=True)
            self._remove(old)

    def _remove(self, old: Path) -> None:
        """Only what a checkpoint is made of."""
        for entry in old.iterdir():
            if re.fullmatch(_PARTS, f"{old.name}/{entry.name}"):
                remove(entry)
        with suppress(OSError):
            old.rmdir()

    def latest(self) -> tuple[LoopState, dict[str, Any]] | None:
        """The last checkpoint that can be read, if any was written."""
        from tcnjax.runtime.arrays import read_arrays

        failure = None
        whole = hosts.from_first([path.name for path in self._saved() if (path / _STATE).exists()])
        for name in reversed(whole):
            try:
                saved = json.loads((self.folder / name / _STATE).read_text())
                arrays = read_arrays(self.folder / name / "arrays", saved["arrays"])
                return LoopState.from_json(saved["course"]), arrays
            except Exception as error:  # Orbax and TensorStore raise many kinds
                failure = error
        if failure:
            raise InputError(
                f"The checkpoints in {self.folder} are damaged. Delete the folder to start again."
            ) from failure
        return None


class RemoteCheckpoints(Checkpoints):
    """The same in an object store, through temporary folders. Other objects are left alone."""

    def __init__(self, remote: Remote, identity: dict[str, Any]) -> None:
        self.remote = remote
        identity = json.loads(json.dumps({"format": FORMAT, **identity}))
        hosts.on_first(lambda: self._claim(identity))

    def _claim(self, identity: dict[str, Any]) -> None:
        remote, names = self.remote, self.remote.files()
        if names and _OWNER not in names:
            raise InputError(f"{remote} holds other files. Give checkpoint_dir a new address.")
        (remote / "").check_writable()
        with self._copy_of([_OWNER] * bool(names)):
            if names:
                return self._check_owner(self.folder / _OWNER, identity)
            (self.folder / _OWNER).write_text(json.dumps(identity, indent=1))
            (remote / _OWNER).upload(self.folder / _OWNER)

    @contextmanager
    def _copy_of(self, names: list[str]) -> Iterator[None]:
        with scratch_folder() as self.folder, self.remote.in_messages(self.folder):
            self.remote.download(self.folder, names)
            yield

    def _own(self) -> list[str]:
        return [name for name in self.remote.files() if re.fullmatch(_PARTS, name)]

    def _write(self, course: dict[str, Any], arrays: dict[str, Any]) -> None:
        from tcnjax.runtime.arrays import write_arrays

        earlier = self._own()
        number = int(earlier[-1][:8]) + 1 if earlier else 0
        with self._copy_of([]):
            index = write_arrays(self.folder / "arrays", arrays, alone=True)
            (self.folder / _STATE).write_text(_described(course, index))
            (self.remote / f"{number:08}").upload(self.folder, _STATE)
        spare = [name[:8] for name in earlier if name[9:] == _STATE][-1:]
        stale = [name for name in earlier if name[:8] not in spare]
        self.remote.tidy(sorted(stale, key=lambda name: name[9:] != _STATE))

    def latest(self) -> tuple[LoopState, dict[str, Any]] | None:
        names = hosts.on_first(self._own)
        whole = [name[:8] for name in names if name[9:] == _STATE][-2:]
        with self._copy_of([name for name in names if name[:8] in whole]):
            return super().latest()
