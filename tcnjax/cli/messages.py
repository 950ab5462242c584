"""What a command says on standard error: its progress at once, and its notes at the end."""

import logging
import sys
from typing import Self

from tcnjax.notes import Note, logger


class Messages(logging.Handler):
    """For the time of a ``with`` block, it takes all that tcnjax logs. Nothing is said twice."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()
        self.notes: dict[str, Note] = {}

    @property
    def warnings(self) -> list[Note]:
        """Those so far."""
        return [note for note in self.notes.values() if note.severity == "warning"]

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(note := record.msg, Note):
            self.notes[note] = note if note.severity == "warning" else self.notes.get(note, note)
        elif (message := record.getMessage()) not in self.said:
            self.said.add(message)
            print(message, file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        self._before = logger.level, logger.propagate
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        logger.propagate = False  # a handler of the root logger would repeat each line
        return self

    def __exit__(self, *_: object) -> None:
        logger.removeHandler(self)
        logger.setLevel(self._before[0])
        logger.propagate = self._before[1]
        if routine := [note for note in self.notes.values() if note.severity == "info"]:
            print("Notes:", *(f"{note.removesuffix('.')}." for note in routine), file=sys.stderr)
        for note in self.warnings:
            print("Warning:", note, file=sys.stderr)
