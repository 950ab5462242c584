"""Adding later rows, corrections and new series to a history. No stored value is lost by it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.config import KEYS, CovariateRoles, Reading
from tcnjax.data import absent, logs, ragged, strays
from tcnjax.data.aggregation import period_stamps
from tcnjax.data.history import History
from tcnjax.data.origins import span_of
from tcnjax.data.ragged import Sizes
from tcnjax.data.table import Table, absent_as_zero, check_fits, placed, standardised
from tcnjax.errors import InputError, listing
from tcnjax.io.files import Source, read_cells
from tcnjax.io.parsing.columns import Keys
from tcnjax.io.raw import RawTable, as_text, is_text, plain
from tcnjax.notes import Note, about, info, warning

_KEY = list(KEYS[:2])


def updated(
    history: History, source: Source, reading: Reading, overlap: logs.Overlap
) -> tuple[History, list[Note]]:
    """The history with the rows of ``source``, and notes."""
    raw, roles = _read(source, history, reading)
    log = history.log
    if reading.is_log:
        rows, log = _from_log(history, raw, reading, roles, overlap)
    else:
        rows = _placed(history, raw, reading, roles).frame
    new = replace(with_rows(history, rows, reading), log=log)
    notes = [n for n in dict.fromkeys(raw.notes) if n.severity == "warning"]
    if reading.aggregate and log is not None:
        stamps = period_stamps(log["ds"][log["y"].notna()].nlargest(1), reading.freq)[1]
        if (history.grid.ticks_of(stamps.to_series()) >= new.end).any():
            notes.append(info("open_period", "The last rows count once their period is whole."))
    notes += [absent.LIKELY_ZEROS] * (new.source != history.source) + _on_gap(history, new)
    return new, notes


def without_ended(history: History, ended: Any) -> tuple[History, list[Note]]:
    """The history without the series that have these ids, if any, and a note."""
    if not np.size(ended) or (gone := history.find(ended)) is None:
        return history, []
    kept, names = np.setdiff1d(np.arange(len(history)), gone), np.unique(history.ids(gone))
    if not history.lengths[kept].any():
        raise InputError("No series with a value would be left after those that have ended.")
    new = history.select(kept)
    if new.log is not None:
        new = replace(new, log=new.log[~_text(new.log["unique_id"]).isin(names)])
    return new, about(names, "removed", "Removed $count series that have ended: $ids.", "info")


def with_series(history: History, labels: pd.DataFrame, anchors: Sizes) -> History:
    """With further series that have no step yet. They begin at the history's end."""
    if labels.empty:
        return history
    both = pd.concat(_alike(history.labels, labels), ignore_index=True)
    return history.with_series(both, anchors, np.full(len(labels), history.end))


def _read(source: Source, history: History, reading: Reading) -> tuple[RawTable, CovariateRoles]:
    """The standardised rows, and their covariates: known series need not repeat their labels."""
    cells, roles, own = read_cells(source, reading), history.covariates, history.source.keys
    static = tuple(filter(cells.find, roles.static))
    labelled = [name for name in roles.categorical if name in static or name not in roles.labels]
    levels: Any = roles.hierarchy and [[*filter(cells.find, one)] for one in roles.hierarchy]
    rivals = tuple(filter(cells.find, roles.rivals or ()))
    roles = replace(roles, static=static, categorical=(*labelled,), hierarchy=levels, rivals=rivals)
    if not own.ids and "unique_id" not in cells.frame and reading.id_col is None:
        reading = replace(reading, id_col=())
    raw, keys = standardised(cells, reading, roles, history.grid, own)
    raw.frame["unique_id"] = history.respelt(raw.frame["unique_id"])
    names = set(as_text(pd.Index(raw.frame["unique_id"].unique())))
    is_wide = any((note.kind, note.subject) == ("guess", "layout") for note in raw.notes)
    if is_wide and names.isdisjoint(history.names):
        keys = Keys((), keys.time, "")
    _check_roles(keys, own, reading, cells)
    fresh = names - set(history.names)
    if fresh and (lacking := [n for n in history.covariates.labels if n not in raw.frame]):
        raise InputError(
            f"The new series {listing(sorted(fresh), 5)} need the column {listing(lacking)}."
        )
    ticks = history.grid.ticks_of(raw.frame["ds"])
    last = (history.first_ticks + history.extents).max() - 1
    strays.refuse_rows(raw, strays.beyond(history.grid, ticks, history.first_ticks.min(), last))
    return raw, roles


