"""The screen of one table. What other series say is learned in the fit, so that a series' forecast
does not depend on the others in the call."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.cleaning import dips, spikes
from tcnjax.config import Preparation
from tcnjax.data import ragged
from tcnjax.data.calendar.features import Calendar
from tcnjax.data.history import History
from tcnjax.notes import Note, about
from tcnjax.times.grid import Rows

SPIKE = "spike"
LAST_ZERO = "last zero"
LAST_DIP = "last dip"
_FEWEST_SERIES = 4  # to learn the table's peaks from
_HIGHEST_BAR = 250  # the most that those peaks excuse
_TOGETHER = 3  # series that peak at one time
_TOGETHER_SHARE = 0.05  # series that peak at one time
_OVER_CHANCE = 5  # series that peak at one time
_LASTING_ODDS = 2  # dips are kept as demand where so many times more lasted than passed
_LASTING_MARGIN = 5  # and at least so many more
_UNUSUAL_DEVIATIONS = 2  # of a numeric covariate
_UNUSUAL_SHARE = 0.2  # of a category


class Anomalies(NamedTuple):
    """The values that are not believed, in the order of the history's rows."""

    series: Rows
    rows: Rows
    expected: Float[np.ndarray, " values"]
    reasons: np.ndarray

    @classmethod
    def none(cls) -> "Anomalies":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, str))

    def to_frame(self, history: History) -> pd.DataFrame:
        """The keys, ``ds``, ``y``, ``expected`` and ``reason``."""
        times = history.times(self.series, self.rows - history.offsets[self.series])
        keys = history.keys.take(self.series).reset_index(drop=True)
        return keys.assign(
            ds=times, y=history.y[self.rows], expected=self.expected, reason=self.reasons
        )

    def notes(self, history: History) -> list[Note]:
        """A note for the spikes, and one for the last values."""
        notes = []
        for chosen, kind, what in (
            (self.reasons == SPIKE, "spikes", "far beyond all others of its series"),
            (self.reasons != SPIKE, "dips", "the last of its series, and 0 or far below its level"),
        ):
            count = chosen.sum()
            values = "1 likely error," if count == 1 else f"{count:,} likely errors, each"
            text = (
                f"Set aside {values} {what}: $ids. model.anomalies() lists such values; "
                "Preparation(screen=False) (--no-screen) keeps them."
            )
            ids = history.ids(np.unique(self.series[chosen]))
            notes += about(ids, kind, text)
        return notes


@dataclass(frozen=True)
class Screen:
    """All of it can be written as JSON."""

    seasons: Sequence[int]
    least_height: float  # of a spike; it is higher where most series have peaks
    shared_ticks: list[int]  # at which many series peaked together
    lasting: list[bool]  # whether this table's dips mostly lasted: low values, and zeros
    calendar: Calendar  # of the holidays and events

    @classmethod
    def fit(
        cls,
        history: History,
        seasons: Sequence[int],
        preparation: Preparation,
    ) -> tuple["Screen", Anomalies]:
        """Learn from ``history``. Also returns what the screen finds in it."""
        peaks, highest = spikes.find_peaks(history, seasons), np.zeros(len(history))
        np.maximum.at(highest, peaks.series, peaks.heights * (peaks.heights < _HIGHEST_BAR))
        usual = np.median(highest) if len(highest) >= _FEWEST_SERIES else 0
        ticks, counts = np.unique(_ticks(history, peaks.series, peaks.rows), return_counts=True)
        chance = counts.sum() / history.lengths.max()
        together = counts >= max(_TOGETHER, _TOGETHER_SHARE * len(highest), _OVER_CHANCE * chance)
        lasted, passed = dips.outcomes(history, seasons).T
        lasting = lasted > _LASTING_ODDS * passed + _LASTING_MARGIN
        least = float(min(spikes.GAP * usual, _HIGHEST_BAR))
        calendar = Calendar.of_marks(history, preparation).with_stored_holidays(history)
        shared = ticks[together].astype(int).tolist()
        screen = cls(list(seasons), least, shared, lasting.tolist(), calendar)
        return screen, screen._among(peaks, history)

    def find(self, history: History) -> Anomalies:
        """First the spikes, then the dips of what is left."""
        return self._among(spikes.find_peaks(history, self.seasons), history)

    def _among(self, peaks: spikes.Peaks, history: History) -> Anomalies:
        def explained(series: Rows, rows: Rows) -> Bool[np.ndarray, " values"]:
            shared = np.isin(_ticks(history, series, rows), self.shared_ticks)
            return shared | _is_special(history, series, rows, self.calendar)

        wrong = np.flatnonzero(spikes.are_errors(peaks, history, self.least_height, explained))
        peak, number = ragged.ranges(peaks.repeats[wrong])
        peak, rows = wrong[peak], peaks.rows[wrong][peak]
        if number.any():  # the repeats are the next rows that have a value
            valued = np.flatnonzero(~np.isnan(history.y))
            rows = valued[np.searchsorted(valued, rows) + number]
        found = [(peaks.series[peak], rows, peaks.expected[peak], np.full(len(rows), SPIKE))]
        last = dips.last_dips(without(history, rows), self.seasons)
        zero = history.y[last.rows] == 0
        wrong = ~np.array(self.lasting)[1 * zero]
        if (low := wrong & ~zero).any():
            wrong[low] = ~_is_special(history, last.series[low], last.rows[low], self.calendar)
        found.append((*(x[wrong] for x in last), np.where(zero, LAST_ZERO, LAST_DIP)[wrong]))
        both = Anomalies(*map(np.concatenate, zip(*found, strict=True)))
        return Anomalies(*(part[np.argsort(both.rows)] for part in both))


def without(history: History, rows: Rows | Bool[np.ndarray, " rows"]) -> History:
    """A history in which ``rows`` have no value. The one given is not changed."""
    if not history.y[rows].size:
        return history
    y = history.y.copy()
    y[rows] = np.nan
    return replace(history, y=y)


def _ticks(history: History, series: Rows, rows: Rows) -> Rows:
    return rows + (history.first_ticks - history.offsets)[series]


def _is_special(
    history: History, series: Rows, rows: Rows, calendar: Calendar
) -> Bool[np.ndarray, " values"]:
    """Whether a step is a holiday or an event, or has a covariate that is unusual in its series."""
    special = np.zeros(len(rows), bool)
    if calendar.marks:
        ticks = _ticks(history, series, rows)
        special |= calendar.features(history.grid, ticks, history.anchors[series]).any(1)
    for name in history.covariates.future + history.covariates.past:
        column = history.columns[name]
        for number, (one, row) in enumerate(zip(series, rows, strict=True)):
            own = column[history.offsets[one] :][: history.lengths[one]]
            if isinstance(own, pd.Categorical):
                special[number] |= (
                    np.mean(own.codes == own.codes[row - history.offsets[one]]) < _UNUSUAL_SHARE
                )
            elif len(own := own[~np.isnan(own)]):
                special[number] |= abs(column[row] - own.mean()) > _UNUSUAL_DEVIATIONS * own.std()
    return special
