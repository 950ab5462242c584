"""Features of the date alone: cycles, public holidays and the user's own events."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tcnjax.config import Preparation
from tcnjax.data import ragged
from tcnjax.data.calendar.events import read_events
from tcnjax.data.calendar.holidays import YEARS_AHEAD, Days, fit_holiday_effects, holidays_of
from tcnjax.data.history import History
from tcnjax.errors import InputError
from tcnjax.times.grid import DAY, Grid, first_day, months_of

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.44, "year": 365.25}
_HARMONICS = {"hour": 1, "day": 2, "week": 3, "month": 1, "year": 2}


@dataclass(frozen=True)
class Calendar:
    """Which features to make. ``cycles`` names periods of the date, or counts steps."""

    cycles: Sequence[str | int] = ()
    country: str | None = None
    region: str | None = None
    events: dict[str, list[int]] = field(default_factory=dict)  # days since 1970, by name
    stamps_end: bool = False  # whether a step of several days is stamped on its last
    holiday_days: Sequence[int] = ()  # those whose effect is unlike the usual holiday's
    holiday_effects: Sequence[float] = ()
    # The holidays of some years, as they were known in the fit. The package revises them.
    holidays: Sequence[int] = ()
    holiday_years: Sequence[int] = (0, 0)  # the first, and the one after the last

    @classmethod
    def choose(
        cls, history: History, span: int, seasons: Sequence[int], preparation: Preparation
    ) -> "Calendar":
        """Use the cycles that ``span`` steps go through about twice. Others would be a trend."""
        grid = history.grid
        cycles: Sequence[str | int] = seasons
        if grid.unit != "step":
            step = grid.days
            cycles = [name for name, days in _DAYS.items() if 2 * step < days < span * step / 1.8]
            cycles = [c for c in cycles if c != "month" or (step >= 1 and span * step > 180)]
        return replace(
            cls.of_marks(history, preparation), cycles=cycles if preparation.date_features else ()
        )

    @classmethod
    def of_marks(cls, history: History, preparation: Preparation) -> "Calendar":
        """With the holidays and events alone."""
        events = read_events(preparation.events)
        if history.grid.unit == "step" and (preparation.country or events):
            raise InputError("Holidays and events need dates, but the times are step numbers.")
        return cls((), preparation.country, preparation.region, events, _stamps_end(history))

    def with_stored_holidays(self, history: History) -> "Calendar":
        """With the holidays of the years around ``history``."""
        if not self.country:
            return self
        ticks = np.array([history.first_ticks.min(), history.end])
        years = history.grid.local_times(ticks, np.full(len(ticks), history.anchors[0])).year
        first, end = int(years.min()) - YEARS_AHEAD, int(years.max()) + YEARS_AHEAD + 1
        with warnings.catch_warnings(action="ignore"):  # some countries warn of far years
            days = holidays_of(self.country, self.region, range(first, end)).index.tolist()
        return replace(self, holidays=days, holiday_years=[first, end])

    def _holidays_in(self, years: range) -> Days:
        others = [year for year in years if year not in range(*self.holiday_years)]
        more: Any = holidays_of(str(self.country), self.region, others).index if others else []
        return np.sort(np.array([*self.holidays, *more], np.int64))

    def with_holiday_effects(self, history: History) -> "Calendar":
        """With a further mark that tells the holidays apart, if they differ in ``history``."""
        if not self.country:
            return self
        covered = partial(self.days_covered, history.grid)
        days, effects = fit_holiday_effects(history, self.country, self.region, covered)
        return replace(self, holiday_days=days, holiday_effects=effects)

    @property
    def marks(self) -> int:
        """How many features, at the end, mark holidays and events."""
        return 3 * bool(self.country) + len(self.events) + bool(self.holiday_days)

    @property
    def names(self) -> list[str]:
        """What each feature is. A phase runs from 0 to 1 through its cycle."""
        waves = [
            f"{wave}(2 pi {harmonic} phase of {cycle})"
            for cycle in self.cycles
            for harmonic in range(1, _HARMONICS.get(str(cycle), 2) + 1)
            for wave in ("sin", "cos")
        ]
        holidays = ["eve of a holiday", "holiday", "day after a holiday"] * bool(self.country)
        return [
            *waves,
            *self.events,
            *holidays,
            *["this holiday's effect"] * bool(self.holiday_days),
        ]

    def features(
        self, grid: Grid, ticks: Int[np.ndarray, " times"], anchors: Int[np.ndarray, " times"]
    ) -> Float[np.ndarray, "times features"]:
        """Sines and cosines of each cycle, then the marks."""
        columns = []
        if grid.unit == "step":
            phases = [(ticks % int(cycle) / int(cycle), 2) for cycle in self.cycles]
        else:
            times = grid.local_times(ticks, anchors)
            phases = [(_phase(times, str(c), grid), _HARMONICS[str(c)]) for c in self.cycles]
        for phase, harmonics in phases:
            for harmonic in range(1, harmonics + 1):
                columns += [wave(2 * np.pi * harmonic * phase) for wave in (np.sin, np.cos)]
        if self.marks:
            begin, end = self.days_covered(grid, ticks, anchors)
            marked = [np.sort(days) for days in self.events.values()]
            if self.country:
                days = self._holidays_in(range(times.year.min() - 1, times.year.max() + 2))
                marked += [days - 1, days, days + 1]
            columns += [np.searchsorted(d, end) - np.searchsorted(d, begin) for d in marked]
            if self.holiday_days:
                sums = np.cumsum([0, *self.holiday_effects])
                columns.append(
                    np.diff(sums[np.searchsorted(self.holiday_days, [begin, end])].T)[:, 0]
                )
        return np.array(columns, np.float32).reshape(len(columns), len(ticks)).T.copy()

    def days_covered(
        self, grid: Grid, ticks: Int[np.ndarray, " times"], anchors: Int[np.ndarray, " times"]
    ) -> tuple[Days, Days]:
        """The first day of each step, and the day after its last."""
        begin, end = _days_from_stamp(grid.local_times(ticks, anchors), grid)
        if grid.unit in ("half", "retail"):
            other = grid.local_times(ticks + (-1 if self.stamps_end else 1), anchors)
            other_days = _days_from_stamp(other, grid)[0]
            return (other_days + 1, end) if self.stamps_end else (begin, other_days)
        if grid.unit == "day" and self.stamps_end:
            return begin + 1 - grid.count, begin + 1
        return begin, end


def days_ahead(history: History, series: ragged.Sizes, leads: ragged.Sizes) -> tuple[Days, Days]:
    """``Calendar.days_covered`` for steps that are counted from the first to forecast."""
    ticks = (history.first_ticks + history.lengths)[series] + leads
    calendar = Calendar(stamps_end=_stamps_end(history))
    return calendar.days_covered(history.grid, ticks, history.anchors[series])


def reachable_times(
    history: History, before: int, after: int
) -> tuple[Int[np.ndarray, " times"], Int[np.ndarray, " times"], Int[np.ndarray, " series"]]:
    """The tick and anchor of each time that a window can reach, and where each series begins
    among them. Series that overlap in time share theirs, unless their marks are to differ."""
    ends = (history.first_ticks + history.lengths) * history.no_holidays_ahead
    groups = np.unique([history.anchors, ends], axis=1, return_inverse=True)[1].ravel()
    order = np.lexsort((history.first_ticks, groups))
    anchors, groups = history.anchors[order], groups[order]
    low = history.first_ticks[order] - before
    reach = pd.Series(low + before + history.lengths[order] + after).groupby(groups).cummax()
    high = reach.to_numpy()
    opens = np.append(True, (groups[1:] != groups[:-1]) | (low[1:] > high[:-1]))
    block, heads = np.cumsum(opens) - 1, np.flatnonzero(opens)
    sizes = np.maximum.reduceat(high, heads) - low[heads]
    offsets = np.empty(len(order), np.int32)
    offsets[order] = (ragged.starts(sizes) - low[heads])[block] + low + before
    owner, step = ragged.ranges(sizes)
    return low[heads][owner] + step, anchors[heads][owner], offsets


def hours_of(
    grid: Grid, ticks: Int[np.ndarray, " times"], anchors: Int[np.ndarray, " times"]
) -> Int[np.ndarray, " times"]:
    """When each step begins, in hours since 1970 on the local clock."""
    times = grid.local_times(ticks, anchors)
    if grid.unit == "month":
        return (24 * _days_from_stamp(times, grid)[0]).astype(np.int32)
    return (times.to_numpy().view(np.int64) // (DAY // 24)).astype(np.int32)


def _stamps_end(history: History) -> bool:
    """Unless the table said otherwise, a week begins with a Monday stamp and ends with any other,
    as pandas has it. Half months begin on the 1st, and retail periods on a Sunday or a Monday."""
    grid, said = history.grid, history.source.stamps_end
    if grid.unit == "half":
        return grid.pattern[0] > 1
    if grid.unit != "retail" and (grid.unit != "day" or grid.count % 7):
        return False
    if said is not None:
        return said
    first = pd.DatetimeIndex(history.times(np.zeros(1, int), np.zeros(1, int)))
    return first.day_of_week[0] not in ((0, 6) if grid.unit == "retail" else (0,))


def _phase(times: pd.DatetimeIndex, cycle: str, grid: Grid) -> np.ndarray:
    if cycle in ("hour", "day"):
        length = DAY // 24 if cycle == "hour" else DAY
        return times.to_numpy().view(np.int64) % length / length
    if cycle == "week":
        return times.day_of_week.to_numpy() / 7
    if cycle == "month":
        return (times.day.to_numpy() - 1) / times.days_in_month.to_numpy()
    if grid.unit == "month":
        return (times.month.to_numpy() - 1) / 12
    return (times.day_of_year.to_numpy() - 1) / (365 + times.is_leap_year)


def _days_from_stamp(times: pd.DatetimeIndex, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The same as ``Calendar.days_covered``, for steps that begin at their stamp."""
    if grid.unit == "month":
        months = months_of(times.to_numpy().view(np.int64)) // grid.count * grid.count
        return first_day(months), first_day(months + grid.count)
    days = times.to_numpy().view(np.int64) // DAY
    return days, days + (grid.count if grid.unit == "day" else 1)