def _check_roles(found: Keys, own: Keys, reading: Reading, cells: RawTable) -> None:
    """A role is that of the model's own column, of the standard one, or of one that is named."""
    for option, usual, used, known in (
        ("target_col", "y", [found.target], [own.target]),
        ("time_col", "ds", [found.time], [own.time]),
        ("id_col", "unique_id", found.ids, own.ids),
    ):
        is_known = [*map(plain, used)] in ([*map(plain, known)], [plain(usual)])
        if not is_known and getattr(reading, option) is None:
            raise InputError(
                f"The model's {option[:-4]} is {listing(known)}, which the update lacks. It has "
                f"{listing(cells.frame.columns, 20)}. If one of these holds the same thing, "
                f"pass {option} (--{option.replace('_', '-')})."
            )


def _placed(history: History, raw: RawTable, reading: Reading, roles: CovariateRoles) -> Table:
    """Standardised rows on the history's grid."""
    return placed(raw, history.source.keys, history.source.kind, reading, roles, history.grid)


def _from_log(
    history: History, raw: RawTable, reading: Reading, roles: CovariateRoles, overlap: logs.Overlap
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The periods that the rows of a log change, and the stored log with these rows.

    The log is aggregated as a whole, so a period may come in any number of updates.
    """
    used = (*KEYS, *history.source.id_parts, *roles.all)
    new = raw.frame[[name for name in dict.fromkeys(used) if name in raw.frame]]
    new = new.assign(**{logs.FILE: (checksum := logs.checksum(new))})
    old, new = _alike(new[:0] if history.log is None else history.log, new)
    if logs.FILE in old and (old[logs.FILE] == checksum).any() and overlap != "replace":
        return new[:0], old
    sums = reading.aggregate not in ("mean", "last")
    log = logs.with_log_rows(old, new, overlap, sums)
    reading = replace(reading, aggregate="sum") if reading.aggregate == "count" else reading
    stored = range(history.first_ticks.min(), history.end)

    def periods(rows: pd.DataFrame) -> pd.DataFrame:
        cells = RawTable(rows.drop(columns=logs.FILE, errors="ignore"), is_part=True)
        cells.whole_periods = stored
        return _placed(history, cells, reading, roles).frame if len(rows) else cells.frame

    before, after = (periods(rows).set_index(_KEY) for rows in (old, log))
    if sums and len(emptied := before.index.difference(after.index)):
        after = pd.concat([after, before.loc[emptied].assign(y=0.0)])
    before = before.reindex(after.index)
    known = _alike(history.to_frame()[[*KEYS]], after.reset_index())[0].set_index(_KEY)["y"]
    known = known.reindex(after.index)
    same = ((after == before) | (after.isna() & before.isna())).all(axis=1) & known.notna()
    after, known, logged = after[~same], known[~same], before["y"][~same]
    # What a stored value has beyond the log's rows came without them: from a model that has no log.
    rest = (known - logged.fillna(0)).fillna(0)
    doubted = ~np.isclose(rest, 0) & ~np.isclose(known, after["y"]) & after["y"].notna()
    if overlap == "add" and sums:
        after = after.assign(y=after["y"] + rest)
    elif overlap != "replace" and doubted.any():
        raise logs.refuse_overlap(after[doubted].reset_index())
    return after.reset_index(), log


def with_rows(history: History, rows: pd.DataFrame, reading: Reading) -> History:
    """A number in ``rows`` takes the place of the one with the same id and time, and an empty cell
    does not. A label that they give replaces the earlier one."""
    roles, ids = history.covariates, history.labels["unique_id"]
    old, rows = _alike(_stored_rows(history, rows), rows)
    frame = pd.concat([old, rows[old.columns.intersection(rows.columns)]], ignore_index=True)
    frame[logs.FILE] = np.arange(len(frame)) >= len(old)
    for name in history.labels.columns[1:]:
        latest = frame.groupby("unique_id", observed=True)[name].transform("last")
        frame[name] = latest if name in rows else latest.astype(old[name].dtype)
    recent = frame[frame["ds"] >= rows["ds"].min()] if len(rows) else frame[:0]
    twice = recent[recent.duplicated(_KEY, keep=False)]
    numbers = [n for n in ("y", *roles.dynamic) if not (is_text(old[n]) or n in roles.categorical)]
    if len(twice):
        frame.loc[twice.index, numbers] = twice.groupby(_KEY, observed=True)[numbers].ffill()
        frame = frame.drop(twice.index[twice.duplicated(_KEY, keep="last")])
    if isinstance(ids.dtype, pd.CategoricalDtype | pd.StringDtype):
        kind: Any = "category" if ids.dtype == "category" else ids.dtype
        frame["unique_id"] = frame["unique_id"].astype(kind)
    table = _placed(history, RawTable(frame, is_part=True), Reading(), roles)
    source = history.source
    if reading.absent is None and not reading.aggregate and absent.leaves_out_zeros(table.tally()):
        source = replace(source, leaves_out_zeros=True)
    zero = reading.absent_is_zero or source != history.source
    check_fits(table, table.last_value if zero else None, reading, roles)
    table = _with_zeros(table, history.end) if zero else table
    new = replace(History.of(table, roles), source=source)
    waiting = (history.extents == 0) & (new.positions(history.names) < 0)
    return with_series(new, history.labels[waiting], history.anchors[waiting])


def _stored_rows(history: History, rows: pd.DataFrame) -> pd.DataFrame:
    """A series that has no steps gets an empty one at its first new row, to hold its labels."""
    stored = history.to_frame()
    if history.extents.all():
        return stored
    firsts = rows["ds"].groupby(_text(rows["unique_id"])).min()
    series = history.positions(firsts.index)
    bare = (series >= 0) & (history.extents[series] == 0)
    labels = history.labels.iloc[series[bare]].assign(ds=firsts.array[bare])
    return pd.concat(_alike(stored, labels), ignore_index=True) if bare.any() else stored


def _with_zeros(table: Table, end: int) -> Table:
    """With the zeros that can be believed. From the tick ``end`` on, an empty row was a plan."""
    last = table.last_value
    full = absent_as_zero(table, last, (*table.varying(), logs.FILE))
    frame, marks = full.frame, full.frame[logs.FILE]
    added, given = marks.isna().to_numpy(), marks.isin([True]).to_numpy(copy=True)
    planned = frame["y"].isna().to_numpy() & (full.ticks >= end) & (full.ticks <= last)
    planned &= ~given
    given &= ~np.isnan(y := frame["y"].to_numpy())
    zeros = absent.believed_zeros(y, full.ticks, full.sizes, added | planned, given, full.grid)
    kept = zeros | ~added
    firsts = ragged.starts(ragged.sums(kept, full.sizes).astype(int))
    frame = frame.assign(y=np.where(zeros, 0, y))[kept].reset_index(drop=True)
    return replace(full, frame=frame, firsts=firsts, ticks=full.ticks[kept])


def _alike(old: pd.DataFrame, new: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """With each column in one type, so that 7 and "7" are one label."""
    old, new = old.reset_index(drop=True), new.reset_index(drop=True)
    if all(isinstance(each.dtypes.get("ds"), pd.DatetimeTZDtype) for each in (old, new)):
        new["ds"] = new["ds"].dt.tz_convert(old["ds"].dt.tz)
    for name in old.columns.intersection(new.columns).drop(["ds", "y"], errors="ignore"):
        column, numbers = old[name], pd.to_numeric(new[name], errors="coerce")
        if column.dtype == "category" and column.cat.categories.dtype.kind in "biuf":
            column = pd.Series(np.asarray(column))
        if column.dtype.kind in "biuf" and (
            new[name].dtype.kind in "biuf" or as_text(numbers) == as_text(new[name])
        ):
            old[name], new[name] = column, numbers
        else:
            old[name], new[name] = _text(column), _text(new[name])
    return old, new


def _text(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    return pd.Series([*as_text(values), None], dtype=object).take(codes).set_axis(column.index)


def _on_gap(old: History, new: History) -> list[Note]:
    """A note if no series has a value in the first steps after the old history."""
    later = new.window(new.y, old.end - new.first_ticks, max(new.end - old.end, 1))
    if not (gap := int(np.isfinite(later).any(0).argmax())):
        return []
    times = old.times(np.zeros(2, int), old.end - old.first_ticks[0] + np.array([0, gap - 1]))
    text = f"No series has a value for {span_of(times)}. Is an update missing?"
    return [warning("missing_update", text)]


def values_of(old: History, new: History) -> np.ndarray:
    """For each row of ``new``, the value that ``old`` has for its id and time; NaN if none."""
    series, step = ragged.ranges(new.extents)
    own = old.positions(new.names)[series]
    step = step + new.first_ticks[series] - old.first_ticks[own]
    inside = (own >= 0) & (step >= 0) & (step < old.extents[own])
    return np.where(inside, old.y[np.where(inside, old.offsets[own] + step, 0)], np.nan)


def on_changes(old: History, new: History) -> list[Note]:
    """Notes on what the rows of an update brought."""
    before, names = values_of(old, new), np.array(new.names)
    added = np.isnan(before) & ~np.isnan(new.y)
    corrected = ~np.isnan(before) & (before != new.y)
    series = np.flatnonzero(new.lengths)
    last = span_of(new.times_ahead(series, -1).sort_values()[-1:])
    text = f"Added {added.sum():,} values and corrected {corrected.sum():,}; the last is {last}."
    fresh = ~pd.Index(names).isin(old.names)
    idle = (ragged.sums(added, new.extents) == 0) & ~fresh & (new.end > old.end) & (new.lengths > 0)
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
    both = with_rows(past, later.to_frame(), Reading(absent="missing"))
    found = history.positions(both.names)
    held = both.lengths - np.where(found < 0, 0, history.lengths[found])
    return both, held
