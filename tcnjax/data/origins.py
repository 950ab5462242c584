"""The time from which each series is forecast: its own end, the user's ``start``, or the plan's."""

import re
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.config import Reading, limits
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, listing
from tcnjax.io.parsing.times import to_times
from tcnjax.io.raw import RawTable
from tcnjax.notes import Note, Severity, about
from tcnjax.times.grid import DAY, Grid

NONE_LEFT = "No series has a value before start. Choose a later one."
_PERIODS = {  # as they are written, and how long they last
    r"\d{4}\W?[ck]?wk? ?\d\d?": pd.DateOffset(weeks=1),
    r"\d{4}\W?q[1-4]|q[1-4]\W?\d{4}": pd.DateOffset(months=3),
    r"\d{4}(\W|\W?m)(0?[1-9]|1[0-2])|(\d\d?|[^\W\d]+)\W+\d{4}": pd.DateOffset(months=1),
}
_LONGEST_GAP = 2048  # steps; however long its context, a model dwells on the latest ones


def steps_to(
    history: History, time: Any, reading: Reading, name: str = "start", *, after: bool = False
) -> Sizes:
    """For each series, the number of its first step at or after ``time``, or only ``after`` it."""
    raw = RawTable(pd.DataFrame({name: pd.Series([time], dtype=object)}))
    try:
        times = times_in(raw, name, history, Reading(dayfirst=reading.dayfirst))
        every = np.arange(len(history))
        if after:
            return _steps_after(history, every, times, _length_of(time, history.grid))
        return steps_at(history, every, times)
    except InputError as error:
        example = span_of(history.times(np.zeros(1, int), history.lengths[:1]))
        raise InputError(
            f"{name} must be a time such as {example}, not {time!r}. {error}"
        ) from error


def spans_in(
    raw: RawTable, history: History, series: Sizes, rows: Sizes, reading: Reading
) -> tuple[Sizes, Sizes]:
    """For pairs of a series and a row: the first lead from the row's ``start`` on, and the first
    after its ``end``. An empty cell is no limit."""
    columns = [raw.frame.get(name, pd.Series(None, raw.frame.index)) for name in ("start", "end")]
    cells = pd.concat([column.astype(object) for column in columns])
    given, count = cells.notna().to_numpy(), len(raw.frame)
    starts, stops = np.full(len(series), -limits.HORIZON), np.full(len(series), limits.HORIZON)
    if not given.any():
        return starts, stops
    if doubtful := [cell for cell in cells.unique() if _may_be_week(cell, history.grid)]:
        raise InputError(
            f"{doubtful[0]!r} could be a month or a week. Write dates, or as 2025-W11."
        )
    forms, parts = pd.Series(map(_period_of, cells)), []
    for _, own in forms[given].groupby(forms):  # weeks and months may stand beside dates
        alike = replace(raw, frame=cells.iloc[own.index].infer_objects().to_frame("start or end"))
        parts.append(times_in(alike, "start or end", history, reading).set_axis(own.index))
    times = pd.concat(parts)
    own = given[rows]
    starts[own] = steps_at(history, series[own], times[rows[own]]) - history.lengths[series[own]]
    # A worksheet gives a date as midnight.
    are_days = times.dtype.kind == "M" and (times == times.dt.normalize()).all()
    ends = (cell.date() if are_days and isinstance(cell, datetime) else cell for cell in columns[1])
    codes, lengths = pd.factorize(pd.Series([_length_of(cell, history.grid) for cell in ends]))
    for code, length in enumerate(lengths):
        own = given[rows + count] & (codes[rows] == code)
        found = _steps_after(history, series[own], times[rows[own] + count], length)
        stops[own] = found - history.lengths[series[own]]
    if (wrong := (stops < starts) & given[rows] & given[rows + count]).any():
        raise InputError(f"The end is before the start in {raw.where(int(rows[wrong][0]))}.")
    return starts, stops


