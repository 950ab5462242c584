"""A column of dates, periods or step numbers, with one reading for the whole column."""

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.errors import InputError
from tcnjax.io.parsing.months import in_english
from tcnjax.io.parsing.periods import period_codes
from tcnjax.io.parsing.zones import settled
from tcnjax.io.raw import RawTable, distinct, is_text, plain
from tcnjax.times.frequency import is_regular
from tcnjax.times.grid import DAY

_STAMP = (
    r"^(?P<date>.*?)(?:(?:t|,? +)(?P<hour>\d{1,2})(?=:| ?[ap]\.?m)(?::(?P<minute>\d\d))?"
    r"(?::(?P<second>\d\d(?:\.\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?:(?P<offset>z|utc|gmt|[+-]\d\d(?::?\d\d)?)|(?P<zone>[a-z]{2,3}t))?)?$"
)
# Two times with a dash or "to" between them, or ISO 8601's slash; the first is kept.
_INTERVAL = (
    r"^(.*\d.*?)\s+(?:-|–|—|to)\s+(?:.*\d[-./: ]\w.*)$",
    r"^(\d{4}-\d\d-\d\d[^/]*)/\d{4}-\d\d-\d\d.*$",
    r"^(.*\d:\d\d)[-–]\d\d?:\d\d$",
)
_REWRITES = (
    (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+", ""),
    (r"(\d)(st|nd|rd|th)\b", r"\1"),
    (r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", r"-\1-"),
    (r"[-./, ]+", "-"),
    (r"^-|-$", ""),
    (r"^q([1-4])-?(\d{4})$", r"\2q\1"),
    *((rf"^(\d{{4}})-?q{quarter + 1}$", rf"\1-{3 * quarter + 1}") for quarter in range(4)),
    (r"^(\d{4})-?m(\d\d?)$", r"\1-\2"),
    (r"^(\d{4})-?w(\d\d?)$", r"\1-w\2-1"),
)
_DAY_FIRST = ("%d-%m-%Y", "%d-%m-%y")
_MONTH_FIRST = ("%m-%d-%Y", "%m-%d-%y")
_FORMATS = (
    *("%Y-%m-%d", *_DAY_FIRST, *_MONTH_FIRST, "%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%b-%d-%y"),
    *("%Y-%b-%d", "%Y-%m", "%m-%Y", "%b-%Y", "%b-%y", "%Y-%b", "%y-%b", "%G-w%V-%u", "%Y%m%d"),
)
YEAR_NAMES = (
    "year", "yr", "jahr", "anno", "année", "annee", "año", "ano", "jaar", "fy", "fiscalyear",
    "yyyy", "rok", "år", "vuosi", "年",
)  # fmt: skip
_DATE_NAMES = ("date", "datum", "timestamp", "datetime", "time")
_WHOLE = r"[+-]?[0-9]{1,18}(\.0*)?"
_DIGITS = r"(18|19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?"
_COMPACT = r"^(\d{8})[t _-](\d\d)(\d\d)(\d\d)?(z|[+-]\d+)?$"  # as in 20240101T1330


def date_share(column: pd.Series) -> float:
    """The share of a column's first distinct values that are dates. Bare numbers are not."""
    if not is_text(column):
        dtype = column.cat.categories.dtype if column.dtype == "category" else column.dtype
        return float(dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype))
    text = distinct(column.iloc[:5000])[1].iloc[:100]
    return float(looks_like_dates(text).mean()) if len(text) else 0.0


def spells_times(column: pd.Series) -> bool:
    """Whether a column's first values are times in digits alone, as 20240101 or 2024010113."""
    cells = [str(cell).strip().removesuffix(".0") for cell in column.iloc[:100].dropna()]
    return bool(cells) and all(re.fullmatch(_DIGITS, cell) for cell in cells)


def looks_like_dates(text: pd.Series) -> np.ndarray:
    """Which of ``text`` fit the date format that fits the most."""
    if not any(re.search("[0-9]", cell) for cell in text.dropna()):
        return np.zeros(len(text), bool)
    number = text.str.fullmatch(r"[+-]?[0-9]*[.,]?[0-9]*").to_numpy(bool)
    if number.all():
        return np.zeros(len(text), bool)
    readings = _readings(_split(starts_of(text))["date"])
    coded = text.str.lower().str.fullmatch(r"(fy ?)?(18|19|20|21)\d\d([-/]\d\d|[-/ ]?[phs]\d\d?)?")
    fits = [dates.notna().to_numpy() for dates in readings.values()]
    return ~number & max([*fits, coded.to_numpy(bool)], key=np.sum)


def starts_of(text: pd.Series) -> pd.Series:
    """Intervals such as ``00:00 - 01:00`` as their starts; any other text as it is."""
    for pattern in _INTERVAL:
        if not all(re.fullmatch(pattern, str(cell)) for cell in text[:50]):
            continue
        starts, ends = text.str.replace(pattern, r"\1", regex=True), text.str[-5:]
        offset = pattern == _INTERVAL[-1] and ends.nunique() <= 2 and len(text) > 2  # from UTC
        timed = r".*:\d\d:\d\d" if pattern == _INTERVAL[-1] else ""
        if not offset and not starts[:50].str.fullmatch(timed).any():
            return starts
    return text


def to_times(raw: RawTable, name: str, reading: Reading) -> pd.Series:
    """Column ``name`` as datetimes, or as int64 step numbers. ``zones`` applies ``timezone``."""
    column = raw.frame[name]
    if column.isna().any():
        where = raw.where(int(np.argmax(column.isna())))
        raise InputError(f"The time column {name!r} is empty in {where}. Fill or remove that row.")
    if column.dtype == "category" and not is_text(column):
        column = column.astype(column.cat.categories.dtype)
    if column.dtype == object and isinstance(column.iloc[0], datetime.date | pd.Period):
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.IntervalDtype):
        column = pd.Series(column.array.left, column.index)  # type: ignore[attr-defined]
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M":
        zone = getattr(column.dtype.pyarrow_dtype, "tz", None)
        column = column.astype(pd.DatetimeTZDtype("us", zone) if zone else "datetime64[us]")
    if column.dtype.kind != "M":
        codes, text = distinct(column)
        try:
            values = _parse(text, raw, name, reading)
        except _Unreadable as error:
            row = int(np.argmax(codes == error.args[0]))
            raise InputError(
                f"The time column {name!r} has {text[error.args[0]][:40]!r} in {raw.where(row)}, "
                "which does not read as a time like the others. Correct it, or pass time_format "
                f"(--time-format).{raw.other_header * (row == 0)}"
            ) from None
        column = values.take(codes).set_axis(column.index)
    return column


