"""Temporary files and folders, which are removed also if SIGTERM ends the process."""

import os
import shutil
import signal
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_open: dict[Path, int] = {}  # and the process that writes each


@contextmanager
def tidy_on_sigterm() -> Iterator[None]:
    """A program that handles SIGTERM itself keeps its handler."""
    main = threading.current_thread() is threading.main_thread()
    if watches := main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        if watches:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


class Scratch:
    """A new folder, by default a private one among the temporary files. It lasts as long as this
    object does."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path or Path(tempfile.mkdtemp(prefix="tcnjax-"))
        _open[self.path] = os.getpid()
        self.remove = weakref.finalize(self, _discard, self.path)
        self.path.mkdir(parents=True, exist_ok=True)


@contextmanager
def scratch_folder(path: Path | None = None) -> Iterator[Path]:
    """A ``Scratch`` for the time of the block."""
    with tidy_on_sigterm():
        scratch = Scratch(path)
        try:
            yield scratch.path
        finally:
            scratch.remove()


def _discard(path: Path) -> None:
    if _open.get(path) == os.getpid():  # and not a fork's parent
        remove(path)
        del _open[path]


def _terminate(number: int, _: object) -> None:
    for path, owner in 2 * list(_open.items()):  # another thread may still be writing there
        if owner == os.getpid():
            remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there and that can be done."""
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
