"""Placing wall-clock times in a time zone, across the changes of the clock."""

import numpy as np
import pandas as pd

from tcnjax.errors import InputError
from tcnjax.io.raw import RawTable


def settled(times: pd.Series, zone: str | None) -> pd.Series:
    """``times`` in ``zone``, and empty where the clock showed them twice or never."""
    if zone is None:
        return times
    if times.dtype.kind != "M":
        raise InputError("timezone needs dates, but the times are step numbers.")
    try:
        if times.dt.tz:
            return times.dt.tz_convert(zone)
        if (times.dt.normalize() == times).all():  # dates alone; some clocks change at midnight
            return times.dt.tz_localize(zone, np.ones(len(times), bool), "shift_forward")
        return times.dt.tz_localize(zone, "NaT", "NaT")
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"Cannot place the times in the timezone {zone!r}: {error}") from error


def in_zone(
    raw: RawTable, times: pd.Series, zone: str | None, series: pd.Series | None = None
) -> pd.Series:
    """``times`` in ``zone``; empty only where the clock skipped them.

    The hour that repeats in autumn is read by the order of each series' rows: first summer time,
    then winter time. A time that comes once is summer time.
    """
    placed = settled(times, zone)
    if not placed.hasnans:
        return placed
    codes = np.zeros(len(times), int) if series is None else pd.factorize(series)[0]
    rows = pd.DataFrame({"series": codes, "time": times.to_numpy()})
    open_ = placed.isna().to_numpy()
    steps = rows[~open_].groupby("series")["time"].diff().dropna()
    backward = (steps < pd.Timedelta(0)).mean()
    again = rows[open_].duplicated(keep="last" if backward > 0.5 else "first").to_numpy()
    if again.any() and 0.05 < backward < 0.95:
        row = int(np.flatnonzero(open_)[np.argmax(again)])
        raise InputError(
            f"The clock showed {times.iloc[row]} ({raw.where(row)}) twice, and the rows are not in "
            "order of time, so they cannot be told apart. Add offsets from UTC to the times."
        )
    summer = np.ones(len(times), bool)
    summer[open_] = ~again
    return times.dt.tz_localize(zone, summer, "NaT")


def refuse_skipped(raw: RawTable, local: pd.Series, skipped: np.ndarray, zone: str | None) -> None:
    """Raise an ``InputError`` for the first of the ``skipped`` times, if there is one."""
    if skipped.any():
        row = int(np.argmax(skipped))
        raise InputError(
            f"The time {local.iloc[row]} ({raw.where(row)}) never was in {zone}: the clock skipped "
            "it. Remove the row, or leave out timezone if the times are not on the local clock."
        )
