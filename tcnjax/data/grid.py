"""Regular time grids: times to whole step numbers (ticks) and back.

A grid fixes the step alone. Where in its step a series is stamped (the weekday, the day of the
month, the time of day) is that series' *anchor*, so a forecast continues each series' own dates.
"""

import re
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Int

from tcnjax.errors import InputError

Unit = Literal["step", "clock", "day", "business", "month"]
Rows = Int[np.ndarray, " rows"]

SECOND = 1_000_000  # times are held in microseconds
DAY = 86_400 * SECOND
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
# A monthly anchor names a day 1 to 31 (the last, in a shorter month), or one of these.
_FIRST_BUSINESS_DAY, _LAST_BUSINESS_DAY, _DAY_CODES = 32, 33, 34


@dataclass(frozen=True)
class Grid:
    """A step of ``count`` units. ``clock`` counts microseconds in UTC; days are local."""

    unit: Unit
    count: int = 1
    zone: str | None = None
    resolution: str = "us"

    @classmethod
    def parse(cls, freq: object) -> Self:
        """Read an old or new pandas alias, or the step between step numbers."""
        text = str(getattr(freq, "freqstr", freq)).strip()
        found = re.fullmatch(r"(\d{0,6})\s*([A-Za-z]*)(-[A-Za-z]{3})?", text)
        name = "m" if found and found[2] == "MS" else found[2].lower() if found else None
        if not text or not found or name not in _ALIASES or int(found[1] or 1) == 0:
            raise InputError(
                f"Unknown freq {text!r}. Use an alias such as D, B, W, MS, h or 15min."
            )
        unit, count = _ALIASES[name]
        return cls(unit, count * int(found[1] or 1))

    def fitted_to(self, times: pd.Series) -> "Grid":
        """This step, with the zone and the resolution of ``times``."""
        if not pd.api.types.is_datetime64_any_dtype(times):
            return self if self.unit == "step" else Grid("step")
        if self.unit == "step":
            raise InputError("The times are dates, but the frequency counts step numbers.")
        zone = times.dt.tz and pa.lib.tzinfo_to_string(times.dt.tz)
        return Grid(self.unit, self.count, zone, times.dt.unit)

    def __str__(self) -> str:
        names = {
            "step": {"step": 1},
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
            cycles = {"day": [7, 364], "business": [5, 260], "month": [12]}.get(self.unit, [])
        return tuple(c // self.count for c in cycles if c % self.count == 0 and c > self.count)[:2]

    def instants(self, times: pd.Series) -> Rows:
        """Step numbers, or microseconds on the clock that this grid steps by."""
        if (self.unit == "step") == pd.api.types.is_datetime64_any_dtype(times):
            expected = "step numbers" if self.unit == "step" else "dates"
            raise InputError(f"The times must be {expected}, as in the training data.")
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
        if self.unit == "business":
            return _business_days(first) % self.count * DAY + first % DAY
        months, days = _months(instants), instants // DAY
        day = np.maximum.reduceat(days - _first_day(months) + 1, firsts)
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
            return _months(instants) // self.count
        return instants // (self.count * (DAY if self.unit == "day" else 1))

    def holds(self, instants: Rows, anchors: Rows) -> Bool[np.ndarray, " rows"]:
        """Whether each instant lies on the grid at its anchor."""
        return self._instants_at(self.ticks(instants), anchors) == instants

    def times(self, ticks: Rows, anchors: Rows) -> pd.Index:
        """The dates, or step numbers, of ``ticks``."""
        instants = self._instants_at(ticks, anchors)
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

    def _instants_at(self, ticks: Rows, anchors: Rows) -> Rows:
        if self.unit in ("step", "clock"):
            return ticks * self.count + anchors
        if self.unit == "day":
            return ticks * (self.count * DAY) + anchors
        phase, clock = np.divmod(anchors, DAY)
        if self.unit == "business":
            weeks, weekday = np.divmod(ticks * self.count + phase, 5)
            return (weeks * 7 + weekday - 3) * DAY + clock
        month, code = np.divmod(phase, _DAY_CODES)
        return _day_in(ticks * self.count + month, code) * DAY + clock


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
    if gaps[gaps.index >= 26 * DAY].sum() > 0.7 * gaps.sum():
        months = gaps.groupby(np.rint(gaps.index / (30.44 * DAY)).astype(int)).sum()
        grid = Grid("month", _step(months[months.index > 0]))
        anchors = np.repeat(grid.anchors(local, firsts), np.diff(firsts, append=len(local)))
        even = len(gaps) == 1 or not (gaps.index % (7 * DAY)).any()
        if not even or grid.holds(local, anchors).all():
            return grid.fitted_to(times)
    step = _step(gaps[gaps.index % DAY == 0]) // DAY
    days = pd.unique(local // DAY)
    weekdays_only = step == 1 and np.ptp(days) > 5 and ((days + 3) % 7 < 5).all()
    return Grid("business" if weekdays_only else "day", step).fitted_to(times)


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


def _business_days(instants: Rows) -> Rows:
    weeks, weekday = np.divmod(instants // DAY + 3, 7)  # 1970 began on a Thursday
    return weeks * 5 + np.minimum(weekday, 4)


def _months(instants: Rows) -> Rows:
    return instants.view("datetime64[us]").astype("datetime64[M]").view(np.int64)


def _first_day(months: Rows) -> Rows:
    return months.view("datetime64[M]").astype("datetime64[D]").view(np.int64)


def _day_in(months: Rows, code: Rows) -> Rows:
    first, last = _first_day(months), _first_day(months + 1) - 1
    weekday = (first + 3) % 7
    return np.select(
        [code == _FIRST_BUSINESS_DAY, code == _LAST_BUSINESS_DAY],
        [first + np.where(weekday > 4, 7 - weekday, 0), last - np.maximum((last + 3) % 7 - 4, 0)],
        np.minimum(first + code - 1, last),
    )
