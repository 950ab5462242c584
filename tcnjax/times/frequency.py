"""Finding the time step that a column of times shows."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from tcnjax.errors import InputError
from tcnjax.times.grid import DAY, SECOND, Grid, Rows

_ROUND_STEPS = SECOND * np.array(
    [1, 2, 5, 10, 15, 20, 30, *(60 * n for n in (1, 2, 3, 5, 10, 15, 20, 30))]
    + [3600 * n for n in (1, 2, 3, 4, 6, 8, 12, 24)]
)
_STRAY = 0.015  # of all days with a row: about two weekends in a year
_MOST_JITTER = 300 * SECOND  # and a tenth of the step


def infer_grid(times: pd.Series, firsts: Int[np.ndarray, " series"]) -> Grid:
    """The step of ``times``, which are sorted within series that start at rows ``firsts``."""
    if not pd.api.types.is_datetime64_any_dtype(times):
        gaps = _gaps(times.to_numpy(np.int64), firsts)
        return Grid("step", int(np.gcd.reduce(gaps.index)) if len(gaps) else 1)
    local = Grid("day").fitted_to(times).instants(times)
    gaps = _gaps(local, firsts)
    if gaps.empty:
        gaps = _gaps(np.unique(local), firsts[:1])
    if gaps.empty:
        raise InputError("One date does not show a frequency. Pass freq (--freq), such as D.")
    if gaps[gaps.index % DAY == 0].sum() < 0.8 * gaps.sum():
        utc = Grid("clock").fitted_to(times).instants(times)
        within = _gaps(utc, firsts)
        return Grid("clock", _step(within if len(within) else gaps)).fitted_to(times)
    if 13 * DAY <= gaps.index[int(gaps.argmax())] <= 35 * DAY and (
        grid := _uneven(np.unique(local // DAY))
    ):
        return grid.fitted_to(times)
    if gaps[gaps.index >= 26 * DAY].sum() > 0.7 * gaps.sum():
        months = gaps.groupby(np.rint(gaps.index / (30.44 * DAY)).astype(int)).sum()
        grid = Grid("month", _step(months[months.index > 0]))
        anchors = np.repeat(grid.anchors(local, firsts), np.diff(firsts, append=len(local)))
        even = len(gaps) == 1 or not (gaps.index % (7 * DAY)).any()
        if not even or grid.holds(local, anchors).all():
            return grid.fitted_to(times)
    step = _step(gaps[gaps.index % DAY == 0]) // DAY
    days = pd.unique(local // DAY)
    return Grid("business" if step == 1 and _are_business(days) else "day", step).fitted_to(times)


def _on_weekend(days: Rows) -> Bool[np.ndarray, " rows"]:
    return (days + 3) % 7 >= 5  # 1970 began on a Thursday


def _are_business(days: Rows) -> bool:
    """Whether distinct days are weekdays, but for a stray few."""
    weekends = _on_weekend(days).sum()
    return bool(np.ptp(days) > 5 and weekends <= max(_STRAY * len(days), len(days) > 20))


def stray_weekends(times: pd.Series) -> Bool[np.ndarray, " rows"]:
    """The rows on a weekend, if they are few among business days."""
    days = Grid("day").fitted_to(times).instants(times) // DAY
    return _on_weekend(days) & _are_business(pd.unique(days))


def _uneven(days: Rows) -> Grid | None:
    """Two days in each month, or periods of four, four and five weeks in any order."""
    dates, weeks = pd.DatetimeIndex(days.view("datetime64[D]")), np.diff(days) / 7
    day = np.where(dates.is_month_end, 31, dates.day)
    if len(days) >= 4 and (weeks % 1).any():
        for pattern in (np.unique(day), np.unique(dates.day)):
            if len(pattern) == 2 and 13 <= pattern[1] - pattern[0] <= 17:
                return Grid("half", pattern=tuple(pattern))
    if len(days) >= 5 and np.isin(weeks, (4, 5, 6)).all():
        usual = np.array([weeks[phase::3].min() for phase in range(3)])
        added = weeks - np.resize(usual, len(weeks))  # a 53rd week, every five or six years
        if usual.sum() == 13 and added.sum() <= 1 + len(weeks) // 60:
            return Grid("retail", pattern=tuple(days))
    return None


def is_regular(times: pd.Series) -> bool:
    """Whether the distinct ``times`` fill a grid without a gap."""
    times, first = times.drop_duplicates().sort_values(), np.zeros(1, int)
    if len(times) == 1:
        return True
    grid = infer_grid(times, first)
    instants = grid.instants(times)
    on_grid = grid.holds(instants, grid.anchors(instants, first).repeat(len(times))).all()
    return bool(on_grid and (np.diff(grid.ticks(instants)) == 1).all())


def jitter(instants: Rows, firsts: Int[np.ndarray, " series"], step: int | None) -> Rows | None:
    """How far each stamp is off a round grid, if some are a little off and none is far off.

    ``step`` is the grid's, in microseconds, if it is known.
    """
    sample = np.diff(instants[: min(np.append(firsts, len(instants))[1:][:50].max(), 5000)])
    if not len(sample := sample[sample > 0]):
        return None
    if step is None:
        usual = min(np.median(sample), DAY)
        step = int(_ROUND_STEPS[np.argmin(np.abs(np.log(_ROUND_STEPS / usual)))])
    allowed = min(step // 10, _MOST_JITTER)
    if np.abs((sample + step // 2) % step - step // 2).max() > 2 * allowed:
        return None
    phases = instants % step
    differs = np.diff(phases) != 0
    differs[firsts[1:] - 1] = False
    if not differs.any():
        return None
    middle = np.angle(np.exp(2j * np.pi * phases[:5000] / step).mean()) * step / (2 * np.pi)
    for grain in (step, step // 4, 60 * SECOND, SECOND):  # the roundest offset that fits
        off = (phases - round(middle / grain) * grain + step // 2) % step - step // 2
        if np.abs(off).max() <= allowed:
            return off
    return None


def _gaps(instants: Rows, firsts: Int[np.ndarray, " series"]) -> pd.Series:
    """How often each distance between neighbours within a series occurs."""
    gaps = np.diff(instants)
    gaps[firsts[1:] - 1] = 0
    counts = pd.Series(gaps).value_counts().sort_index()
    return counts[counts.index > 0]


def _step(gaps: pd.Series) -> int:
    """The common divisor of the gaps; or the usual gap, if only a few stray rows break it."""
    divisor, usual = int(np.gcd.reduce(gaps.index)), int(gaps.index[int(gaps.argmax())])
    share = gaps / gaps.sum()
    strays = share[share.index % usual != 0].sum()
    if share.get(divisor, 0) >= 0.1 or (strays > 0.2 and divisor in share.index):
        return divisor
    return usual


def stamps_end(header: str) -> bool | None:
    """Whether a header says that its periods are stamped at their end, or at their start."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header).casefold()
    if re.search(r"\b(week|wk|period|hour)?(start|begin|commenc)|w/c", words):
        return False
    return True if re.search(r"\b(week|wk|period|hour)?end(s|ed|ing|date)?\b|w/e", words) else None
