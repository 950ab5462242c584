"""The user's own events: a table of dates and names, or a mapping of name to dates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.config import Preparation, Reading
from tcnjax.data import ragged
from tcnjax.data.calendar.holidays import holidays_of
from tcnjax.errors import InputError
from tcnjax.io.files import read_cells
from tcnjax.io.parsing import roles
from tcnjax.io.parsing.times import to_times
from tcnjax.io.raw import RawTable, as_text, is_text
from tcnjax.times.grid import DAY, Grid, Rows

_MOST_NAMES = 100
_LONGEST = 3660
_WINDOWS = ("lower_window", "upper_window")  # as Prophet names them
_ENDS = ("end", "end_date", "until", "to")


def with_events_read(preparation: Preparation, reading: Reading) -> Preparation:
    """Check the country, and read the events now, so that a saved model needs no other file."""
    if preparation.country:
        holidays_of(preparation.country, preparation.region, [])
    days = read_events(preparation.events, reading)
    events = {name: [str(np.datetime64(d, "D")) for d in each] for name, each in days.items()}
    return replace(preparation, events=events or None)


def read_events(source: Any, reading: Reading = Reading()) -> dict[str, list[int]]:
    """The days of each event, since 1970."""
    if source is None or (isinstance(source, dict) and not source):
        return {}
    if isinstance(source, dict):
        rows = [(name, day) for name, days in source.items() for day in np.atleast_1d(days)]
        source = pd.DataFrame(rows, columns=["name", "ds"])
    reading = Reading(encoding=reading.encoding, dayfirst=reading.dayfirst)
    raw = replace(read_cells(source, reading), is_series=False)
    end = next(filter(None, map(raw.find, _ENDS)), None) if raw.frame.shape[1] > 1 else None
    windows = [raw.find(name) for name in _WINDOWS]
    free = [name for name in raw.frame.columns if name not in (end, *windows)]
    time = roles.find_time(raw, free)
    first = _days(raw, time, reading)
    last = first
    if end:  # an event without an end has one day
        raw.frame[end] = raw.frame[end].astype(object).fillna(raw.frame[time])
        last = _days(raw, end, reading)
    first, last = first + _window(raw, windows[0]), last + _window(raw, windows[1])
    if (wrong := (last < first) | (last - first > _LONGEST)).any():
        raise InputError(
            f"The event in {raw.where(int(wrong.argmax()))} ends before it begins, or lasts over "
            "ten years. lower_window is 0 or less, and upper_window 0 or more."
        )
    labels = [name for name in free if name != time and is_text(raw.frame[name])]
    names = np.array(as_text(raw.frame[labels[0]]) if labels else ["event"] * len(first))
    event, day = ragged.ranges(last - first + 1)
    days = pd.Series(first[event] + day).groupby(names[event])
    if days.ngroups > _MOST_NAMES:
        raise InputError(
            f"The events have {days.ngroups} names; the limit is {_MOST_NAMES}. "
            "Give an event that recurs the same name each time."
        )
    return {str(name): sorted(set(group.tolist())) for name, group in days}


def _days(raw: RawTable, name: str, reading: Reading) -> Rows:
    times = to_times(raw, name, reading)
    if times.dtype.kind != "M" or times.hasnans:
        raise InputError(f"The events' column {name!r} must hold a date in every row.")
    return Grid("day").instants(times) // DAY


def _window(raw: RawTable, name: str | None) -> Rows | int:
    if name is None:
        return 0
    days = pd.to_numeric(raw.frame[name], errors="coerce").mask(raw.frame[name].isna(), 0)
    if (days % 1 != 0).any():
        raise InputError(f"The events' column {name!r} must hold whole numbers of days.")
    return days.to_numpy(np.int64)
