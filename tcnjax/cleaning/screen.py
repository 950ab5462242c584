"""The one step that sets values aside. It weighs what each whole series, the table and the
calendar say. docs/screening.md describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.cleaning.dips import CYCLES, are_dips
from tcnjax.cleaning.outages import find_outages, part_period, shared_peaks
from tcnjax.cleaning.spikes import find_spikes
from tcnjax.config import Preparation
from tcnjax.data import ragged
from tcnjax.data.activity import Activity
from tcnjax.data.calendar.features import Calendar
from tcnjax.data.history import History
from tcnjax.notes import Note, about
from tcnjax.times.grid import Rows

_NOTES = {  # by kind: the reasons, and the words
    "spikes": (("spike",), "values that are far beyond all others"),
    "dips": (("last zero", "last dip"), "a last value that is 0 or far below the level"),
    "outages": (("outage",), "zeros from a time at which nearly the whole table was 0"),
    "low_last_step": (("part period",), "a last step in which the whole table was too low"),
}
_UNUSUAL_DEVIATIONS = 2  # of a covariate


class Anomalies(NamedTuple):
    """The values that are not believed, in the order of the history's rows."""

    series: Rows
    rows: Rows
    reasons: np.ndarray
    may_last: Bool[np.ndarray, " values"]  # it is low, and no later value shows that it was wrong
    season: int = 1

    @classmethod
    def none(cls) -> "Anomalies":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0, str), np.zeros(0, bool))

    def to_frame(self, history: History) -> pd.DataFrame:
        """The keys, ``ds``, ``y``, ``expected`` and ``reason``."""
        times = history.times(self.series, self.rows - history.offsets[self.series])
        keys = history.keys.take(self.series).reset_index(drop=True)
        believed = without(history, self.rows)
        expected = _around(believed, self.rows, self.season)
        filled = believed.y[ragged.last_known(~np.isnan(believed.y), history.extents)[self.rows]]
        expected = np.where(np.isnan(expected), filled, expected)
        return keys.assign(ds=times, y=history.y[self.rows], expected=expected, reason=self.reasons)

    def notes(self, history: History) -> list[Note]:
        """One for each kind. An outage that is over may well have been a holiday."""
        notes = []
        for kind, (reasons, what) in _NOTES.items():
            text = (
                f"Set aside {what}, in $count series: $ids. model.anomalies() lists such values; "
                "Preparation(screen=False) (--no-screen) keeps them."
            )
            chosen = np.isin(self.reasons, reasons)
            is_over = kind == "outages" and not self.may_last[chosen].any()
            ids = history.ids(np.unique(self.series[chosen]))
            notes += about(ids, kind, text, "info" if is_over else "warning")
        return notes


