"""Addresses in object stores, such as ``s3://`` and ``gs://``, reached through fsspec.

All work is done on a local copy. A store writes one object whole or not at all, but cannot rename,
so whoever writes a folder sends the file that makes it count last.
"""

import logging
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tcnjax.data.io.drafts import scratch_folder
from tcnjax.errors import InputError, listing

_SCHEMES = ("s3", "s3a", "gs", "gcs", "memory")
_STAMPS = ("size", "ETag", "etag", "created")  # of an object, in the stores' words
_PROBE = r"\.tcnjax-[0-9a-f]{8}$"  # an empty object that tried the keys


@dataclass(frozen=True)
class Remote:
    """An object, or the objects below a prefix."""

    scheme: str
    key: str

    @classmethod
    def of(cls, path: Any) -> "Remote | None":
        """None for a local path or a frame. ``Path`` drops one of the two slashes."""
        if not isinstance(path, str | os.PathLike):
            return None
        text = os.fspath(path) if isinstance(path, str) else Path(path).as_posix()
        if not (found := re.fullmatch(r"([A-Za-z][A-Za-z0-9]+)::?/+(.*?)/*", text)):
            return None
        if found[1].lower() not in _SCHEMES:
            raise InputError(
                f"{found[1]}://{found[2]} is not a path that tcnjax can use. Give a local path, or "
                f"an address that begins with {listing(f'{s}://' for s in ('s3', 'gs'))}."
            )
        return cls(found[1].lower(), found[2])

    def __str__(self) -> str:
        return f"{self.scheme}://{self.key}"

    def __truediv__(self, name: str) -> "Remote":
        return Remote(self.scheme, f"{self.key}/{name}")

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

    @contextmanager
    def in_messages(self, copy: Path) -> Iterator[Path]:
        """Let a refusal name this address, and not its local ``copy``."""
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(self))) from error

    def files(self) -> list[str]:
        """The names of the objects below this prefix."""
        return sorted(self._below())

    def _below(self) -> dict[str, dict[str, Any]]:
        with self._store("list") as store:
            if self.scheme.startswith("s3") and self.parent.key:
                # Asked for the prefix itself, s3fs goes on to the object of that name, outside it.
                found = store.find(str(self.parent), prefix=f"{self.name}/", detail=True)
            else:
                found = store.find(str(self), detail=True)
        keys = {key.lstrip("/"): info for key, info in found.items() if not key.endswith("/")}
        inside = (key for key in keys if key.startswith(f"{self.key}/"))
        return {key[len(self.key) + 1 :]: keys[key] for key in inside if not re.search(_PROBE, key)}

    def version(self) -> list[Any]:
        """What changes when this object, or any below this prefix, is written again."""
        with self._store("read") as store:
            found = {"": store.info(str(self))} if self.is_object() else self._below()
        return [[name, *map(found[name].get, _STAMPS)] for name in sorted(found)]

    def is_object(self) -> bool:
        """Whether there is an object of this name, as far as the user may know."""
        try:
            with self._store("read") as store:
                return store.info(str(self))["type"] == "file"
        except InputError:
            return False

    def read(self) -> bytes:
        """The object's content."""
        with self._store("read") as store:
            return store.cat_file(str(self))

    def download(self, target: Path, names: Iterable[str] | None = None) -> None:
        """Copy the object, or the objects ``names`` below the prefix, by default all.

        One object needs no right to list.
        """
        if names is None:
            names = [""] if self.is_object() else self._files_to_read()
        for name in names:
            if ".." in name.split("/") or name.startswith("/"):
                raise InputError(f"{self} holds an object called {name!r}, which no file can be.")
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            with self._store("read") as store:
                store.get_file(str(self / name if name else self), str(target / name))

    def _files_to_read(self) -> list[str]:
        try:
            return self.files() or [""]
        except InputError as error:
            raise InputError(
                f"{self} is not an object that can be read, nor a folder. {error}"
            ) from error

    def upload(self, source: Path, last: str = "") -> None:
        """Copy a file, or a folder's files. The one named ``last`` goes after the others."""
        names = [f.relative_to(source).as_posix() for f in source.rglob("*") if f.is_file()]
        for name in sorted(names, key=lambda name: name == last) if source.is_dir() else [""]:
            with self._store("write", OSError) as store:
                store.put_file(str(source / name), str(self / name if name else self))

    def tidy(self, names: Iterable[str]) -> None:
        """Delete these objects below the prefix, in order. The work is done by then, so a failure
        is only a warning."""
        try:
            for name in names:
                with self._store("delete in", OSError) as store:
                    store.rm_file(str(self / name))
        except (OSError, InputError) as error:
            logging.getLogger("tcnjax").warning("%s Some unused objects are left there.", error)

    def check_writable(self) -> None:
        """Write an object whose name begins with this one's, to try the bucket and the keys."""
        probe = f"{self.name}.tcnjax-{uuid.uuid4().hex[:8]}"
        with self.parent._store("write to") as store:
            store.pipe_file(str(self.parent / probe), b"")
        self.parent.tidy([probe])


@contextmanager
def local_copy(
    path: Any, beside: Iterable[str] = (), only: Iterable[str] | None = None
) -> Iterator[Any]:
    """A copy of what is at an address, for the time of the block; any other ``path`` as it is.

    Of the files named ``beside``, those in the same prefix or the one above are copied too.
    Of a folder, ``only`` the files with those names are.
    """
    if (remote := Remote.of(path)) is None:
        yield path
        return
    with scratch_folder() as folder, remote.in_messages(folder / "copy" / remote.name) as copy:
        remote.download(copy, only)
        for name in beside:
            for there, here in ((remote.parent, copy.parent), (remote.parent.parent, folder)):
                if there.key and (there / name).is_object():
                    there.download(here, [name])
        yield copy
