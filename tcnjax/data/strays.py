"""Refusing a time that lies far from all the others, as one with a mistyped year does."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from tcnjax.config import KEYS
from tcnjax.errors import InputError
from tcnjax.io.raw import RawTable
from tcnjax.times.grid import DAY, Grid, Rows

_FAR_DAYS = 330
_FAR_STEPS = 8  # and at least so many
_FAR_NUMBERS = 1000  # of a grid of step numbers
_FEW = 3  # times
_MANY = 20  # times


def describe_row(raw: RawTable, row: int) -> str:
    """Name a standardised row for a message."""
    name, time = (raw.frame[column].iloc[row] for column in KEYS[:2])
    stamp = str(time).removesuffix(" 00:00:00")
    return f"The time {stamp} of series {str(name)!r} ({raw.where(row)})"


def refuse_rows(raw: RawTable, far: Bool[np.ndarray, " rows"]) -> None:
    """Name the first of the rows that are ``far`` from the others, if there is one."""
    if far.any():
        raise InputError(
            f"{describe_row(raw, int(far.argmax()))} is very far from the other times. Correct it, "
            "or remove the row."
        )


def _far(grid: Grid) -> float:
    return _FAR_NUMBERS if grid.unit == "step" else max(_FAR_DAYS / grid.days, _FAR_STEPS)


def first_stray(grid: Grid, ticks: Rows, valued: Rows) -> float:
    """Of the ticks of a table's rows, up to the last that is ``valued``, the first of a last few
    that follow a gap like no other; infinity if there is none. They would decide which dates are
    forecast."""
    ticks = ticks[ticks <= valued.max()] if len(valued) else valued
    if not len(ticks) or np.ptp(ticks) < _far(grid):
        return np.inf
    times = np.sort(pd.unique(ticks))
    if len(times) < _MANY:
        return np.inf
    gaps = np.diff(times)
    far = gaps[-_FEW:] >= max(_far(grid), 10 * gaps[:-_FEW].max())
    return times[-_FEW:][far.argmax()] if far.any() else np.inf


def beyond(grid: Grid, ticks: Rows, first: int, last: int) -> Bool[np.ndarray, " rows"]:
    """The rows of an update that lie far outside the stored ticks from ``first`` to ``last``: a few
    times, or any number behind a gap that is longer than the whole history."""
    strays = np.zeros(len(ticks), bool)
    for outside in (ticks - last, first - ticks):
        times = np.append(0, np.unique(outside[outside > 0]))
        gaps, behind = np.diff(times), np.arange(len(times) - 1, 0, -1)
        if (far := (gaps >= _far(grid)) & ((behind <= _FEW) | (gaps > last - first))).any():
            strays |= outside > times[far.argmax()]
    return strays


def check_series(
    raw: RawTable, grid: Grid, instants: Rows, firsts: Int[np.ndarray, " series"]
) -> None:
    """Refuse a gap that is vast, and longer than the rest of its series."""
    gaps = np.diff(instants, prepend=instants[0])
    gaps[firsts] = 0
    row = int(np.argmax(gaps))
    first, end = np.append(firsts, len(instants))[np.searchsorted(firsts, row, "right") - 1 :][:2]
    vast = 50 * 365 * DAY if grid.unit != "step" else np.inf
    if grid.unit in ("step", "clock"):
        vast = min(vast, 1e6 * grid.count)
    if gaps[row] >= vast and gaps[row] > (instants[end - 1] - instants[first]) / 2:
        refuse_rows(raw, np.arange(len(gaps)) == (row - 1 if row - first < end - row else row))


def check_table(raw: RawTable, grid: Grid, ticks: Rows) -> None:
    """Refuse the rows from ``first_stray`` on. A part does not show which those are."""
    if not raw.is_part:
        valued = raw.frame["y"].notna().to_numpy()
        refuse_rows(raw, valued & (ticks >= first_stray(grid, ticks, ticks[valued])))
