"""Regular time grids: times to whole step numbers (ticks) and back.

A grid fixes the step alone. Where in its step a series is stamped (the weekday, the day of the
month, the time of day) is that series' *anchor*, so a forecast continues each series' own dates.
"""

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Int

from tcnjax.errors import InputError

Unit = Literal["step", "clock", "day", "business", "month", "half", "retail"]
Rows = Int[np.ndarray, " rows"]

SECOND = 1_000_000  # times are held in microseconds
DAY = 86_400 * SECOND
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_CLOCK = {"h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1}
_ALIASES: dict[str, tuple[Unit, int]] = {
    **{name: ("clock", size) for name, size in _CLOCK.items()},
    "t": ("clock", 60 * SECOND),
    "l": ("clock", 1000),
    "u": ("clock", 1),
    "d": ("day", 1),
    "w": ("day", 7),
    "b": ("business", 1),
    "": ("step", 1),
    **{
        f"{business}{letter}{edge}": ("month", months)
        for letter, months in (("m", 1), ("q", 3), ("y", 12), ("a", 12))
        for business in ("", "b")
        for edge in ("", "s", "e")
        if f"{business}{letter}{edge}" != "ms"
    },
}
_HALVES = {"sms": (1, 15), "sm": (15, 31), "sme": (15, 31)}
# A monthly anchor names a day 1 to 31 (the last, in a shorter month), or one of these.
_FIRST_BUSINESS_DAY = 32
_LAST_BUSINESS_DAY = 33
_DAY_CODES = 34


@dataclass(frozen=True)
class Grid:
    """A step of ``count`` units. ``clock`` counts microseconds in UTC; days are local.

    ``pattern`` holds what is uneven. For ``half`` months, it is their two days of the month. For
    ``retail`` periods of four or five weeks, it is the days since 1970 of those seen; the years
    before and after them repeat the usual weeks. For a ``step`` that is written as year and period,
    such as 202313, it is the periods in a year. For numbered weeks, it is how many days before
    Monday they begin.
    """

    unit: Unit
    count: int = 1
    zone: str | None = None
    resolution: str = "us"
    pattern: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "pattern", tuple(map(int, self.pattern)))

    @classmethod
    def parse(cls, freq: object) -> Self:
        """Read an old or new pandas alias, or the step between step numbers."""
        text = str(getattr(freq, "freqstr", freq)).strip()
        found = re.fullmatch(r"(\d{0,6}(?:\.\d{1,6})?)\s*([A-Za-z]*)(-[A-Za-z]{3}|-15)?", text)
        name = "m" if found and found[2] == "MS" else found[2].lower() if found else None
        if found and name in _HALVES and not found[1]:
            return cls("half", pattern=_HALVES[name])
        unit, size = _ALIASES.get(name or "", ("step", 1))
        known = text and name in _ALIASES
        count = size * Fraction(found[1] or 1) if found and known else Fraction()
        if not count or count.denominator > 1:
            raise InputError(
                f"Unknown freq {text!r}. Use an alias such as D, B, W, MS, h or 15min."
            )
        return cls(unit, int(count))

    def fitted_to(self, times: pd.Series) -> "Grid":
        """This step, with the zone and the resolution of ``times``."""
        if not pd.api.types.is_datetime64_any_dtype(times):
            return self if self.unit == "step" else Grid("step")
        if self.unit == "step":
            raise InputError("The times are dates, but the frequency counts step numbers.")
        zone = times.dt.tz and pa.lib.tzinfo_to_string(times.dt.tz)
        return replace(self, zone=zone, resolution=times.dt.unit)

    def __str__(self) -> str:
        names = {
            "step": {f"period of {self.pattern[0]} in a year" if self.pattern else "step": 1},
            "half": {"half month": 1},
            "retail": {"period of 4 or 5 weeks": 1},
            "clock": _CLOCK,
            "day": {"week": 7, "day": 1},
            "business": {"business day": 1},
            "month": {"year": 12, "quarter": 3, "month": 1},
        }[self.unit]
        name, size = next((name, size) for name, size in names.items() if self.count % size == 0)
        plural = "s" if self.count > size and self.unit != "clock" else ""
        return f"{self.count // size} {name}{plural}" + (f" ({self.zone})" if self.zone else "")

    @property
    def seasons(self) -> tuple[int, ...]:
        """The cycles of the calendar, in steps, shortest first."""
        if self.unit == "clock":
            cycles = [60 * SECOND] if self.count < 60 * SECOND else []
            cycles += [3600 * SECOND] if self.count < 300 * SECOND else []
            cycles += [DAY, 7 * DAY]
        else:
            yearly = {"step": [*self.pattern], "month": [12], "retail": [12], "half": [24]}
            cycles = {"day": [7, 364], "business": [5, 260], **yearly}[self.unit]
        return tuple(c // self.count for c in cycles if c % self.count == 0 and c > self.count)[:2]

    @property
    def days(self) -> float:
        """The usual length of a step of dates, in days."""
        uneven = {"business": 1.4, "month": 30.44, "retail": 30.44, "half": 15.22}
        return self.count * {"clock": 1 / DAY, **uneven}.get(self.unit, 1)

    def instants(self, times: pd.Series) -> Rows:
        """Step numbers, or microseconds on the clock that this grid steps by."""
        if (self.unit == "step") == pd.api.types.is_datetime64_any_dtype(times):
            expected = "step numbers" if self.unit == "step" else "dates"
            raise InputError(f"The times must be {expected}, as in the training data.")
        if self.unit == "step" and self.pattern:
            year, period = np.divmod(times.to_numpy(np.int64), 100)
            if (wrong := (period < 1) | (period > self.pattern[0])).any():
                raise InputError(
                    f"{times[wrong].iloc[0]} is not a year and a period up to {self.pattern[0]}."
                )
            return year * self.pattern[0] + period - 1
        if self.unit == "step":
            return times.to_numpy(np.int64)
        if times.dt.tz is None and self.zone and self.unit == "clock":
            raise InputError(f"The times have no zone, but the model's are in {self.zone}.")
        if times.dt.tz is not None:
            if self.zone:
                times = times.dt.tz_convert("UTC" if self.unit == "clock" else self.zone)
            times = times.dt.tz_localize(None)
        return times.to_numpy().astype("datetime64[us]", copy=False).view(np.int64)

    def anchors(self, instants: Rows, firsts: Int[np.ndarray, " series"]) -> Rows:
        """Each series' anchor. Rows are sorted by series, which start at rows ``firsts``."""
        first = instants[firsts]
        if self.unit in ("step", "clock"):
            return first % self.count
        if self.unit == "day":
            return first % (self.count * DAY)
        if self.unit in ("half", "retail"):
            return first % DAY
        if self.unit == "business":
            return _business_days(first) % self.count * DAY + first % DAY
        months, days = months_of(instants), instants // DAY
        day = np.maximum.reduceat(days - first_day(months) + 1, firsts)
        everywhere = np.full(len(firsts), day.max())
        sizes = np.diff(firsts, append=len(instants))
        chosen, misses = day, sizes + 1
        codes = (31, everywhere, day, _LAST_BUSINESS_DAY, _FIRST_BUSINESS_DAY)
        for code in (np.broadcast_to(code, day.shape) for code in codes):
            wrong = np.add.reduceat(_day_in(months, np.repeat(code, sizes)) != days, firsts)
            chosen, misses = np.where(wrong < misses, code, chosen), np.minimum(wrong, misses)
        return (months[firsts] % self.count * _DAY_CODES + chosen) * DAY + first % DAY

    def ticks(self, instants: Rows) -> Rows:
        """The step that each instant falls in."""
        if self.unit == "business":
            return _business_days(instants) // self.count
        if self.unit == "month":
            return months_of(instants) // self.count
        if self.unit == "half":
            months = months_of(instants)
            second = instants // DAY - _day_in(months, np.array(self.pattern[1]))
            return 2 * months + (second >= 0)
        if self.unit == "retail":
            days = instants // DAY
            near = np.searchsorted(self.pattern, days, "right") - 1
            edge = np.array(self.pattern)[np.maximum(near, 0)]
            beyond = (near < 0) | (near == len(self.pattern) - 1)
            ticks = np.maximum(near, 0) + beyond * np.rint((days - edge) * 3 / 91).astype(int)
            return ticks - (self._retail_days(ticks) > days)
        return instants // (self.count * (DAY if self.unit == "day" else 1))

    def ticks_of(self, times: pd.Series) -> Rows:
        """The step that each time falls in."""
        return self.ticks(self.instants(times))

    def holds(self, instants: Rows, anchors: Rows) -> Bool[np.ndarray, " rows"]:
        """Whether each instant lies on the grid at its anchor."""
        return self.instants_at(self.ticks(instants), anchors) == instants

    def times(self, ticks: Rows, anchors: Rows) -> pd.Index:
        """The dates, or step numbers, of ``ticks``."""
        instants = self.instants_at(ticks, anchors)
        if self.unit == "step" and self.pattern:
            return pd.Index(instants // self.pattern[0] * 100 + instants % self.pattern[0] + 1)
        if self.unit == "step":
            return pd.Index(instants)
        times = pd.DatetimeIndex(instants.view("datetime64[us]"))
        if self.zone and self.unit == "clock":
            times = times.tz_localize("UTC").tz_convert(self.zone)
        elif self.zone:
            summer = np.ones(len(times), bool)
            times = times.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")
        try:
            return times.as_unit(self.resolution)  # type: ignore[arg-type]
        except pd.errors.OutOfBoundsDatetime:
            return times

    def local_times(self, ticks: Rows, anchors: Rows) -> pd.DatetimeIndex:
        """The dates on the local clock, in microseconds."""
        return pd.DatetimeIndex(self.times(ticks, anchors)).tz_localize(None).as_unit("us")

    def instants_at(self, ticks: Rows, anchors: Rows) -> Rows:
        """The inverse of ``ticks``."""
        if self.unit in ("step", "clock"):
            return ticks * self.count + anchors
        if self.unit == "day":
            return ticks * (self.count * DAY) + anchors
        if self.unit == "half":
            return _day_in(ticks // 2, np.array(self.pattern)[ticks % 2]) * DAY + anchors
        if self.unit == "retail":
            return self._retail_days(ticks) * DAY + anchors
        phase, clock = np.divmod(anchors, DAY)
        if self.unit == "business":
            weeks, weekday = np.divmod(ticks * self.count + phase, 5)
            return (weeks * 7 + weekday - 3) * DAY + clock
        month, code = np.divmod(phase, _DAY_CODES)
        return _day_in(ticks * self.count + month, code) * DAY + clock

    def _retail_days(self, ticks: Rows) -> Rows:
        seen = np.array(self.pattern)
        usual = [np.diff(seen)[phase::3].min() for phase in range(3)]

        def even(ticks: Rows) -> Rows:  # without a 53rd week
            return ticks // 3 * 91 + np.cumsum([0, *usual])[ticks % 3]

        nearest = np.clip(ticks, 0, len(seen) - 1)
        return seen[nearest] + even(ticks) - even(nearest)


def _business_days(instants: Rows) -> Rows:
    weeks, weekday = np.divmod(instants // DAY + 3, 7)  # 1970 began on a Thursday
    return weeks * 5 + np.minimum(weekday, 4)


def months_of(instants: Rows) -> Rows:
    """Months since 1970."""
    return instants.view("datetime64[us]").astype("datetime64[M]").view(np.int64)


def first_day(months: Rows) -> Rows:
    """Each month's first day, since 1970."""
    if months.size > 1000 and np.ptp(months) < 1000:  # convert each month once
        return first_day(np.arange(months.min(), months.max() + 1))[months - months.min()]
    return months.view("datetime64[M]").astype("datetime64[D]").view(np.int64)


def _day_in(months: Rows, code: Rows) -> Rows:
    first, last = first_day(months), first_day(months + 1) - 1
    weekday = (first + 3) % 7
    return np.select(
        [code == _FIRST_BUSINESS_DAY, code == _LAST_BUSINESS_DAY],
        [first + np.where(weekday > 4, 7 - weekday, 0), last - np.maximum((last + 3) % 7 - 4, 0)],
        np.minimum(first + code - 1, last),
    )
