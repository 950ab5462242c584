"""What tcnjax tells a user about their data. Code reads a note's fields, and never its words."""

import logging
from collections.abc import Iterable
from string import Template
from typing import Literal, Self

from tcnjax.errors import listing

Severity = Literal["info", "warning"]
logger = logging.getLogger("tcnjax")


class Note(str):
    """A sentence on what was guessed, left out or changed. It is a ``str``.

    Attributes:
        kind: What it is about, such as ``"absent_rows"``. docs/notes.md lists the kinds.
        severity: ``"warning"`` if someone should look at it, and otherwise ``"info"``.
        ids: The series that it concerns, as text: all of them, though the sentence names five.
        subject: The column or the option that it concerns, if any.

    Example:
        >>> note = model.notes[0]
        >>> note.kind, note.subject, note.severity
        ('guess', 'freq', 'info')
    """

    kind: str
    severity: Severity
    ids: tuple[str, ...]
    subject: str
    text: str  # in which $count and $ids stand for the series

    def __new__(
        cls,
        text: str,
        kind: str = "",
        severity: Severity = "info",
        ids: Iterable[object] = (),
        subject: str = "",
    ) -> Self:
        ids = tuple(map(str, ids))
        series = {"count": f"{len(ids):,}", "ids": listing(ids, 5)}
        note = super().__new__(cls, Template(text).safe_substitute(series) if ids else text)
        vars(note).update(text=text, kind=kind, severity=severity, ids=ids, subject=subject)
        return note


def info(kind: str, text: str, subject: str = "") -> Note:
    """A routine note."""
    return Note(text, kind, subject=subject)


def warning(kind: str, text: str, subject: str = "") -> Note:
    """A note that someone should look at."""
    return Note(text, kind, "warning", subject=subject)


def about(
    ids: Iterable[object], kind: str, text: str, severity: Severity = "warning", subject: str = ""
) -> list[Note]:
    """A note on the series ``ids``, if there are any. ``text`` may hold $count and $ids."""
    note = Note(text, kind, severity, ids, subject)
    return [note] if note.ids else []


def merged(notes: Iterable[Note]) -> list[Note]:
    """From the notes of a table's parts, one for each kind and subject."""
    groups: dict[tuple[str, str], list[Note]] = {}
    for note in notes:
        groups.setdefault((note.kind, note.subject), []).append(note)
    found = []
    for group in groups.values():
        first, ids = group[0], dict.fromkeys(name for note in group for name in note.ids)
        alike = all(note.text == first.text for note in group) and "$count" in first.text
        text = first.text
        if not alike and len(set(group)) > 1:
            text = f"In one part, and likewise in {len(group) - 1:,} more: {first}"
        found.append(Note(text, first.kind, first.severity, ids, first.subject))
    return found


def tell(notes: Iterable[Note]) -> None:
    """Log each note once, at the level of its severity."""
    for note in dict.fromkeys(notes):
        logger.log(logging.WARNING if note.severity == "warning" else logging.INFO, note)
