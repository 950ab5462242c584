"""Adding later rows, corrections and new series to a history."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.origins import span_of
from tcnjax.data.ragged import Sizes
from tcnjax.data.table import Table, load_table, place_rows
from tcnjax.errors import InputError, listing
from tcnjax.io.files import Source, read_cells
from tcnjax.io.raw import as_text
from tcnjax.notes import Note, about, info, warning


def with_rows(history: History, rows: pd.DataFrame, zero: bool = False) -> History:
    """``rows`` take the place of any with the same id and time. With ``zero``, absent rows are 0.

    A label that they give replaces their series' earlier one.
    """
    old, rows, ids = history.to_frame(), rows.reset_index(drop=True), history.labels["unique_id"]
    for name in history.labels.columns.append(pd.Index(history.covariates.dynamic)).unique():
        if name in rows:
            old[name], rows[name] = _alike(old[name], rows[name])
    frame = pd.concat([old, rows[old.columns.intersection(rows.columns)]], ignore_index=True)
    frame = frame.drop_duplicates(["unique_id", "ds"], keep="last")
    for name in history.labels.columns[1:]:
        latest = frame.groupby("unique_id", observed=True)[name].transform("last")
        frame[name] = latest if name in rows else latest.astype(old[name].dtype)
    if isinstance(ids.dtype, pd.CategoricalDtype | pd.StringDtype):
        kind: Any = "category" if ids.dtype == "category" else ids.dtype
        frame["unique_id"] = frame["unique_id"].astype(kind)
    reading = Reading(id_col=history.source.id_parts or None, absent="zero" if zero else "missing")
    table = load_table(frame, reading, history.covariates, history.grid)
    return replace(History.of(table, history.covariates), source=history.source)


def _alike(old: pd.Series, new: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Two columns in one type, so that 7 and "7" are one label."""
    if isinstance(old.dtype, pd.CategoricalDtype) and old.cat.categories.dtype.kind in "biuf":
        old = pd.Series(np.asarray(old))
    if old.dtype.kind in "biuf":
        numbers = pd.to_numeric(new, errors="coerce")
        if new.dtype.kind in "biuf" or as_text(numbers) == as_text(new):
            return old, numbers
    return _text(old), _text(new)


