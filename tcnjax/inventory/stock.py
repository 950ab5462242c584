"""Reading the items and the stock that is due. An item that cannot be used is left out."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.config import Reading
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.later import (
    check_named_ids,
    date_columns,
    id_columns,
    ids_of,
    lacks_ids,
    named,
    sole_time,
    with_options,
)
from tcnjax.data.origins import steps_at, times_in
from tcnjax.errors import InputError, check_choice, listing
from tcnjax.inventory.items import Items
from tcnjax.io.files import Source, read_cells
from tcnjax.io.parsing.columns import checked_numbers, claim
from tcnjax.io.parsing.extras import mask_missing
from tcnjax.io.parsing.numbers import NO, YES, are_no_numbers
from tcnjax.io.parsing.roles import is_named_id
from tcnjax.io.raw import RawTable, as_text, distinct, is_text, plain
from tcnjax.notes import Note, about, warning

_COLUMNS = tuple(field.name for field in fields(Items))
_YES_OR_NO = dict.fromkeys(("", "0", *NO), 0) | dict.fromkeys(("1", *YES), 1)
_NO_ORDER = "No order for $ids: "
_UNKNOWN = ("unknown items", "unknown due")  # the subjects of notes on ids that are no series
Rows = Bool[np.ndarray, " rows"]


def inherited(reading: Reading) -> dict[str, Any]:
    """The options of the sales that hold for the items and the due stock too."""
    return {"encoding": reading.encoding, "dayfirst": reading.dayfirst}


class Inventory(NamedTuple):
    """For each series of a history. One that is not ``usable`` has harmless values."""

    items: Items
    due: Float[np.ndarray, "series steps"]
    usable: Bool[np.ndarray, " series"]
    notes: list[Note]


class _Table(NamedTuple):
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


@dataclass(frozen=True)
class Stock:
    """The cells of the two tables for orders."""

    items: _Table
    due: _Table | None

    @classmethod
    def of(
        cls, items: Source, due: Source, columns: Mapping[str, str] | None, reading: dict[str, Any]
    ) -> Self:
        """``columns`` gives the tables' own name for any of ours."""
        for name in (columns := dict(columns or {})):
            check_choice("A name in columns", name, (*_COLUMNS, "quantity"))
        quantity = {"quantity": columns.pop("quantity", "quantity")}
        columns = {"on_hand": "on_hand", "lead_time": "lead_time"} | columns
        tables = [_open("items", items, columns, reading)]
        tables += [] if due is None else [_open("due", due, quantity, reading)]
        for table in tables:
            check_named_ids([each.cells for each in tables], table.reading)
        return cls(tables[0], next((table for table in tables[1:] if len(table.cells.frame)), None))

    def for_series(self, history: History, horizon: int, steps: int) -> Inventory:
        """With what is due in the ``steps`` after ``history``. It is refused if no item is usable.

        If ``history`` is a part of a table, the rows of other series are passed over.
        """
        faults = _Faults(history)
        with named("items"):
            items = _read_items(self.items, history, horizon, faults)
        due = np.zeros((len(history), steps))
        if self.due:
            with named("due"):
                due = _read_due(self.due, history, steps, faults)
        if not (faults.usable.any() or history.is_part):
            causes = " ".join(note for note in faults.notes if note.kind == "no_order")
            raise InputError(f"No item can be ordered. {causes}")
        return Inventory(items.where(faults.usable), due, faults.usable, faults.notes)

    def check(self, series: History, horizon: int) -> list[Note]:
        """Before the ``series`` of a table in parts are forecast: refuse what is wrong in the two
        tables, and give the notes that no part can give."""
        notes = self.for_series(series, horizon, 1).notes
        return [note for note in notes if note.subject in _UNKNOWN]


def _open(what: str, table: Source, columns: dict[str, str], shared: dict[str, Any]) -> _Table:
    with named(what):
        source, reading = with_options(table, shared)
        raw = replace(read_cells(source, reading, may_be_empty=what == "due"), is_series=False)
        for ours, theirs in columns.items() if len(raw.frame) else ():
            if not (found := raw.find(theirs)):
                raise InputError(
                    f"The column {theirs!r} is missing among {listing(raw.frame.columns, 20)}. "
                    f"Name it in columns (--column {ours}=NAME).{raw.other_header}"
                )
            raw.frame = raw.frame.rename(columns={raw.find(ours): f"other {ours}", found: ours})
        claim(raw, _COLUMNS, what)
        return _Table(raw, reading)


