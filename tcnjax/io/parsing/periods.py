"""Period codes: a year with a number, such as 202053, 2020-53, 20191, 2023-P13 or 2001-02.

What the number counts is decided by its letter, an earlier table, ``freq``, the column's name, and
last by where the numbers roll over.
"""

import re

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.errors import InputError
from tcnjax.io.raw import RawTable
from tcnjax.times.grid import Grid

_CODE = r"^(?:fy ?)?((?:18|19|20|21)\d\d)([-/._ ]?)([a-z]{0,2}) ?(\d\d?)$"
_FISCAL = r"^(?:fy ?)?((?:18|19|20|21)\d\d)(?:[-/–](\d\d|\d{4}))?$"
_LETTERS = {"w": "week", "wk": "week", "kw": "week", "cw": "week", "m": "month", "q": "quarter"}
_LETTERS |= {"h": "half", "s": "half", "p": "period"}
_WORDS = {
    "week": r"week|woche|semaine|semana|settimana|\b(wk|kw|cw|yw|yyyyww)\b",
    "month": r"month|monat|\b(mois|mes|mese|maand|ym|yyyymm)\b",
    "quarter": r"quart|trimest|\b(qtr|q|yq)\b",
    "period": r"period|\bper\b",
}
_MONTHS = {"month": 1, "quarter": 3, "half": 6}


def unit_named(name: str) -> str | None:
    """Whether a column's name speaks of weeks, months, quarters or periods."""
    words = re.sub(r"[\W_]+", " ", name.casefold())
    return next((unit for unit, pattern in _WORDS.items() if re.search(pattern, words)), None)


def period_codes(text: pd.Series, raw: RawTable, name: str, reading: Reading) -> pd.Series | None:
    """The distinct values ``text`` as the first days of their periods, if they are period codes.

    Periods that no calendar has, such as thirteen in a year, stay codes, and ``raw.grid`` is set.
    """
    if not re.fullmatch(f"{_CODE}|{_FISCAL}", text.iloc[0].lower()) or (
        raw.grid and raw.grid.unit == "step" and not raw.grid.pattern
    ):
        return None
    text = text.str.lower()
    if (years := _fiscal_years(text)) is not None:
        raw.guess(f"The values of {name!r} are fiscal years, dated by their first", "time_format")
        return _months(years, 0)
    parts = text.str.extract(_CODE)
    if parts[0].isna().any() or parts[2].nunique() > 1 or parts[2][0] not in ("", *_LETTERS):
        return None
    year, number = (parts[n].astype(int).to_numpy() for n in (0, 3))
    letter, bare = parts[2][0], not (parts[1][0] or parts[2][0])
    said = _LETTERS.get(letter) or _unit_of(raw, reading) or unit_named(name)
    ends = pd.Series(number).groupby(year).max().to_numpy()
    last = int(ends[:-1].max()) if len(ends) > 1 and ends[:-1].max() == ends.max() else None
    short = bare and bool((text.str.len() == 5).any())
    unlike = number.min() < 1 or number.max() > 53 or (short and not said and last in (None, 9))
    if bare and unlike and said != "week":
        return None  # step numbers
    if raw.grid and raw.grid.unit == "step":
        return pd.Series(100 * year + number)
    unit = said if said not in (None, "period") else _unit_shown(said, number, last, short)
    if unit is None:
        raise InputError(
            f"The codes in {name!r}, such as {text.iloc[-1]!r}, could be weeks or other periods. "
            "Pass freq='W' (--freq W) for weeks, or time_format='step' for step numbers."
        )
    if unit == "period":
        count = last or max(int(number.max()), 13)
        raw.grid = Grid("step", pattern=(count,))
        raw.guess(f"The codes in {name!r} are a year and one of its {count} periods", "time_format")
        return pd.Series(100 * year + number)
    dates = (
        _weeks(year, number, raw) if unit == "week" else _months(year, (number - 1) * _MONTHS[unit])
    )
    wrong = dates.isna() | (number < 1) | (number * _MONTHS.get(unit, 0) > 12)
    if wrong.any():
        raise InputError(
            f"The time column {name!r} has {text[wrong].iloc[0]!r}, but that year has no such "
            f"{unit}, and the others read as a year and a {unit}. Correct it, or give dates."
        )
    if not letter and (bare or unit != "month"):
        raw.guess(f"The numbers in {name!r} are year and {unit}", "time_format")
    return dates


def _fiscal_years(text: pd.Series) -> np.ndarray | None:
    """The first years of 2001-02, 2002/2003 or FY2004."""
    parts = text.str.extract(_FISCAL)
    if parts[0].isna().any():
        return None
    years = parts[0].astype(int).to_numpy()
    if parts[1].isna().any():
        return years if text.str.startswith("fy").all() else None
    follows = (parts[1].astype(int).to_numpy() - years) % 100 == 1
    return years if follows.all() and (len(text) > 1 or int(parts[1][0]) > 12) else None


def _unit_of(raw: RawTable, reading: Reading) -> str | None:
    grid = raw.known_grid(reading.freq)
    if grid is None or (grid.unit == "step" and not grid.pattern):
        return None
    return {("day", 7): "week", ("month", 1): "month", ("step", 1): "period"}.get(
        (grid.unit, grid.count)
    )


def _unit_shown(said: str | None, number: np.ndarray, last: int | None, short: bool) -> str | None:
    """``last`` is the number after which a year was seen to roll over."""
    if last in (2, 4) and (short or said):
        return "half" if last == 2 else "quarter"
    if last == 13 or (said and last not in (None, 12, 52, 53)):
        return "period"
    if number.max() <= 12:
        return "quarter" if short and number.max() <= 4 else "month"
    if number.max() == 13:
        return said
    return "week" if last is None or last >= 50 else None


def _months(years: np.ndarray, months: np.ndarray | int) -> pd.Series:
    return pd.Series(
        ((years - 1970) * 12 + months).astype("datetime64[M]").astype("datetime64[us]")
    )


def _weeks(years: np.ndarray, weeks: np.ndarray, raw: RawTable) -> pd.Series:
    """The first day of each week; empty where the year has no such week.

    Week 1 holds 4 January. Weeks begin on Monday, as in ISO 8601, unless only another day gives the
    years their 53rd weeks. ``raw.grid`` then keeps that day for later tables.
    """
    fourth, found = _months(years, 0) + pd.Timedelta(days=3), []
    for early in (raw.grid and raw.grid.pattern) or range(7 if np.ptp(years) else 2):
        days = 7 * (weeks - 1) - (fourth.dt.day_of_week + early) % 7
        firsts = (fourth + pd.to_timedelta(days, "D")).dt.as_unit("us")
        found.append(firsts.where((firsts + pd.Timedelta(days=3)).dt.year == years))
        if not found[-1].hasnans and not (early and raw.grid):
            raw.grid = Grid("day", 7, pattern=(early,)) if early else raw.grid
            return found[-1]
    return found[0]