def _period_of(time: Any) -> str:
    """The one of ``_PERIODS`` that it is written as; empty if none."""
    text = str(time).strip().lower() * isinstance(time, str | pd.Period)
    return next((pattern for pattern in _PERIODS if re.fullmatch(pattern, text)), "")


def _length_of(time: Any, grid: Grid) -> pd.DateOffset:
    """How long a time lasts: a date until midnight, and 2025-W47 for that week."""
    if (period := _period_of(time)) and not _may_be_week(time, grid):
        return _PERIODS[period]
    is_date = ":" not in time if isinstance(time, str) else type(time) is date
    is_day = is_date or grid.unit != "clock"
    return pd.DateOffset(days=1) if is_day else pd.DateOffset(microseconds=1)


def _may_be_week(time: Any, grid: Grid) -> bool:
    """In weekly data, 2025-11 is read as the eleventh week."""
    is_code = isinstance(time, str) and re.fullmatch(r"\d{4}\W(0?[1-9]|1[0-2])", time.strip())
    return bool(is_code) and (grid.unit, grid.count) == ("day", 7)


def _steps_after(history: History, series: Sizes, times: pd.Series, length: pd.DateOffset) -> Sizes:
    if times.dtype.kind == "M":
        return steps_at(history, series, times + length)
    steps = steps_at(history, series, times)
    return steps + (history.times(series, steps).to_numpy() == times.to_numpy())


def times_in(raw: RawTable, name: str, history: History, reading: Reading) -> pd.Series:
    """A column of times. Those without a zone are in that of ``history``."""
    raw.grid = history.grid
    dayfirst = history.source.dayfirst if reading.dayfirst is None else reading.dayfirst
    times = to_times(raw, name, replace(reading, dayfirst=dayfirst))
    if times.dtype.kind == "M" and history.grid.zone and times.dt.tz is None:
        zone = history.times(np.zeros(1, int), np.zeros(1, int)).tz  # type: ignore[attr-defined]
        times = times.dt.tz_localize(zone, np.ones(len(times), bool), "shift_forward")
    return times


def steps_at(history: History, series: Sizes, times: pd.Series) -> Sizes:
    """For each of ``series``, the number of its first step at or after its time, or the one."""
    grid = history.grid
    instants = np.broadcast_to(grid.instants(times), len(series))
    if grid.unit not in ("clock", "step"):
        instants = instants - instants % DAY
    ticks = grid.ticks(instants)
    ticks += grid.instants_at(ticks, history.anchors[series]) < instants
    return ticks - history.first_ticks[series]


def starting_at(history: History, origins: Sizes) -> tuple[History, list[Note]]:
    """The history in which each series' forecast begins at its step ``origins``, and notes.

    A series that ends sooner gets empty steps, and one that goes on loses its later values. One
    that had not begun is left out.
    """
    names, new = np.array(history.names), history.lengths == 0
    gaps = np.where(new, 0, origins - history.lengths)
    if gaps.max() > max(limits.HORIZON, 10 * history.lengths.max()):
        raise InputError(
            f"The forecast would begin {gaps.max():,} steps after the last value of "
            f"{listing(names[gaps == gaps.max()], 3)}. Check start, or the times of the plan."
        )
    kept = new | (origins > 0)
    if not kept.any():
        raise InputError(NONE_LEFT)
    notes = about(
        names[gaps > 0],
        "carried",
        f"Carried $count series over up to {gaps.max():,} steps without a value to the start of "
        "the forecast: $ids.",
    )
    notes += about(
        names[kept & (gaps < 0)],
        "values_after_start",
        "$count series have values from the start on, which the forecast does not look at. If the "
        "model was trained on them, it is no fair test; use backtest for that.",
    )
    notes += on_later_series(names[~kept])
    if not gaps.any() and not origins[new].any():
        return history, notes
    series = np.flatnonzero(kept)
    moved = history.select(series, np.maximum(history.extents, origins)[series])
    # A new series keeps the rows that it has; those before its start are empty history.
    first = np.where(new & (origins < 0), origins, 0)[series]
    lengths = np.maximum(origins, 0)[series]
    return replace(moved.until(lengths), first_ticks=moved.first_ticks + first), notes