class _Unreadable(Exception):
    """Carries the position of a value that does not fit."""


def _whole_column(values: pd.Series) -> pd.Series:
    if values.isna().any():
        raise _Unreadable(int(np.argmax(values.isna())))
    return values


def _parse(text: pd.Series, raw: RawTable, name: str, reading: Reading) -> pd.Series:
    if reading.time_format not in (None, "step"):
        formatted = _formatted(text, reading)
        if formatted.notna().any() or not text.str.match(r"\d{4}-\d\d-\d\d").all():
            return _whole_column(formatted)
        reading = replace(reading, time_format=None)  # another table's; ISO dates need none
    if (
        re.fullmatch(r"\D*\d+\D*", text[0])
        and (steps := _labelled_steps(text, reading)) is not None
    ):
        return steps
    whole = text.str.fullmatch(_WHOLE).to_numpy(bool)
    if whole.mean() > 0.5 or reading.time_format == "step":
        digits = _whole_column(text.where(whole)).str.replace(r"^\+|\.0*$", "", regex=True)
        numbers = digits.astype("int64")
        if reading.time_format:
            return numbers
        coded = period_codes(digits, raw, name, reading)
        return _numbered(numbers, raw, name, reading) if coded is None else coded
    if (coded := period_codes(text, raw, name, reading)) is not None:
        return coded
    if (starts := starts_of(text)) is not text:
        raw.guess(f"The times in {name!r} are intervals, each read as its start", "time_format")
        text = starts
    parts = _split(text)
    clock = _whole_column(_clock(parts))
    raw.ends_at_24 |= clock.min() > pd.Timedelta(0) and clock.max() == pd.Timedelta(days=1)
    readings = _readings(parts["date"])
    best = max(readings, key=lambda form: readings[form].notna().sum())
    dates = _whole_column(readings[best])
    if best in _DAY_FIRST + _MONTH_FIRST:
        raw.within_days |= clock.nunique() > 1
        dates = _day_or_month_first(readings, best[-1], text, raw, reading)
    local = (dates + clock).dt.as_unit("us")
    if reading.timezone and parts["zone"].notna().any():
        own = settled(local, reading.timezone).dt.strftime("%Z").str.lower()
        _whole_column(local.where(own.isna() | (own == parts["zone"]).fillna(False)))
    return _with_offsets(local, parts["offset"], raw, reading)


