"""A log of single events, such as sales, summed or averaged to a row for each series and period."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Int

from tcnjax.config import KEYS
from tcnjax.errors import InputError
from tcnjax.io.raw import RawTable
from tcnjax.times.grid import DAY, MONTHS, Grid, Rows, first_day, months_of

_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")


def aggregate(raw: RawTable, series: Rows, how: str, freq: object, labels: Collection[str]) -> Rows:
    """Aggregate the sorted rows of ``raw`` in place, and return each new row's series.

    A period is stamped as pandas stamps it. Of the other columns, numbers are averaged, while text
    and the ``labels`` keep their last value. A period that the table covers only in part, at either
    end, is left out.
    """
    frame, grid = raw.frame, Grid.parse(freq).fitted_to(raw.frame["ds"])
    codes, instants = pd.factorize(grid.instants(frame["ds"]), sort=True)
    begins, _, stamps = _periods(grid, freq, instants)
    y, period = frame["y"].to_numpy(), begins[codes]
    changes = (period[1:] != period[:-1]) | (series[1:] != series[:-1])
    heads = np.flatnonzero(np.append(True, changes))
    lasts = np.append(heads[1:], len(y)) - 1
    new = frame.iloc[lasts].copy()
    new["y"] = _reduced(y, heads, how)
    for name in frame.columns.drop([*KEYS, *labels], errors="ignore"):
        if frame[name].dtype.kind in "biuf":
            new[name] = _reduced(frame[name].to_numpy(float, na_value=np.nan), heads, "mean")
    new["ds"] = _as_times(grid, stamps[codes[lasts]]).array
    valued = np.bincount(codes, ~np.isnan(y), len(instants)) > 0
    covered = instants[valued]
    if raw.other_times is not None and len(raw.other_times):
        covered = np.union1d(covered, grid.instants(raw.other_times))
    partial = _part_periods(covered, *_periods(grid, freq, covered)[:2]) if len(covered) else []
    if raw.whole_periods and partial:
        ticks = grid.ticks(_periods(grid, freq, np.array(partial))[2])
        partial = [
            p for p, tick in zip(partial, ticks, strict=True) if tick not in raw.whole_periods
        ]
    kept = ~np.isin(period[lasts], partial)
    raw.inform("aggregated", f"Took the {how} of {len(frame):,} rows in each period of {grid}")
    if partial:
        which = " and ".join(new["ds"][~kept].drop_duplicates().sort_values().astype(str))
        count = np.isin(period, partial).sum()
        raw.warn(
            "part_periods",
            f"Left out {count:,} rows in the part periods at the table's ends: {which}.",
        )
    if not kept.any():
        raise InputError(f"The table covers no whole period of {grid}. Pass a shorter freq.")
    raw.frame, raw.grid = new[kept], grid
    return series[lasts][kept]


def period_stamps(times: pd.Series, freq: object) -> tuple[Rows, pd.Index]:
    """The number of the period that each time falls in, and the periods' stamps."""
    grid = Grid.parse(freq).fitted_to(times)
    codes, instants = pd.factorize(grid.instants(times), sort=True)
    stamps, numbers = np.unique(_periods(grid, freq, instants)[2], return_inverse=True)
    return numbers[codes], _as_times(grid, stamps)


def _as_times(grid: Grid, stamps: Rows) -> pd.Index:
    return grid.times(grid.ticks(stamps), grid.anchors(stamps, np.arange(len(stamps))))


def _reduced(values: np.ndarray, heads: Int[np.ndarray, " groups"], how: str) -> np.ndarray:
    known = ~np.isnan(values)
    count = np.add.reduceat(known, heads, dtype=np.int64)
    if how == "last":
        result = values[np.maximum.reduceat(np.arange(len(values)) * known, heads)]
    else:
        total = np.add.reduceat(np.where(known, values, 0), heads)
        result = {"sum": total, "mean": total / np.maximum(count, 1), "count": count}[how]
    return np.where(count > 0, result, np.nan)


def _periods(grid: Grid, freq: object, instants: Rows) -> tuple[Rows, Rows, Rows]:
    """When the period of each instant begins and ends, and its stamp."""
    if grid.unit == "half":
        raise InputError(f"Cannot aggregate to {freq}. Use hours, days, weeks, months or years.")
    alias = str(getattr(freq, "freqstr", freq))
    letters, _, anchor = re.sub(r"^[\d. ]*", "", alias.upper()).partition("-")
    if grid.unit == "month":
        at_start = letters.endswith("S")
        named = MONTHS.index(anchor) + (not at_start) if anchor in MONTHS else 0
        months = months_of(instants)
        months -= (months - named) % grid.count
        begins, ends = first_day(months) * DAY, first_day(months + grid.count) * DAY
        return begins, ends, begins if at_start else ends - DAY
    if grid.unit == "business":  # a weekend counts toward its Friday
        ticks, plain = grid.ticks(instants), Grid("business", grid.count)
        begins, ends = (plain.times(t, 0 * t).to_numpy().view(np.int64) for t in (ticks, ticks + 1))
        return begins, ends, begins
    length, origin = grid.count * (DAY if grid.unit == "day" else 1), 0
    if letters == "W":  # 1970 began on a Thursday
        origin = (_WEEKDAYS.index(anchor if anchor in _WEEKDAYS else "SUN") - 2) * DAY
    elif grid.unit == "clock" and grid.zone:  # count from local midnight
        first = pd.Timestamp(int(instants[0]), unit="us", tz="UTC")
        offset = first.tz_convert(grid.zone).utcoffset()
        origin = -int(offset.total_seconds() * 1e6) if offset else 0
    begins = instants - (instants - origin) % length
    return begins, begins + length, begins + (length - DAY) * (letters == "W")


def _part_periods(instants: Rows, begins: Rows, ends: Rows) -> list[int]:
    """Of the first and the last period, those whose rows stop short of the edge by more than in
    the other periods. So a week that ends on Friday is whole where no weekend has rows."""
    if len(instants) < 2:
        return []
    heads = np.flatnonzero(np.append(True, begins[1:] != begins[:-1]))
    lasts, apart = np.append(heads[1:], len(instants)) - 1, np.diff(instants)
    chance = 4 * float(np.median(np.abs(apart - np.median(apart)))) / 0.48  # four random waits
    partial = []
    for edge, gaps in ((0, instants[heads] - begins[heads]), (-1, ends[lasts] - instants[lasts])):
        others, usual = np.delete(gaps, edge), float(np.median(apart))
        if len(others):
            middle, high = np.quantile(others, [0.5, 0.9])
            usual = min(others.max(), 2 * high - middle)
        if gaps[edge] > usual + chance:
            partial.append(int(begins[edge]))
    return partial