class _Faults:
    """Which series still get an order, and why the others do not."""

    def __init__(self, history: History) -> None:
        self.history, self.usable, self.notes = history, np.ones(len(history), bool), list[Note]()
        self.listed = pd.Index([])  # the ids of all items, also those of other parts

    def leave_out(self, wrong: Bool[np.ndarray, " series"], subject: str, why: str) -> None:
        """Each series is named for its first fault."""
        self.notes += about(
            self.history.ids(wrong & self.usable), "no_order", _NO_ORDER + why, subject=subject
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

    def of_table(self, raw: RawTable, unknown: pd.Index, subject: str, text: str) -> None:
        """The warnings on reading a table, and on its ids that have no forecast."""
        self.notes += [note for note in raw.notes if note.severity == "warning"]
        if not self.history.is_part:
            text += f" The series are {listing(self.history.names, 3)}."
            self.notes += about(unknown.unique(), "no_order", text, subject=subject)


def _read_items(table: _Table, history: History, horizon: int, faults: _Faults) -> Items:
    raw, ids, used = table.rows(history)
    series, faults.listed = history.positions(ids), ids
    mask_missing(raw, table.reading)

    def refuse(wrong: Rows, name: str, rule: str) -> None:
        faults.leave_out_rows(raw, series, wrong, name, rule)

    rows = np.bincount(series[series >= 0], minlength=len(history))
    faults.leave_out(rows == 0, "no row", "the items have no row for them.")
    faults.leave_out(rows > 1, "several rows", "the items have more than one row for them.")
    column = {}
    for name in _COLUMNS[:-1]:
        column[name], unreadable = _numbers(raw, name, table.reading)
        refuse(unreadable, name, "must be a number")
    words = pd.Series(as_text(raw.frame.get("backorders", pd.Series("", raw.frame.index))))
    answers = words.str.strip().str.lower().map(_YES_OR_NO)
    refuse(answers.isna().to_numpy(), "backorders", "must be yes or no")
    column["backorders"] = (answers == 1).to_numpy()
    column["review"] = np.nan_to_num(column["review"], nan=1)
    refuse(np.isnan(column["on_hand"]), "on_hand", "must be a number")
    refuse(
        (column["on_hand"] < 0) & ~column["backorders"],
        "on_hand",
        "cannot be negative without backorders",
    )
    for name, least in (("lead_time", 0), ("review", 1)):
        whole = (column[name] >= least) & (column[name] == np.rint(column[name]))
        refuse(~whole, name, f"must be a whole number of steps, at least {least}")
    level, holding, shortage = (column[name] for name in _COLUMNS[3:6])
    refuse((level <= 0) | (level >= 1), "service_level", "must lie between 0 and 1, such as 0.95")
    for name in ("holding_cost", "pack"):
        refuse(column[name] <= 0, name, "must be above 0")
    for name in ("shortage_cost", "minimum"):
        refuse(column[name] < 0, name, "cannot be negative")
    refuse(np.isnan(holding) > np.isnan(shortage), "holding_cost", "is needed with a shortage_cost")
    refuse(np.isnan(shortage) > np.isnan(holding), "shortage_cost", "is needed with a holding_cost")
    refuse(np.isnan(level) & np.isnan(holding), "service_level", "is needed, or else the two costs")
    row_of = np.zeros(len(history), int)
    row_of[series[series >= 0]] = np.flatnonzero(series >= 0)
    items = Items(**column)[row_of]
    reach = np.where(faults.usable, items.lead_time + items.review, 0)
    why = f"lead_time and review go beyond the horizon of {horizon}. Fit with one of at "
    why += f"least {reach.max(initial=0):g}."
    faults.leave_out(reach > horizon, "horizon", why)
    faults.of_table(raw, ids[series < 0], _UNKNOWN[0], _NO_ORDER + "they have no forecast.")
    if spare := [n for n in raw.frame.columns if n not in (*map(raw.find, used), *_COLUMNS)]:
        text = (
            f"Ignored the items' columns {listing(spare)}. Those with a meaning are "
            f"{listing(_COLUMNS, len(_COLUMNS))}; columns (--column) can name them."
        )
        faults.notes.append(warning("ignored_item_columns", text))
    units = [not (history.y[own] % 1 > 0).any() for own in ragged.spans(history.extents)]
    pack = np.where(np.isnan(items.pack), units, items.pack)
    return replace(items, pack=pack, minimum=np.nan_to_num(items.minimum))


def _read_due(
    table: _Table, history: History, steps: int, faults: _Faults
) -> Float[np.ndarray, "series steps"]:
    (raw, ids, used), reading = table.rows(history), table.reading
    series, due = history.positions(ids), np.zeros((len(history), steps))
    mask_missing(raw, reading)
    taken = [*filter(None, map(raw.find, used)), "quantity"]
    time = reading.time_col and raw.need(reading.time_col, "time")
    time = time or sole_time(raw, taken, history.source.keys)
    quantity, undated = _numbers(raw, "quantity", reading)[0], _undated(raw.frame[time])
    faults.leave_out_rows(
        raw, series, ~(quantity >= 0), "quantity", "must be a number of at least 0"
    )
    faults.leave_out_rows(
        raw, series, undated & (quantity != 0), time, "must be the time of arrival"
    )
    text = "Passed over the stock that is due for $ids, which have no forecast."
    faults.of_table(raw, ids[series < 0], _UNKNOWN[1], text)
    if unknown := {*map(_roughly, ids[(series < 0) & ~ids.isin(faults.listed)])}:
        alike = np.array([_roughly(name) in unknown for name in history.names])
        faults.leave_out(alike, "spelling", "stock may be due under another spelling of the id.")
    if undated.all():
        return due
    raw.frame, series, quantity = raw.frame[~undated], series[~undated], quantity[~undated]
    dayfirst = history.source.dayfirst if reading.dayfirst is None else reading.dayfirst
    times = times_in(raw, time, history, replace(reading, dayfirst=dayfirst, aggregate=None))
    # The day of ordering is past. Beside other dates, a single past one is reason for doubt.
    past, has_rivals = history.grid.ticks_of(times) < history.end, date_columns(raw, (*taken, time))
    is_doubtful = past.any() if has_rivals else time != "ds" and past.mean() > 0.5
    if is_doubtful and not reading.time_col and history.lengths.any():
        raise InputError(
            f"Times in {time!r} are past, so they may be those of ordering. The columns are "
            f"{listing(raw.frame.columns, 20)}. Name that of the arrival in time_col (--time-col)."
        )
    kept = np.append(faults.usable, False)[series]
    series, quantity = series[kept], quantity[kept]
    step = steps_at(history, series, times[kept]) - history.lengths[series]
    np.add.at(due, (series[step < steps], step[step < steps].clip(0)), quantity[step < steps])
    faults.notes += about(
        history.ids(np.unique(series[(step < 0) & (quantity > 0)])),
        "overdue",
        "Stock for $ids was due before the forecast begins, and is counted from its first step. "
        "If it is already in on_hand, remove it from due.",
    )
    return due


def _roughly(name: str) -> str:
    """What a typist or a spreadsheet leaves of an id."""
    return plain(unicodedata.normalize("NFKC", name)).lstrip("0")


def _undated(column: pd.Series) -> Rows:
    """The cells that are empty, or a word such as "tbc"."""
    if not is_text(column):
        return column.isna().to_numpy()
    codes, cells = distinct(column)
    return np.append(~cells.str.contains(r"\d").to_numpy(bool), True)[codes]


def _numbers(raw: RawTable, name: str, reading: Reading) -> tuple[Float[np.ndarray, " rows"], Rows]:
    """A column's numbers, and the cells that hold something else, such as a spreadsheet's error."""
    if name not in raw.frame:
        return np.full(len(raw.frame), np.nan), np.zeros(len(raw.frame), bool)
    cells, unit = raw.frame[name], np.ones(len(raw.frame))
    if name == "service_level" and is_text(cells):
        cells = cells.astype("string").str.strip()
        unit[cells.str.endswith("%", na=False)], cells = 100, cells.str.removesuffix("%")
    wrong = are_no_numbers(cells)
    readable = replace(raw, frame=raw.frame.assign(**{name: cells.mask(wrong)}))
    numbers = checked_numbers(readable, name, reading.decimal).to_numpy(float, na_value=np.nan)
    return numbers / unit, wrong


def read_numbers(raw: RawTable, history: History) -> pd.Series:
    """A table of ids and one column of numbers."""
    raw, ids, used = _Table(raw, Reading()).rows(history)
    if len(rest := [name for name in raw.frame.columns if name not in [*map(raw.find, used)]]) != 1:
        raise InputError(f"Give the ids and one column of numbers, not {listing(raw.frame)}.")
    return pd.Series(checked_numbers(raw, str(rest[0]), None).to_numpy(float, na_value=np.nan), ids)