def today_of(history: History, end: int | None = None) -> int:
    """The tick after the table's last value (its ``end``), unless every forecast begins later."""
    valued = history.valued_lengths()
    if end is None:
        end = (history.first_ticks + valued)[valued > 0].max(initial=np.iinfo(np.int32).min)
    return int(max(end, (history.first_ticks + history.lengths).min()))


def on_later_series(names: np.ndarray) -> list[Note]:
    """A note on those that have no value before the forecast begins, if there are any."""
    return about(names, "later_series", "Left out $count series that begin later: $ids.")


def common_cut(history: History, back: int, ahead: int = 0) -> History:
    """``history.before``, counted from the latest end of any series.

    A series that ends sooner is carried there, if there are steps ``ahead`` to forecast.
    """
    backs = back - (history.end - history.first_ticks - history.lengths)
    cut = history.before(backs if ahead else np.maximum(backs, 0), ahead)
    if not history.covariates.future:  # without a plan, nobody knew which series would go on
        cut.present[ragged.ranges(cut.extents)[1] >= np.repeat(cut.lengths, cut.extents)] = False
    return cut


def values_after(history: History, cut: History, steps: int) -> Float[np.ndarray, "series steps"]:
    """What followed each series of ``cut``, an earlier ``history``. NaN where it is not scored."""
    found = history.positions(cut.names)
    begins = np.zeros(len(history), int)
    begins[found] = cut.lengths
    return history.window(np.where(history.scored, history.y, np.nan), begins, steps)[found]


def refuse_other_times(history: History) -> None:
    """Refuse series that cannot be added up, such as weeks that begin on different days."""
    times = history.grid.instants_at(np.full(len(history), history.end), history.anchors)
    if (odd := times != pd.Series(times).mode()[0]).any():
        raise InputError(
            f"The times of {listing(history.ids(odd), 3)} fall between those of the "
            "other series, so a hierarchy cannot add them up. Give all series the same times."
        )


def differing_ends(history: History, severity: Severity) -> list[Note]:
    """A note on where the series end, if that is not the same step for all."""
    series = np.flatnonzero(history.lengths)
    ends = (history.first_ticks + history.lengths)[series]
    if not len(ends) or ends.min() == ends.max():
        return []
    early = history.ids(series[ends < ends.max()])
    span = span_of(history.times_ahead(series, -1))
    rule = "Each is forecast from its own end"
    if history.covariates.hierarchy is not None:
        rule = "In a hierarchy, all are forecast from the latest"
    text = (
        f"The series end at different times, {span}; $count end early: $ids. {rule}, unless start "
        "(--start) or a plan sets the dates."
    )
    return about(early, "differing_ends", text, severity)


def span_of(times: pd.Index | pd.Series) -> str:
    """The earliest and the latest of ``times``, for a message."""
    ends = (str(time).removesuffix(" 00:00:00") for time in (times.min(), times.max()))
    return " to ".join(dict.fromkeys(ends))


def without_long_gaps(history: History, context: int, seasons: tuple[int, ...]) -> History:
    """For a model that sees ``context`` steps: a series that has had no value for most of them is
    moved later by whole seasons, so that the model still sees how it ended."""
    valued = history.valued_lengths()
    gaps, longest = (history.lengths - valued) * (valued > 0), min(context // 2, _LONGEST_GAP)
    season = max((season for season in seasons if season <= longest), default=1)
    shift = np.maximum(-((longest - gaps) // season), 0) * season
    shift = np.minimum(shift, gaps)
    if not shift.any():
        return history
    owner, step = ragged.ranges(history.extents - shift)
    rows = history.offsets[owner] + step + shift[owner] * (step >= valued[owner])
    return history.with_rows(rows, history.extents - shift, shift)
