"""Where files are kept: a path on this machine, or an address such as ``s3://`` or ``gs://``.

Both are written in one way. All work is done on a local draft. Then its files are put in place,
each whole or not at all, and the one that makes the others count goes last.
"""

import errno
import glob
import hashlib
import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from tcnjax.errors import InputError
from tcnjax.io.drafts import remove, scratch_folder
from tcnjax.notes import tell, warning

AnyPath = str | os.PathLike
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SCHEMES = ("s3", "s3a", "gs", "gcs", "memory")
_STAMPS = ("size", "ETag", "etag", "created")  # of an object, in the stores' words


def place_of(path: AnyPath) -> "Place":
    """An address may have lost one of its two slashes, since ``Path`` drops it."""
    text = path if isinstance(path, str) else Path(path).as_posix()
    if not (found := re.fullmatch(r"([A-Za-z][A-Za-z0-9]+)::?/+(.*?)/*", text)):
        return Local(Path(path).expanduser())
    if found[1].lower() not in _SCHEMES:
        raise InputError(
            f"{found[1]}://{found[2]} is not a path that tcnjax can use. Give a local path, or an "
            "address that begins with 's3://' or 'gs://'."
        )
    return Remote(found[1].lower(), found[2])


def new_file(path: AnyPath) -> AbstractContextManager[Path]:
    """Yield a draft that takes the place of ``path`` once the block has ended well."""
    place_of(path).check_file()
    return place_of(path).writing()


def token() -> str:
    """Eight random digits for a new name."""
    return uuid.uuid4().hex[:8]


def version_of(content: bytes) -> str:
    """What tells one content of a file from another. A file that is not there has none."""
    return hashlib.sha256(content).hexdigest() if content else ""


class Place(ABC):
    """A file, or a folder. It need not exist."""

    @abstractmethod
    def __truediv__(self, name: str) -> Self: ...

    @abstractmethod
    def is_file(self) -> bool: ...

    @abstractmethod
    def read(self) -> bytes:
        """The file's content, which is empty if there is no such file."""

    @abstractmethod
    def files(self) -> dict[str, Any]:
        """The names of the files below it, each with what changes when it is written again.

        A file has itself, under the empty name.
        """

    @abstractmethod
    def local_copy(self, only: Iterable[str] | None = None) -> AbstractContextManager[Path]:
        """A path on this machine, during a block. Of a folder, ``only`` these files are needed."""

    @abstractmethod
    def writing(self, last: str = "", version: str | None = None) -> AbstractContextManager[Path]:
        """Yield the path for a draft: a file, or a folder whose entries are added to this one.

        They are put in place once the block has ended well, the file ``last`` after the others.
        With a ``version``, it is an ``OSError`` if that file has another by then.
        """

    @abstractmethod
    def remove(self) -> None:
        """Delete it, with all below it. The work is done by then, so a failure is not raised."""

    @abstractmethod
    def check_writable(self) -> None:
        """Refuse a place at which nothing can be created. Nothing is left behind."""

    @abstractmethod
    def check_file(self) -> None:
        """Refuse a place that cannot become a file."""

    @property
    def address(self) -> str:
        """The same for every way to spell it."""
        return str(self)

    def entries(self) -> list[str]:
        """The names within the folder, but for hidden ones."""
        return sorted({name.partition("/")[0] for name in self.files() if name[:1] not in "."})

    def _check_version(self, name: str, version: str | None) -> None:
        if version not in (None, version_of((self / name).read())):
            raise OSError(f"{self / name} was written by another process meanwhile.")