def _labelled_steps(text: pd.Series, reading: Reading) -> pd.Series | None:
    """Labels that differ only in their number, such as Week 4 or d_17, unless they are dates."""
    parts = text.str.lower().str.extract(r"^(\D*)(\d{1,9})(\D*)$")
    words = parts[0] + parts[2]
    if words.hasnans or words.nunique() > 1 or not re.search(r"[^\W\d]", words[0]):
        return None
    numbers = parts[1].astype("int64")
    rolls_over = (
        len(text) > 3
        and (numbers.diff() < 0).sum() == 1
        and numbers.argmin() > 0
        and numbers.min() == 1
        and numbers.iloc[-1] < numbers[0]
    )
    is_doubtful = rolls_over or looks_like_dates(text).any()
    return numbers if reading.time_format or not is_doubtful else None


def _formatted(text: pd.Series, reading: Reading) -> pd.Series:
    """By the user's format. ``dayfirst`` must not reach dates that begin with their year."""
    form: Any = reading.time_format
    try:
        parsed = pd.to_datetime(text, format=form, errors="coerce", utc="%z" in form)
        if form == "mixed" and reading.dayfirst:
            swapped = pd.to_datetime(text, format=form, errors="coerce", dayfirst=True)
            return parsed.where(text.str.match(r"\d{4}").to_numpy(bool), swapped)
    except (ValueError, re.error) as error:
        raise InputError(f"time_format {form!r}: {error}") from error
    return parsed


def _split(text: pd.Series) -> pd.DataFrame:
    """The date of each value, in one spelling, and the parts of its time of day."""
    text = text.str.lower().str.replace(r"\s+", " ", regex=True)
    if any(re.match(_COMPACT, cell) for cell in text[:1].dropna()):
        text = text.str.replace(
            _COMPACT, lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}{m[5] or ''}", regex=True
        )
    parts = text.str.extract(_STAMP)
    codes, dates = distinct(parts["date"].fillna(""))
    if dates.str.contains(r"[^-\d./ ]").any():
        dates = dates.map(in_english).astype("string")
    for old, new in _REWRITES if not dates.str.fullmatch(r"\d{4}-\d\d-\d\d").all() else ():
        dates = dates.str.replace(old, new, regex=True)
    return parts.assign(date=dates.to_numpy()[codes])


def _readings(dates: pd.Series) -> dict[str, pd.Series]:
    """The dates under each format that fits any of the first few."""
    found: dict[str, pd.Series] = {}
    dates = dates.where(dates.str.contains("[0-9]"), "")  # pandas would read "today" and "now"
    for form in _FORMATS:
        if not found or pd.to_datetime(dates[:20], format=form, errors="coerce").notna().any():
            parsed = pd.to_datetime(dates, format=form, errors="coerce").dt.as_unit("us")
            if "%y" in form:  # two digits mean 1950 to 2049
                parsed = parsed.mask(parsed.dt.year > 2049, parsed - pd.DateOffset(years=100))
            found[form] = parsed
            if form == _FORMATS[0] and parsed.notna().all():  # ISO dates have no other reading
                break
    return found


def _clock(parts: pd.DataFrame) -> pd.Series:
    hour, minute, second = (
        pd.to_numeric(parts[name].fillna("0"), errors="coerce").astype(float)
        for name in ("hour", "minute", "second")
    )
    half = parts["half"].fillna("").to_numpy(object)
    valid = (hour <= np.where(half == "", 24, 12)) & (minute < 60) & (second < 60)
    hour = hour.where(half == "", hour % 12 + 12 * (half == "p"))
    micros = ((hour * 3600 + minute * 60 + second) * 1e6).round().where(valid).astype(float)
    return pd.to_timedelta(micros, unit="us").dt.as_unit("us")


