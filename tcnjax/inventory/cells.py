"""The cells of the tables for orders, and the items that their faults leave out."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.config import Reading
from tcnjax.data.history import History
from tcnjax.data.later import (
    id_columns,
    ids_of,
    lacks_ids,
    named,
    with_options,
)
from tcnjax.errors import InputError, listing
from tcnjax.io.files import Source, read_cells
from tcnjax.io.parsing.columns import checked_numbers, claim
from tcnjax.io.parsing.numbers import are_no_numbers
from tcnjax.io.parsing.roles import is_named_id
from tcnjax.io.raw import RawTable, as_text, is_text, plain
from tcnjax.notes import Note, about, warning

UNKNOWN = ("unknown items", "unknown due")  # the subjects of notes on ids that are no series
NO_ORDER = "No order for $ids: "
Rows = Bool[np.ndarray, " rows"]


class Table(NamedTuple):
    """A table's cells, and how to read them."""

    cells: RawTable
    reading: Reading

    def rows(self, history: History) -> tuple[RawTable, pd.Index, list[str]]:
        """The rows that have an id, their ids as text, and the columns of those."""
        raw, keys = self.cells.copy(), history.source.keys
        if columns := id_columns(raw, keys, self.reading):
            return raw, pd.Index(as_text(ids_of(raw, columns, history))), [*columns, *keys.ids]
        has_other_ids = keys.ids and any(map(is_named_id, raw.frame.columns))
        if len(history) > 1 or history.is_part or has_other_ids:
            raise lacks_ids(raw, keys)
        return raw, pd.Index(history.names * len(raw.frame)), []


def open_cells(
    what: str, table: Source, columns: dict[str, str], known: Sequence[str], shared: dict[str, Any]
) -> Table:
    """It must have the ``columns``, which get our names. ``known`` are all that have a meaning."""
    with named(what):
        source, reading = with_options(table, shared)
        raw = replace(read_cells(source, reading, may_be_empty=what != "items"), is_series=False)
        for ours, theirs in columns.items() if len(raw.frame) else ():
            if not (found := raw.find(theirs) or (what == "suppliers" and raw.find(ours))):
                raise InputError(
                    f"The column {theirs!r} is missing among {listing(raw.frame.columns, 20)}. "
                    f"Name it in columns (--column {ours}=NAME).{raw.other_header}"
                )
            raw.frame = raw.frame.rename(columns={raw.find(ours): f"other {ours}", found: ours})
        claim(raw, known, what)
        return Table(raw, reading)


class Faults:
    """Which series still get an order, and why the others do not."""

    def __init__(self, history: History) -> None:
        self.history, self.usable, self.notes = history, np.ones(len(history), bool), list[Note]()
        self.listed = pd.Index([])  # the ids of all items, also those of other parts

    def leave_out(self, wrong: Bool[np.ndarray, " series"], subject: str, why: str) -> None:
        """Each series is named for its first fault."""
        self.notes += about(
            self.history.ids(wrong & self.usable), "no_order", NO_ORDER + why, subject=subject
        )
        self.usable &= ~wrong

    def leave_out_rows(
        self, raw: RawTable, series: np.ndarray, wrong: Rows, name: str, rule: str
    ) -> None:
        """Likewise for rows, of which the first is quoted. A row of no series has -1."""
        if (wrong := wrong & np.append(self.usable, False)[series]).any():
            row, cells = int(wrong.argmax()), raw.frame.get(name)
            cell = "" if cells is None else as_text(cells[row : row + 1])[0][:40]
            why = f"{name} {rule}, but is {repr(cell) if cell else 'empty'} in {raw.where(row)}."
            self.leave_out(np.isin(np.arange(len(self.usable)), series[wrong]), name, why)

    def spare(self, raw: RawTable, what: str, used: Sequence[str], known: Sequence[str]) -> None:
        """The warning on the columns that have no meaning."""
        if spare := [n for n in raw.frame.columns if n not in (*map(raw.find, used), *known)]:
            text = (
                f"Ignored the {what}' columns {listing(spare)}. Those with a meaning are "
                f"{listing(known, len(known))}; columns (--column) can name the items'."
            )
            self.notes.append(warning("ignored_item_columns", text, what))

    def of_table(self, raw: RawTable, unknown: pd.Index, subject: str, text: str) -> None:
        """The warnings on reading a table, and on its ids that have no forecast."""
        self.notes += [note for note in raw.notes if note.severity == "warning"]
        if not self.history.is_part:
            text += f" The series are {listing(self.history.names, 3)}."
            self.notes += about(unknown.unique(), "no_order", text, subject=subject)


def roughly(name: str) -> str:
    """What a typist or a spreadsheet leaves of an id."""
    return plain(unicodedata.normalize("NFKC", name)).lstrip("0")


def numbers_in(
    raw: RawTable, name: str, reading: Reading
) -> tuple[Float[np.ndarray, " rows"], Rows]:
    """A column's numbers, and the cells that hold something else, such as a spreadsheet's error."""
    if name not in raw.frame:
        return np.full(len(raw.frame), np.nan), np.zeros(len(raw.frame), bool)
    cells, unit = raw.frame[name], np.ones(len(raw.frame))
    if name in ("service_level", "fill_rate") and is_text(cells):
        cells = cells.astype("string").str.strip()
        unit[cells.str.endswith("%", na=False)], cells = 100, cells.str.removesuffix("%")
    wrong = are_no_numbers(cells)
    readable = replace(raw, frame=raw.frame.assign(**{name: cells.mask(wrong)}))
    numbers = checked_numbers(readable, name, reading.decimal).to_numpy(float, na_value=np.nan)
    return numbers / unit, wrong


def words_in(raw: RawTable, name: str) -> pd.Series:
    """A column as text. It is empty where the cell is, or the column is missing."""
    return pd.Series(as_text(raw.frame.get(name, pd.Series("", raw.frame.index)))).str.strip()


def read_numbers(raw: RawTable, history: History) -> pd.Series:
    """A table of ids and one column of numbers."""
    raw, ids, used = Table(raw, Reading()).rows(history)
    if len(rest := [name for name in raw.frame.columns if name not in [*map(raw.find, used)]]) != 1:
        raise InputError(f"Give the ids and one column of numbers, not {listing(raw.frame)}.")
    return pd.Series(checked_numbers(raw, str(rest[0]), None).to_numpy(float, na_value=np.nan), ids)