@dataclass(frozen=True)
class Local(Place):
    """A path on this machine."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> "Local":
        return Local(self.path / name)

    def is_file(self) -> bool:
        return self.path.exists() and not self.path.is_dir()

    @property
    def address(self) -> str:
        return str(self.path.resolve())

    @property
    def is_device(self) -> bool:
        """Such as a pipe, which is written to and not replaced."""
        return self.is_file() and not self.path.is_file()

    def read(self) -> bytes:
        return self.path.read_bytes() if self.path.is_file() else b""

    def files(self) -> dict[str, Any]:
        below = {f.relative_to(self.path).as_posix(): f for f in self.path.rglob("*")}
        found = (below or {"": self.path}).items()
        return {name: (f.stat().st_size, f.stat().st_mtime_ns) for name, f in found if f.is_file()}

    def entries(self) -> list[str]:
        return sorted(entry.name for entry in self.path.glob("[!.]*"))

    def local_copy(self, only: Iterable[str] | None = None) -> AbstractContextManager[Path]:
        return nullcontext(self.path)

    @contextmanager
    def writing(self, last: str = "", version: str | None = None) -> Iterator[Path]:
        if self.is_device:
            yield self.path
            return
        path = self.path.resolve()
        prefix = f".{path.name[:50]}.draft-"
        left_by_a_kill = list(path.parent.glob(f"{glob.escape(prefix)}*"))
        try:
            with scratch_folder(path.with_name(prefix + token())) as folder:
                yield (draft := folder / path.name)
                for file in filter(Path.is_file, folder.rglob("*")):
                    with file.open("rb+") as opened:
                        os.fsync(opened.fileno())
                self._put(draft, path, last, version)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            raise OSError(error.errno, f"Cannot write {path}: {os.strerror(error.errno)}") from None
        for draft in left_by_a_kill:
            remove(draft)

    def _put(self, draft: Path, path: Path, last: str, version: str | None) -> None:
        if not draft.is_dir():
            if path.exists():
                shutil.copymode(path, draft)
            return os.replace(draft, path)
        from filelock import FileLock

        path.mkdir(exist_ok=True)
        with nullcontext() if version is None else FileLock(path / ".lock"):
            self._check_version(last, version)
            for entry in sorted(draft.iterdir(), key=lambda entry: entry.name == last):
                os.replace(entry, path / entry.name)

    def remove(self) -> None:
        remove(self.path)

    def check_writable(self) -> None:
        try:
            parent = next(above for above in self.path.absolute().parents if above.exists())
            # One try: on Windows, tempfile answers a refusal with two billion more.
            (probe := parent / f".tcnjax-{token()}").touch(exist_ok=False)
            probe.unlink()
        except (OSError, StopIteration) as error:
            raise InputError(f"Cannot write to {self}: {error}. Choose another path.") from error

    def check_file(self) -> None:
        self.check_writable()
        if self.path.is_dir():
            raise InputError(f"{self} is a folder. Give the name of a file.")
        if not self.path.absolute().parent.is_dir():
            raise InputError(f"The folder {self.path.parent} does not exist. Create it first.")


@dataclass(frozen=True)
class Remote(Place):
    """An object, or the objects below a prefix, in a store that fsspec reaches.

    One object is read and written without the right to list, and a folder with rights below it.
    """

    scheme: str
    key: str

    def __str__(self) -> str:
        return f"{self.scheme}://{self.key}"

    def __truediv__(self, name: str) -> "Remote":
        return Remote(self.scheme, f"{self.key}/{name}" if name else self.key)

    @property
    def name(self) -> str:
        """The last part of the address."""
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> "Remote":
        """The prefix that holds this."""
        return Remote(self.scheme, self.key.rpartition("/")[0])

    @contextmanager
    def _store(self, verb: str, failure: type[Exception] = InputError) -> Iterator[Any]:
        try:
            import fsspec

            store = fsspec.filesystem(self.scheme)
        except ImportError as error:
            raise InputError(f"{self} needs the extra 'cloud'. Install tcnjax[cloud].") from error
        try:
            store.invalidate_cache()  # another machine may have written since
            yield store
        except Exception as error:  # each store's client raises its own kinds
            absent = isinstance(error, FileNotFoundError)
            cause = "there is no such object or bucket" if absent else error
            raise failure(f"Cannot {verb} {self}: {cause}.") from error

    def _info(self) -> dict[str, Any]:
        """Of the object of this name, as far as the user may know of one."""
        with suppress(InputError), self._store("read") as store:
            if (found := store.info(str(self)))["type"] == "file":
                return found
        return {}

    def is_file(self) -> bool:
        return bool(self._info())

    def read(self) -> bytes:
        with self._store("read") as store, suppress(FileNotFoundError):
            return store.cat_file(str(self))
        return b""

    def files(self) -> dict[str, Any]:
        below = {f"{self.key}/": own} if (own := self._info()) else self._below()
        start = len(self.key) + 1
        return {key[start:]: [*map(below[key].get, _STAMPS)] for key in sorted(below)}

    def _below(self) -> dict[str, Any]:
        with self._store("list") as store:
            if self.scheme.startswith("s3") and self.parent.key:
                # Asked for the prefix itself, s3fs goes on to the object of that name, outside it.
                found = store.find(str(self.parent), prefix=f"{self.name}/", detail=True)
            else:
                found = store.find(str(self), detail=True)
        keys = {key.lstrip("/"): info for key, info in found.items() if not key.endswith("/")}
        return {key: info for key, info in keys.items() if key.startswith(f"{self.key}/")}

    @contextmanager
    def local_copy(self, only: Iterable[str] | None = None) -> Iterator[Path]:
        with scratch_folder() as folder:
            copy = folder / "copy" / self.name
            for name in (self.files() or [""]) if only is None else only:
                if ".." in name.split("/") or name.startswith("/"):
                    raise InputError(
                        f"{self} holds an object called {name!r}, which no file can be."
                    )
                (copy / name).parent.mkdir(parents=True, exist_ok=True)
                with self._store("read") as store:
                    store.get_file(str(self / name), str(copy / name))
            try:
                yield copy
            except InputError as error:  # let it name the address, and not the copy
                error.args = (str(error).replace(str(copy), str(self)),)
                raise

    @contextmanager
    def writing(self, last: str = "", version: str | None = None) -> Iterator[Path]:
        with scratch_folder() as folder:
            yield (draft := folder / self.name)
            for name in sorted(Local(draft).files(), key=last.__eq__):
                condition: dict[str, str] = {}
                if name == last and version is not None:
                    # The store itself refuses a second first save, and S3 any that comes too late.
                    tag = (self / name)._info().get("ETag")
                    self._check_version(last, version)
                    condition = {"IfMatch": tag} if tag else {} if version else {"mode": "create"}
                with self._store("write", OSError) as store:
                    store.put_file(str(draft / name), str(self / name), **condition)

    def remove(self) -> None:
        try:
            for name in self.files():
                with self._store("delete") as store:
                    store.rm_file(str(self / name))
        except InputError as error:
            tell([warning("not_deleted", f"{error} Some unused objects are left there.")])

    def check_writable(self) -> None:
        self._probe(self / f".tcnjax-{token()}")

    def check_file(self) -> None:
        is_folder = not self.parent.key
        with suppress(InputError):
            is_folder = is_folder or bool(self._below())
        if is_folder:
            raise InputError(f"{self} is a folder. Give the name of a file.")
        self._probe(self.parent / f"{self.name}.tcnjax-{token()}")

    def _probe(self, probe: "Remote") -> None:
        """Write an empty object, to try the bucket and the keys."""
        with self._store("write to") as store:
            store.pipe_file(str(probe), b"")
        with suppress(InputError), self._store("delete") as store:
            store.rm_file(str(probe))
