"""Writing files and folders so that a failure leaves what was there before."""

import ctypes
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tcnjax.data.io.drafts import draft_at, scratch_folder
from tcnjax.data.io.remote import Remote
from tcnjax.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def check_writable(path: Path, *, folder: bool = False) -> None:
    """Refuse a path at which no file, or no ``folder``, can be created. Nothing is left behind."""
    if remote := Remote.of(path):
        (remote / "" if folder else remote).check_writable()
        return
    try:
        parent = next(above for above in path.absolute().parents if above.exists())
        # One try: on Windows, tempfile answers a refusal with two billion more.
        probe = parent / f".tcnjax-{uuid.uuid4().hex[:8]}"
        probe.touch(exist_ok=False)
        probe.unlink()
    except (OSError, StopIteration) as error:
        raise InputError(f"Cannot write to {path}: {error}. Choose another path.") from error


def check_file(path: Path) -> None:
    """Refuse a path that cannot become a file."""
    if remote := Remote.of(path):
        is_folder = not remote.parent.key
        with suppress(InputError):  # writing one object needs no right to list
            is_folder = is_folder or bool(remote.files())
        if is_folder:
            raise InputError(f"{remote} is a folder. Give the name of a file.")
    check_writable(path)
    if remote:
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.absolute().parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yield a draft that takes the place of ``path`` once the block has ended well."""
    check_file(path)
    if remote := Remote.of(path):
        with scratch_folder() as folder:
            yield folder / remote.name
            remote.upload(folder / remote.name)
        return
    if path.exists() and not path.is_file():  # a pipe or a device is written to, not replaced
        yield path
        return
    path = path.resolve()
    name = f".draft-{uuid.uuid4().hex[:8]}{''.join(path.suffixes[-2:])}"
    with draft_at(path.with_name(name)) as draft, _naming(path):
        yield draft
        _flush(draft)
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Let a full disk's error name the ``path``, and not its draft."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise OSError(error.errno, f"Cannot write {path}: {os.strerror(error.errno)}") from None


def previous(path: Path) -> Path:
    """The path to which a folder is moved while it is replaced, where two cannot be swapped."""
    return path.with_name(f".{path.name}.previous")


@contextmanager
def new_folder(path: Path, last: str = "") -> Iterator[Path]:
    """Yield an empty draft folder that takes the place of ``path`` once the block has ended.

    In an object store the folder must be new, and it gets the file ``last`` after the others.
    """
    if remote := Remote.of(path):
        with scratch_folder() as folder:
            yield folder
            remote.upload(folder, last)
        return
    path = path.resolve()
    name = f".{path.name}.draft-{uuid.uuid4().hex[:8]}"
    with draft_at(path.with_name(name)) as draft, _naming(path):
        draft.mkdir(parents=True)
        yield draft
        flush_folder(draft)
        if not path.exists():
            draft.rename(path)
        elif not _swap(draft, path):
            shutil.rmtree(previous(path), ignore_errors=True)
            path.rename(previous(path))
            draft.rename(path)
        shutil.rmtree(previous(path), ignore_errors=True)


def flush_folder(folder: Path) -> None:
    """Wait until every file below ``folder`` is on the disk."""
    for file in folder.rglob("*"):
        if file.is_file():
            _flush(file)


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _swap(one: Path, other: Path) -> bool:
    """Exchange two folders in one system call, where Linux and the file system offer that."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return not rename(_AT_FDCWD, os.fsencode(one), _AT_FDCWD, os.fsencode(other), _RENAME_EXCHANGE)
