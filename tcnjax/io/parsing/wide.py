"""Wide tables to long: a column for each series, or a column for each period."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.errors import InputError, listing
from tcnjax.io.files import read_cells
from tcnjax.io.parsing import roles
from tcnjax.io.parsing.extras import drop_total_series, drop_totals
from tcnjax.io.parsing.numbers import has_only_marks, numeric_share, to_numbers
from tcnjax.io.parsing.times import looks_like_dates, to_times
from tcnjax.io.raw import RawTable, is_text, plain


def to_long(raw: RawTable, reading: Reading, claimed: Sequence[str]) -> Reading:
    """Melt ``raw`` in place if it is wide, and return the reading that then applies.

    ``claimed`` are the columns that the user named as covariates.
    """
    free = [column for column in raw.frame.columns if column not in claimed]
    layout = reading.layout
    if layout == "long" or (layout is None and reading.target_col and raw.find(reading.target_col)):
        return reading
    periods = _period_columns(free)
    named = reading.time_col and raw.find(reading.time_col)
    if layout is None and not roles.named_targets(free):
        others = [column for column in free if column not in periods]
        times = [named] if named else roles.time_candidates(raw, others)
        values = [column for column in free if column not in times]
        if not times and len(periods) >= max(2, len(others)):
            layout = "periods"
        elif len(times) == 1 and _are_series(raw, values, times[0], reading):
            layout = "series"
        if layout:
            each = "period" if layout == "periods" else "series"
            raw.guess(f"The table is wide, with a column for each {each}", "layout")
    if layout == "periods":
        ids = _melt_periods(raw, periods, reading)
    elif layout == "series":
        time = raw.need(reading.time_col, "time") if reading.time_col else None
        time = time or roles.find_time(raw, free)
        ids = _melt_series(
            raw, _numeric(raw, [c for c in free if c != time]), time, reading, bool(claimed)
        )
    else:
        return reading
    form = "step" if raw.grid and raw.grid.unit == "step" else reading.time_format
    return replace(reading, id_col=ids or None, time_col="ds", target_col="y", time_format=form)


def _numeric(raw: RawTable, columns: Sequence[str]) -> list[str]:
    """``columns`` without any remarks at either end."""
    ends = {*columns[:3], *columns[-3:]}
    return [c for c in columns if c not in ends or numeric_share(raw.frame[c]) > 0.5]


def _are_series(raw: RawTable, values: Sequence[str], time: str, reading: Reading) -> bool:
    frame, numeric = raw.frame, _numeric(raw, values)
    return (
        len(numeric) > max(1, 2 * (len(values) - len(numeric)))
        and not reading.id_col
        and not any(plain(column) in ("uniqueid", "id", "itemid") for column in values)
        and not any(map(roles.is_named_id, set(values) - set(numeric)))
        and _once_each(frame[time].dropna(), reading)
        and all(numeric_share(frame[c]) > 0.5 or has_only_marks(frame[c]) for c in numeric[:50])
    )


def _once_each(times: pd.Series, reading: Reading) -> bool:
    """Whether no time repeats, but perhaps for the hour in which the clocks go back."""
    return times.is_unique or (bool(reading.timezone) and times.duplicated().mean() < 0.1)


def _period_columns(columns: Sequence[str]) -> list[str]:
    """The headers that are dates, or numbered alike (d_1, V2, 2024)."""
    names = pd.Series(columns, dtype="string")
    dated = names[looks_like_dates(names)]
    prefixes = names.str.extract(r"^([^0-9]{0,8})[0-9]{1,18}$")[0]
    numbered = names[prefixes.isin(prefixes.mode()[:1].dropna())]
    if len(dated) >= len(numbered):
        inside = names[dated.index.min() : dated.index.max() + 1] if len(dated) else dated
        return [name for name in inside if any(map(str.isdigit, name))]  # with any mistyped date
    return list(numbered[1:] if list(numbered[:1]) == ["V1"] else numbered)  # M4's ids are in V1


def _melted(raw: RawTable, columns: Sequence[str], reading: Reading) -> np.ndarray:
    """The values of ``columns``, one column after another, under one reading of their marks."""
    cells = pd.concat([raw.frame[column] for column in columns])
    if is_text(cells):
        place = np.repeat(np.array(columns, object), len(raw.frame))
        cells.index = pd.MultiIndex.from_arrays([cells.index, place])
    values = replace(raw, frame=cells.to_frame("y"))
    return to_numbers(values, "y", reading.decimal).to_numpy(float).reshape(len(columns), -1)


def _trimmed(values: np.ndarray) -> np.ndarray:
    """Which cells lie between the first and the last value of their row."""
    filled = ~np.isnan(values)
    return (filled.cumsum(1) > 0) & (filled[:, ::-1].cumsum(1)[:, ::-1] > 0)


def _melt_series(
    raw: RawTable, columns: Sequence[str], time: str, reading: Reading, planned: bool
) -> list[str]:
    if not columns:
        raise InputError(f"The table has no column of values beside {time!r}.")
    drop_totals(raw, time)
    times = to_times(raw, time, reading)
    values = _melted(raw, columns, reading)
    shared = raw.frame.drop(columns=[*columns, time])
    keep = np.ones(values.shape, bool) if planned else _trimmed(values)
    if times.is_monotonic_decreasing or not times.is_monotonic_increasing:
        keep = np.ones(values.shape, bool)
    series, row = np.nonzero(keep)
    ids = pd.Series(columns).array.take(series)
    raw.frame = shared.iloc[row].assign(unique_id=ids, ds=times.array.take(row), y=values[keep])
    return ["unique_id"]


def _melt_periods(raw: RawTable, columns: Sequence[str], reading: Reading) -> Sequence[str]:
    if not columns:
        raise InputError(f"No header is a period. They are {listing(raw.frame.columns)}.")
    if names := [column for column in raw.frame.columns if column not in columns]:
        drop_total_series(raw, names[0])
    labels = raw.frame.drop(columns=list(columns))
    ids = reading.id_col or _row_names(raw, labels)
    periods = _periods(raw, columns, reading)
    values = _melted(raw, columns, reading).T
    keep = _trimmed(values) if periods["ds"].is_monotonic_increasing else ~np.isnan(values)
    if not ids:
        labels, ids = labels.assign(unique_id=np.arange(1, len(labels) + 1)), ["unique_id"]
    row, period = np.nonzero(keep)
    compact = {name: "category" for name in labels if is_text(labels[name])}
    dated = {name: periods[name].array.take(period) for name in periods.columns}
    raw.frame = labels.astype(compact).iloc[row].assign(**dated, y=values[keep])
    return ids


def _row_names(raw: RawTable, labels: pd.DataFrame) -> list[str]:
    """The first label column that names every row, or else the fewest leading ones that do."""
    columns = list(labels.columns)
    leading = [columns[:count] for count in range(1, len(columns) + 1)]
    alone = [[column] for column in columns if roles.is_named_id(column)]
    found = next((c for c in alone + leading if not labels.duplicated(c).any()), columns[:1])
    raw.guess(f"Series are named by {listing(found) or 'their row'}", "id_col")
    return found


def _periods(raw: RawTable, columns: Sequence[str], reading: Reading) -> pd.DataFrame:
    """A row for each period column: its time as ``ds``, and whatever else a calendar says."""
    names: pd.Series = pd.Series(columns, dtype="string")
    if reading.calendar is not None:
        calendar = read_cells(reading.calendar, Reading(encoding=reading.encoding))
        frame = calendar.frame
        key = next((c for c in frame if names.isin(frame[c].astype(str)).all()), None)
        if key is None or not frame[key].is_unique:
            raise InputError(f"No column of the calendar lists each of {listing(columns, 3)} once.")
        time = roles.find_time(calendar, [column for column in frame.columns if column != key])
        frame = frame.assign(**{time: to_times(calendar, time, reading)}).astype({key: str})
        return frame.set_index(key).loc[list(columns)].rename(columns={time: "ds"})
    if not looks_like_dates(names).any() and not reading.time_format:
        names = names.str.extract(r"([0-9]+)$")[0]
        names = names.astype(int) - 1 if columns[0] == "V2" else names
    years = all(len(c) == 4 and c.isdigit() and 1800 < int(c) < 2200 for c in columns)
    name = "year" if years else "header"
    header = replace(raw, frame=names.to_frame(name).set_axis(list(columns)), place="column")
    times = to_times(header, name, reading)
    raw.dayfirst, raw.grid = header.dayfirst, header.grid
    return times.to_frame("ds")
