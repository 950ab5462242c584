"""The tables for orders, for the series of a history; and reading the stock that is due."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.config import Reading
from tcnjax.data.calendar.features import days_ahead
from tcnjax.data.history import History
from tcnjax.data.later import (
    check_named_ids,
    date_columns,
    named,
    sole_time,
)
from tcnjax.data.origins import steps_at, times_in
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, check_choice, listing
from tcnjax.inventory.cells import UNKNOWN, Faults, Rows, Table, numbers_in, open_cells, roughly
from tcnjax.inventory.items import Amounts, Items
from tcnjax.inventory.terms import ITEM_COLUMNS, SUPPLIER_COLUMNS, read_items
from tcnjax.io.files import Source
from tcnjax.io.parsing.extras import mask_missing
from tcnjax.io.raw import distinct, is_text
from tcnjax.notes import Note, about

_APART = (
    "A supplier's limits hold for all its items together, but this table is worked on in parts. "
    "Order from one that fits in the memory of one host, such as the sales of these suppliers' "
    "items, or raise memory (--memory)."
)


def inherited(reading: Reading) -> dict[str, Any]:
    """The options of the sales that hold for the items and the due stock too."""
    return {"encoding": reading.encoding, "dayfirst": reading.dayfirst}


class Inventory(NamedTuple):
    """For each series of a history. One that is not ``usable`` has harmless values."""

    items: Items
    usable: Bool[np.ndarray, " series"]
    notes: list[Note]


@dataclass(frozen=True)
class Stock:
    """The cells of the tables for orders."""

    items: Table
    due: Table | None
    suppliers: Table | None

    @classmethod
    def of(
        cls,
        items: Source,
        due: Source,
        suppliers: Source,
        columns: Mapping[str, str] | None,
        reading: dict[str, Any],
    ) -> Self:
        """``columns`` gives the tables' own name for any of ours."""
        for name in (columns := dict(columns or {})):
            check_choice("A name in columns", name, (*ITEM_COLUMNS, "quantity"))
        quantity = {"quantity": columns.pop("quantity", "quantity")}
        columns = {"on_hand": "on_hand", "lead_time": "lead_time"} | columns
        supplier = {"supplier": columns.get("supplier", "supplier")}
        own = open_cells("items", items, columns, ITEM_COLUMNS, reading)
        coming = None if due is None else open_cells("due", due, quantity, (), reading)
        for table in (tables := [own, *filter(None, [coming])]):
            check_named_ids([each.cells for each in tables], table.reading)
        terms = None
        if suppliers is not None:
            if jax.process_count() > 1:
                raise InputError(_APART)
            terms = open_cells("suppliers", suppliers, supplier, SUPPLIER_COLUMNS, reading)
        return cls(own, *(x if x and len(x.cells.frame) else None for x in (coming, terms)))

    def for_series(self, history: History, horizon: int, steps: int) -> Inventory:
        """With what is due in the ``steps`` after ``history``. It is refused if no item is usable.

        If ``history`` is a part of a table, the rows of other series are passed over.
        """
        if self.suppliers and history.is_part:
            raise InputError(_APART)
        faults = Faults(history)
        with named("items"):
            given = read_items(self.items, self.suppliers, history, horizon, faults)
        due, within = np.zeros((len(history), steps)), np.nan_to_num(given["lead_time"]) % 1
        if self.due:
            with named("due"):
                due = _read_due(self.due, history, steps, within, faults)
        if not (faults.usable.any() or history.is_part):
            causes = " ".join(note for note in faults.notes if note.kind == "no_order")
            raise InputError(f"No item can be ordered. {causes}")
        given = {name: np.where(faults.usable, values, np.nan) for name, values in given.items()}
        return Inventory(Items.of(len(due), steps, due=due, **given), faults.usable, faults.notes)

    def check(self, series: History, horizon: int) -> list[Note]:
        """Before the ``series`` of a table in parts are forecast: refuse what is wrong in the
        tables, and give the notes that no part can give."""
        notes = self.for_series(series, horizon, 1).notes
        return [note for note in notes if note.subject in UNKNOWN]


def arrivals(history: History, series: Sizes, leads: Amounts) -> pd.Index:
    """The times of ``leads``, which need not be whole. Within a step of several days, it is the
    nearest of the days that the step covers."""
    steps, within = np.floor(leads).astype(int), leads % 1
    stamps: Any = history.times_ahead(series, steps)
    if not within.any() or stamps.dtype.kind != "M":
        return stamps
    if history.grid.unit == "clock" or history.grid.days < 1.5:
        times = stamps + (history.times_ahead(series, steps + 1) - stamps) * within
    else:
        first, after = days_ahead(history, series, steps)
        times = pd.DatetimeIndex((first + np.rint((after - first) * within)).astype("M8[D]"))
        times = times.tz_localize(stamps.tz, np.ones(len(times), bool), "shift_forward")
    return stamps.where(within == 0, times.as_unit(stamps.unit))


def _read_due(
    table: Table, history: History, steps: int, within: Amounts, faults: Faults
) -> Float[np.ndarray, "series steps"]:
    """Each item's deliveries come at one point ``within`` a step."""
    (raw, ids, used), reading = table.rows(history), table.reading
    series, due = history.positions(ids), np.zeros((len(history), steps))
    mask_missing(raw, reading)
    taken = [*filter(None, map(raw.find, used)), "quantity"]
    time = reading.time_col and raw.need(reading.time_col, "time")
    time = time or sole_time(raw, taken, history.source.keys)
    quantity, undated = numbers_in(raw, "quantity", reading)[0], _undated(raw.frame[time])
    faults.leave_out_rows(
        raw, series, ~(quantity >= 0), "quantity", "must be a number of at least 0"
    )
    faults.leave_out_rows(
        raw, series, undated & (quantity != 0), time, "must be the time of arrival"
    )
    text = "Passed over the stock that is due for $ids, which have no forecast."
    faults.of_table(raw, ids[series < 0], UNKNOWN[1], text)
    if unknown := {*map(roughly, ids[(series < 0) & ~ids.isin(faults.listed)])}:
        alike = np.array([roughly(name) in unknown for name in history.names])
        faults.leave_out(alike, "spelling", "stock may be due under another spelling of the id.")
    if undated.all():
        return due
    raw.frame, series, quantity = raw.frame[~undated], series[~undated], quantity[~undated]
    times = times_in(raw, time, history, replace(reading, aggregate=None))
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
    if within.any() and times.dtype.kind == "M":
        given, part = pd.DatetimeIndex(times[kept]), within[series]
        given = given.normalize() if history.grid.days > 1.5 else given
        missed = sum(given > arrivals(history, series, step + n + part) for n in (-1, 0))
        step = np.where(part > 0, step - 1 + missed, step)
    np.add.at(due, (series[step < steps], step[step < steps].clip(0)), quantity[step < steps])
    faults.notes += about(
        history.ids(np.unique(series[(step < 0) & (quantity > 0)])),
        "overdue",
        "Stock for $ids was due before the forecast begins, and is counted from its first step. "
        "If it is already in on_hand, remove it from due.",
    )
    return due


def _undated(column: pd.Series) -> Rows:
    """The cells that are empty, or a word such as "tbc"."""
    if not is_text(column):
        return column.isna().to_numpy()
    codes, cells = distinct(column)
    return np.append(~cells.str.contains(r"\d").to_numpy(bool), True)[codes]