@dataclass(frozen=True)
class Screen:
    """It learns nothing from a table, so a later one is screened as a first one would be."""

    seasons: Sequence[int]
    calendar: Calendar  # of the holidays and events

    @classmethod
    def of(cls, history: History, seasons: Sequence[int], preparation: Preparation) -> "Screen":
        """For tables with the grid of ``history``."""
        calendar = Calendar.of_marks(history, preparation).with_stored_holidays(history)
        return cls(list(seasons), calendar)

    def find(self, history: History, table: Activity) -> Anomalies:
        """Each kind of evidence looks at what those before it have left."""
        season, found = (*self.seasons, 1)[0], dict[str, Rows]()
        lasts = history.offsets + history.valued_lengths() - 1
        rows, absurd = find_spikes(history)
        unseen = np.isnan(_around(history, rows, season))  # at this point of any other season
        shared = np.isin(_ticks(history, rows), shared_peaks(table))
        found["spike"] = rows[absurd | ~(unseen | shared | self._is_special(history, rows))]
        found["outage"] = self._in_outages(history, table)
        rows = _rows_at(history, part_period(table, season))[0]
        found["part period"] = rows[~self._is_special(history, rows)]
        left = without(history, np.concatenate(list(found.values())))
        valued = lasts >= history.offsets
        rows = lasts[valued][are_dips(left.y, history.offsets[valued], lasts[valued], season)]
        found["last zero"] = rows[history.y[rows] == 0]
        found["last dip"] = rows[(history.y[rows] != 0) & ~self._is_special(history, rows)]
        reasons = np.repeat(list(found), list(map(len, found.values())))
        rows, first = np.unique(np.concatenate(list(found.values())), return_index=True)
        may_last = np.isin(rows, lasts) & (reasons[first] != "spike")
        return Anomalies(_series(history, rows), rows, reasons[first], may_last, season)

    def _in_outages(self, history: History, table: Activity) -> Rows:
        """Of the series that sold nothing in all the spell. A holiday explains one that is over."""
        week = 7 if history.grid.unit == "step" else 7 / history.grid.days
        ticks, begin, end = find_outages(table, self.seasons, week).T
        rows, which = _rows_at(history, ticks)
        spell = np.unique(_series(history, rows) * len(table.ticks) + begin[which], False, True)[1]
        silent = np.bincount(spell, history.y[rows] != 0)[spell] == 0
        is_over = np.isin(end[which], table.ticks)
        return rows[silent & ~(is_over & self._is_marked(history, rows))]

    def _is_marked(self, history: History, rows: Rows) -> Bool[np.ndarray, " values"]:
        """Whether a step is a holiday or an event."""
        if not (self.calendar.marks and len(rows)):
            return np.zeros(len(rows), bool)
        anchors = history.anchors[_series(history, rows)]
        return np.any(self.calendar.features(history.grid, _ticks(history, rows), anchors), 1)

    def _is_special(self, history: History, rows: Rows) -> Bool[np.ndarray, " values"]:
        """Whether a step is marked, or has a covariate that is unusual in its series."""
        special, series = self._is_marked(history, rows), _series(history, rows)
        sizes = history.lengths[series]
        value, step = ragged.ranges(sizes)
        for name in history.covariates.future + history.covariates.past:
            column, cells = history.columns[name], history.offsets[series][value] + step
            if isinstance(column, pd.Categorical):
                distance = 1.0 * (column.codes[cells] != column.codes[rows][value])
            else:
                distance = column[cells] - column[rows][value]
            mean, square = ragged.means(distance, sizes), ragged.means(distance**2, sizes)
            special |= mean**2 > _UNUSUAL_DEVIATIONS**2 * (square - mean**2)
        return special


def without(history: History, rows: Rows | Bool[np.ndarray, " rows"]) -> History:
    """A history in which ``rows`` have no value. The one given is not changed."""
    if not history.y[rows].size:
        return history
    y = history.y.copy()
    y[rows] = np.nan
    return replace(history, y=y)


def _series(history: History, rows: Rows) -> Rows:
    return np.searchsorted(history.offsets, rows, "right") - 1


def _ticks(history: History, rows: Rows) -> Rows:
    return rows + (history.first_ticks - history.offsets)[_series(history, rows)]


def _rows_at(history: History, ticks: Rows) -> tuple[Rows, Rows]:
    """The rows that have a value at one of these ticks, and at which."""
    steps = ticks - history.first_ticks[:, None]
    series, which = np.nonzero((steps >= 0) & (steps < history.lengths[:, None]))
    rows = history.offsets[series] + steps[series, which]
    return rows[valued := ~np.isnan(history.y[rows])], which[valued]


def _around(history: History, rows: Rows, season: int) -> Float[np.ndarray, " values"]:
    """The median at the same point of the nearest seasons."""
    near, series = rows[:, None] + season * np.r_[-CYCLES, CYCLES], _series(history, rows)
    steps = near - history.offsets[series, None]
    inside = (steps >= 0) & (steps < history.lengths[series, None])
    return ragged.medians(np.where(inside, history.y.take(near, mode="clip"), np.nan))
