"""The evidence of the table: times at which nearly all its series were 0, low, or at a peak."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from tcnjax.cleaning.dips import CYCLES, are_dips
from tcnjax.data import ragged
from tcnjax.data.activity import Activity
from tcnjax.times.grid import Rows

_SHUT = 0.25  # of the series that usually sell
_CHANCE = 1e-3  # that all series are 0 by luck
_RECENT = 4  # a spell is old after so many times its length and a week
_TOGETHER = (3, 0.05)  # series, and their share, that have their record at one time


def find_outages(
    table: Activity, seasons: Sequence[int], week: float
) -> Int[np.ndarray, "ticks 3"]:
    """A row for each tick at which the table was shut unexpectedly: that tick, the first of its
    spell, and the one after the spell's last.

    Old spells are left, since one may return each year. So is one that has gone on to the end of
    the table for over a ``week`` of steps, and over seven: that table has stopped.
    """
    share = _share(table)
    if not (table.selling > 0).any():
        return np.zeros((0, 3), int)
    low = share <= _SHUT * np.quantile(share[table.selling > 0], 0.9)
    edges = np.flatnonzero(np.diff(low | np.isnan(share), prepend=False, append=False))
    steps = np.flatnonzero(low)
    begin, end = edges.reshape(-1, 2)[np.searchsorted(edges, steps, "right") // 2].T
    usual = np.fmin.reduce([_around(share, steps, begin, end, lag) for lag in (1, *seasons)])
    shut = _is_busy(usual, table.series[steps]) & (share[steps] <= _SHUT * usual)
    shut &= len(share) - end < _RECENT * (end - begin + week)
    shut &= (end < len(share)) | (end - begin <= max(week, 7))
    return table.ticks[0] + np.column_stack([steps, begin, end])[shut]


def part_period(table: Activity, season: int) -> Rows:
    """The last tick, if the whole table sold far too little in it."""
    last, share = np.array([len(table.ticks) - 1]), _share(table)
    if last < 1 or 2 * table.series[-1] < table.series[-2] or not table.selling[-1]:
        return table.ticks[:0]
    mean = table.volume / np.where(table.series > 0, table.series, np.nan)
    busy = _is_busy(_around(share, last, last, last + 1, 1), table.series[-1:])
    return table.ticks[last[busy & are_dips(mean, 0 * last, last, season, counts=False)]]


def shared_peaks(table: Activity) -> Rows:
    """The ticks at which many series had their largest value."""
    return table.ticks[table.records >= np.maximum(_TOGETHER[0], _TOGETHER[1] * table.series)]


def _share(table: Activity) -> np.ndarray:
    """Of the series that sell; NaN at a time without values."""
    return table.selling / np.where(table.series > 0, table.series, np.nan)


def _around(share: np.ndarray, steps: Rows, begin: Rows, end: Rows, lag: int) -> np.ndarray:
    """The median at the same point of the nearest cycles outside each step's spell."""
    before = steps[:, None] - lag * ((steps - begin)[:, None] // lag + CYCLES)
    after = steps[:, None] + lag * ((end - 1 - steps)[:, None] // lag + CYCLES[:-1])
    near = np.concatenate([before, after], 1)
    inside = (near >= 0) & (near < len(share))
    return ragged.medians(np.where(inside, share.take(near, mode="clip"), np.nan))


def _is_busy(share: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Whether so many series would hardly all be 0. Two that always sell are too few."""
    return (1 - 0.91 * share) ** series < _CHANCE