def _text(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    return pd.Series([*as_text(values), None], dtype=object).take(codes).set_axis(column.index)


def updated(
    history: History, source: Source, reading: Reading, ended: Any
) -> tuple[History, list[Note]]:
    """The history with the rows of ``source`` and without the ``ended`` series, and notes."""
    new, notes = history, list[Note]()
    if source is not None:
        rows, notes = _with_gaps(_read(source, history, reading), history, reading)
        new = with_rows(history, rows, reading.absent_is_zero)
    if np.size(ended) and (gone := new.find(ended)) is not None:
        kept, names = np.setdiff1d(np.arange(len(new)), gone), np.unique(np.take(new.names, gone))
        if not len(kept):
            raise InputError("No series would be left after those that have ended.")
        new = new.select(kept)
        notes += about(names, "removed", "Removed $count series that have ended: $ids.", "info")
    return new, notes if source is None else [*_changes(history, new), *notes]


def _read(source: Source, history: History, reading: Reading) -> Table:
    """Only the rows that are there. Series that are known need not repeat their labels."""
    covariates, keys = history.covariates, history.source.keys
    if covariates.labels:
        find = read_cells(source, reading).find
        static = tuple(filter(find, covariates.static))
        labelled = [n for n in covariates.categorical if n in static or n not in covariates.labels]
        levels = covariates.hierarchy and [[*filter(find, one)] for one in covariates.hierarchy]
        covariates = replace(covariates, static=static, categorical=(*labelled,), hierarchy=levels)  # type: ignore[arg-type]
    table = place_rows(source, reading, covariates, history.grid, keys)
    table.frame["unique_id"] = history.respelt(table.frame["unique_id"])
    fresh = set(as_text(table.frame["unique_id"].iloc[table.firsts])) - set(history.names)
    if fresh and (lacking := [n for n in history.covariates.labels if n not in table.frame]):
        raise InputError(
            f"The new series {listing(sorted(fresh), 5)} need the column {listing(lacking)}."
        )
    return table


def _with_gaps(table: Table, history: History, reading: Reading) -> tuple[pd.DataFrame, list[Note]]:
    """The table's rows, and a note if there are steps between the history and them.

    A log may have lost those steps as part periods, so there they get empty rows, not zeros.
    """
    later = table.ticks[(table.ticks >= history.end) & table.frame["y"].notna().to_numpy()]
    rows, notes = table.frame, [note for note in table.source.notes if note.severity == "warning"]
    if not len(later) or not (gap := int(later.min() - history.end)):
        return rows, notes
    series, step = ragged.ranges(np.full(len(history), gap))
    times = history.times(series, history.end - history.first_ticks[series] + step)
    notes.append(
        warning(
            "missing_update", f"No series has a value for {span_of(times)}. Is an update missing?"
        )
    )
    if reading.aggregate:
        empty = history.keys.take(series).assign(ds=times, y=np.nan)
        rows = pd.concat([empty, rows], ignore_index=True)
    return rows, notes


def values_of(old: History, new: History) -> np.ndarray:
    """For each row of ``new``, the value that ``old`` has for its id and time; NaN if none."""
    series, step = ragged.ranges(new.extents)
    own = old.positions(new.names)[series]
    step = step + new.first_ticks[series] - old.first_ticks[own]
    inside = (own >= 0) & (step >= 0) & (step < old.extents[own])
    return np.where(inside, old.y[np.where(inside, old.offsets[own] + step, 0)], np.nan)


def _changes(old: History, new: History) -> list[Note]:
    before, names = values_of(old, new), np.array(new.names)
    added = np.isnan(before) & ~np.isnan(new.y)
    corrected = ~np.isnan(before) & (before != new.y)
    series = np.flatnonzero(new.lengths)
    last = span_of(new.times_ahead(series, -1).sort_values()[-1:])
    text = f"Added {added.sum():,} values and corrected {corrected.sum():,}; the last is {last}."
    fresh = ~pd.Index(names).isin(old.names)
    idle = (ragged.sums(added, new.extents) == 0) & ~fresh & (new.end > old.end)
    return [
        info("added", text),
        *about(names[fresh], "new_series", "Added $count new series: $ids.", "info"),
        *about(
            names[idle],
            "no_new_value",
            "$count series have no new value: $ids. If they have ended, name them as ended "
            "(--ended).",
        ),
    ]


def shortened(known: History, given: History, context: int) -> list[Note]:
    """A note if ``given`` holds only the latest rows of series whose past is ``known``."""
    if not len(known):
        return []
    own = known.positions(given.names)
    lost = np.minimum(given.first_ticks - known.first_ticks[own], known.lengths[own])
    short = (own >= 0) & (lost > given.lengths) & (given.lengths < context)
    return about(
        given.ids(short),
        "only_latest_rows",
        "This table has only the latest rows of $count series, and takes the place of their stored "
        "history: $ids. To add rows to the history, use model.update (tcnjax update).",
    )


def with_validation(history: History, later: History) -> tuple[History, Sizes]:
    """The training and the validation data as one history, and each series' validation steps."""
    found = history.positions(later.names)
    ends = history.first_ticks + history.lengths
    if (early := (found >= 0) & (later.first_ticks < ends[found])).any():
        raise InputError(
            f"The validation data of {listing(later.ids(early))} begins before its "
            "training data ends. Give only the rows that follow."
        )
    past = history.with_steps_ahead(0)
    both = with_rows(past, later.to_frame())
    found = history.positions(both.names)
    held = both.lengths - np.where(found < 0, 0, history.lengths[found])
    return both, held