def _day_or_month_first(
    readings: dict[str, pd.Series], year: str, text: pd.Series, raw: RawTable, reading: Reading
) -> pd.Series:
    forms = {True: f"%d-%m-%{year}", False: f"%m-%d-%{year}"}
    fitting = {
        first: readings[form]
        for first, form in forms.items()
        if form in readings and readings[form].notna().all()
    }
    if len(fitting) == 2 and fitting[True].equals(fitting[False]):
        return fitting[True]
    if len(fitting) == 2 and reading.dayfirst is not None:
        fitting = {reading.dayfirst: fitting[reading.dayfirst]}
    elif len(fitting) == 2:
        fitting = {f: dates for f, dates in fitting.items() if raw.is_series and is_regular(dates)}
    grid = raw.known_grid(reading.freq)
    if len(fitting) == 2 and (raw.within_days or grid):  # days in a row, or months in a row
        by_days = raw.within_days or (grid is not None and grid.days < 2)
        spans = {first: dates.max() - dates.min() for first, dates in fitting.items()}
        fitting = {
            f: d for f, d in fitting.items() if (spans[f] < pd.Timedelta(days=13)) == by_days
        }
    if len(fitting) != 1:
        raise InputError(
            f"Dates such as {text.iloc[-1]!r} could be day-first or month-first. "
            "Pass dayfirst=True or False (--dayfirst or --no-dayfirst)."
        )
    raw.dayfirst, dates = fitting.popitem()
    if reading.dayfirst != raw.dayfirst:
        raw.guess(f"Dates are {'day' if raw.dayfirst else 'month'}-first", "dayfirst")
    return dates


def _with_offsets(
    local: pd.Series, offsets: pd.Series, raw: RawTable, reading: Reading
) -> pd.Series:
    if offsets.isna().all():
        return local
    midnight = pd.to_datetime(
        "1970-01-01 00:00" + offsets.str.replace(r"^\D+$", "Z", regex=True),
        format="ISO8601",
        errors="coerce",
        utc=True,
    )
    behind = _whole_column(midnight).dt.tz_localize(None) - np.datetime64(0, "us")
    utc = (local + behind).dt.as_unit("us").dt.tz_localize("UTC")
    if reading.timezone:
        return utc
    if behind.nunique() == 1:
        return utc.dt.tz_convert(datetime.timezone(-behind.iloc[0].to_pytimedelta()))
    if local.dt.time.nunique() == 1:
        raw.guess("Offsets from UTC vary; the dates are taken as local", "timezone")
        return local
    raw.guess("Offsets from UTC vary; the times are given in UTC", "timezone")
    return utc


def _numbered(numbers: pd.Series, raw: RawTable, name: str, reading: Reading) -> pd.Series:
    """Whole numbers are step numbers, unless they all spell dates."""
    low, high = numbers.min(), numbers.max()
    text, named = numbers.astype(str), plain(name) in _DATE_NAMES
    grid = raw.known_grid(reading.freq)
    yearly = plain(name) in YEAR_NAMES or (grid and grid.unit == "month")
    if yearly and low >= 1000 and high <= 2999:
        raw.guess(f"The numbers in {name!r} are years", "time_format")
        return pd.to_datetime(text, format="%Y").dt.as_unit("us")
    # Digits such as 20240101 or 202401011330 are times if they roll over as times do.
    dates = pd.to_datetime(text.str[:8], format="%Y%m%d", errors="coerce").dt.as_unit("us")
    dates, size = dates.where(text.str.fullmatch(_DIGITS)), len(str(high))
    is_date = named and low >= 18000101 and high <= 21991231
    if is_date or (dates.notna().mean() > 0.9 and not (grid and grid.unit == "step" and size > 8)):
        meaning = "year, month and day" if size == 8 else "a date and a time of day"
        raw.guess(f"The numbers in {name!r} are {meaning}", "time_format")
        hours, rest = divmod(numbers * 10 ** (14 - size) % 1_000_000, 10_000)
        if size == 10:
            return _whole_column(dates) + since_midnight(hours, 24, raw, name)
        return _whole_column(dates) + (3600 * hours + 60 * (rest // 100) + rest % 100).astype(
            "m8[s]"
        )
    for meaning, unit, origin, least, most in (
        ("spreadsheet dates", "D", "1899-12-30", 20_000, 80_000),
        ("Unix seconds", "s", "unix", 3e8, 5e9),
        ("Unix milliseconds", "ms", "unix", 3e11, 5e12),
    ):
        if named and least <= low and high <= most and (unit != "D" or "dat" in plain(name)):
            raw.guess(f"The numbers in {name!r} are {meaning}", "time_format")
            counted: Any = {"unit": unit, "origin": origin}
            return pd.to_datetime(numbers, **counted).dt.as_unit("us")
    return numbers


def since_midnight(numbers: pd.Series, count: int, raw: RawTable, name: str) -> pd.Series:
    """When each of a day's ``count`` periods begins. Only hours short of 24 are a time of day."""
    if from_one := numbers.min() > 0 and (count != 24 or numbers.max() >= 24):
        raw.inform("hours", f"{name!r} counts the day's {count} periods, and 1 begins at midnight")
    return pd.to_timedelta((numbers - from_one) * (DAY // count), "us").dt.as_unit("us")
