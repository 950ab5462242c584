"""A time that is spread over several columns, or over a column and the header, made one column."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.errors import InputError, listing
from tcnjax.io.parsing import roles
from tcnjax.io.parsing.extras import drop_totals
from tcnjax.io.parsing.months import MONTH, MONTH_NUMBERS
from tcnjax.io.parsing.numbers import numeric_share
from tcnjax.io.parsing.times import (
    YEAR_NAMES,
    date_share,
    since_midnight,
    spells_times,
    starts_of,
    to_times,
)
from tcnjax.io.parsing.zones import settled
from tcnjax.io.raw import TIME_NAMES, RawTable, distinct, is_text, plain

_NAMES = {
    "year": YEAR_NAMES,
    "quarter": ("quarter", "qtr", "q", "quartal", "trimestre"),
    "month": (
        "month", "mon", "mo", "mnth", "monat", "mois", "mes", "mês", "mese", "maand", "miesiąc",
        "měsíc", "månad", "måned", "kuukausi", "月",
    ),
    "week": ("week", "wk", "kw", "cw", "woche", "semaine", "semana", "settimana", "weekofyear"),
    "period": ("period", "per", "periode", "periodo"),
    "day": ("day", "tag", "jour", "dia", "día", "giorno", "dag", "dayofmonth"),
    "hour": ("hour", "hr", "he", "hourending", "hourofday", "stunde", "heure", "hora", "ora", "hh"),
    "minute": ("minute", "min", "minuto"),
}  # fmt: skip
_PERIODS = (24, 48, 96, 144, 288)  # in a day
_YEAR = r"[12]\d{3}(\.0)?"
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"
_TIME_OF_DAY = r"\s*(0 days )?\d\d?:\d\d"


def join_times(raw: RawTable, reading: Reading, claimed: Collection[str]) -> Reading:
    """Join the parts of a time in place, and return the reading that then applies.

    ``claimed`` are the covariates, which stay as columns even where they are a part.
    """
    taken = {raw.find(name) for name in (*(reading.id_col or ()), reading.target_col) if name}
    if reading.layout != "long" and not reading.target_col and not reading.time_col:
        _melt_parts(raw, [c for c in raw.frame.columns if c not in taken and c not in claimed])
    free = [column for column in raw.frame.columns if column not in taken]
    given = reading.time_col and raw.find(reading.time_col)
    listed = [raw.find(name) for name in re.split("[,+]", reading.time_col or "")]
    if not given and reading.time_col:
        if not all(listed):
            return reading
        free = [name for name in listed if name]
    elif "ds" in raw.frame or len(free) > 200:
        return reading
    asked = bool(reading.time_col and not given)
    parts = _parts(raw, free, given or None, asked)
    if asked and len(parts) < len(free):
        raise InputError(
            f"Cannot join {listing(free)} into one time. The parts can be a date and a time of "
            "day; a year and its quarter, month, week or period; or a year, month, day, hour and "
            "minute, in that order."
        )
    if len(parts) < 2 or not (asked or _needs_parts(raw, parts, reading)):
        return reading
    name = " + ".join(parts.values())
    times = _joined(raw, parts, name, reading)
    dropped = [column for column in parts.values() if column not in claimed]
    raw.frame = raw.frame.drop(columns=dropped).assign(**{name: times.array})
    raw.guess(f"The time is joined from the columns {listing(parts.values())}", "time_col")
    return replace(reading, time_col=name, time_format=None)


def _needs_parts(raw: RawTable, parts: dict[str, str], reading: Reading) -> bool:
    """Not if the first part is time enough, as in a daily table that has the hour of each peak."""
    role, first = next(iter(parts.items()))
    grid = raw.known_grid(reading.freq)
    if grid is not None:
        return grid.unit == "clock" if role == "date" else grid.days < 365
    others = [column for column in raw.frame.columns[:30] if column not in parts.values()]
    ids = [found for name in reading.id_col or () if (found := raw.find(name))] or [
        c for c in others if roles.is_named_id(c) or numeric_share(raw.frame[c]) < 1
    ]
    ids = [c for c in ids if raw.frame[c].nunique() < len(raw.frame)]
    return bool(raw.frame.duplicated([first, *ids]).any())


def _role(column: str) -> str | None:
    name = re.sub(r"^(fiscal|calendar|iso|cal)(?=.)|(number|num|no|nr|name)$", "", plain(column))
    return next((role for role, names in _NAMES.items() if name in names), None)


def _sample(column: pd.Series) -> pd.Series:
    return distinct(column.iloc[:5000])[1].iloc[:200].str.lower()


def _mostly(column: pd.Series, pattern: str) -> bool:
    """Whether the values fit, but perhaps for the label of a total."""
    fits = starts_of(_sample(column)).str.fullmatch(pattern)
    return bool(fits.any() and fits.sum() >= max(len(fits) - 1, len(fits) / 2))


def _by_content(frame: pd.DataFrame, free: Sequence[str], asked: bool) -> dict[str, str]:
    """The parts whose names say nothing: a year, and the columns after it that roll over as a
    time's do. If the user ``asked`` for these columns, their order is enough."""
    others = [c for c in free[:30] if roles.is_named_id(c) or roles.named_targets([c])]
    years = [c for c in free[:30] if _role(c) in (None, "year") and c not in others]
    years = [column for column in years if _mostly(frame[column], _YEAR)]
    if not years:
        return dict(zip(("hour", "minute"), free[1:], strict=False)) if asked else {}
    year = years[0]
    later = free[-2::-1] if asked and year == free[-1] else free[free.index(year) + 1 :]
    found, rolls = (
        {"year": year},
        {2: "half", 4: "quarter", 12: "month", 13: "period", 52: "week", 53: "week"},
    )
    for column, role in zip(later, ("month", "day", "hour", "minute"), strict=False):
        cells = distinct(frame[column])[1].str.extract(r"^(\D{0,8})([\d.]+)$").dropna()
        numbers = pd.to_numeric(cells[1], errors="coerce").dropna()
        top = numbers.max() if len(numbers) else 0
        whole = len(numbers) >= top > 0 and numbers.is_unique and (numbers % 1 == 0).all()
        # Beside a header such as Year, an unknown one more likely names shops than months.
        nameless = _role(year) is None or re.fullmatch(r"column \d+", column)
        open_ = nameless and column not in others
        if role == "month" and not _mostly(frame[column], MONTH):
            role = rolls.get(top, "") if whole and frame[year].nunique() > 1 else ""
            role = (role or ("month" if top <= 12 else "week")) if asked else role * bool(open_)
        elif role != "month" and not asked:
            tops = {"day": (30, 31), "hour": (23, 24)}.get(role, ())
            role *= bool(open_ and whole and top in tops)
        if not (role := _role(column) or _role("".join(cells[0][:1])) or role):
            break
        found[role] = column
    return found if len(found) > 1 else {}


def _parts(raw: RawTable, free: Sequence[str], given: str | None, asked: bool) -> dict[str, str]:
    """The column of each part, from the largest to the smallest."""
    frame, named = raw.frame, {_role(column): column for column in reversed(free)}
    first = frame.iloc[:20, :30].astype(object).to_numpy().ravel()
    hinted = any(re.match(f"{_TIME_OF_DAY}|{_YEAR}$", str(cell)) for cell in first)
    if not (asked or hinted or {"year", "hour"} & set(named)):
        return {}
    dated = [given] if given else [c for c in free[:30] if date_share(frame[c]) > 0.5]
    dated = dated or [column for column in free[:30] if spells_times(frame[column])]
    timed = dated or set(map(plain, free)) & {*TIME_NAMES[0], *TIME_NAMES[1]}
    if asked or not timed:
        named = _by_content(frame, free, asked) | named
    if len(dated) > 1:
        dated = roles.time_candidates(raw, dated)
    parts = {}
    if len(dated) == 1 and _role(dated[0]) != "year":
        column = frame[dated[0]]
        has_clock = _sample(column).str.contains(r"[1-9]\d?:\d\d|:(?!00)\d\d|^\d{10}").any()
        if has_clock or not (date_share(column) or spells_times(column)):
            return {}
        parts["date"] = dated[0]
    elif "year" in named and not dated[1:] and _mostly(frame[named["year"]], _YEAR):
        parts["year"] = named["year"]
        if months := [c for c in free[:30] if is_text(frame[c]) and _mostly(frame[c], MONTH)]:
            named.setdefault("month", months[0])
        order = ("month", "day") if "day" in named and "month" in named else ()
        if order and _mostly(frame[named["day"]], r"\d\d?(\.0)?"):
            parts |= {role: named[role] for role in order}
        else:  # the finest of these
            role = next(
                (r for r in ("week", "month", "period", "quarter", "half") if r in named), None
            )
            fits = role and _mostly(frame[named[role]], rf"[a-z]{{0,7}} ?\d\d?(\.0)?|{MONTH}")
            return parts | {role: named[role]} if role and fits else {}
    else:
        return {}
    others = [c for c in free[:30] if c not in parts.values()]
    texts = [column for column in others if frame[column].dtype.kind not in "biufM"]
    clocks = [c for c in texts if _mostly(_clock_text(frame[c].iloc[:5000]), _CLOCK)]
    clocks = [
        c for c in clocks if _role(c) == "hour" or re.search("time|zeit|interval", plain(c))
    ] or clocks
    if len(clocks) == 1:
        return parts | {"clock": clocks[0]}
    if "hour" in named and _mostly(frame[named["hour"]], r"(he?)? ?\d{1,4}(\.0)?"):
        parts |= {role: named[role] for role in ("hour", "minute") if role in named}
    return parts


def _clock_text(column: pd.Series) -> pd.Series:
    return (
        column.astype("string").str.removeprefix("0 days ") if column.dtype.kind == "m" else column
    )


def _joined(raw: RawTable, parts: dict[str, str], name: str, reading: Reading) -> pd.Series:
    drop_totals(raw, next(iter(parts.values())))
    if "year" in parts and raw.from_text:  # a merged cell stands only beside the first month
        raw.frame = raw.frame.assign(**{parts["year"]: raw.frame[parts["year"]].ffill()})

    def numbers(role: str) -> pd.Series:
        codes, text = distinct(raw.frame[parts[role]])
        found = pd.to_numeric(text.str.extract(r"^\D{0,8}(\d{1,4})(?:\.0)?$")[0]).astype(float)
        if role == "month":
            found = found.fillna(text.str.lower().str.rstrip(".").map(MONTH_NUMBERS).astype(float))
        return pd.Series(checked(role, np.append(found, np.nan)[codes]).astype(np.int64))

    def checked(role: str, values: np.ndarray) -> np.ndarray:
        if (wrong := pd.isna(values)).any():
            row = int(np.argmax(wrong))
            raise InputError(
                f"The time column {parts[role]!r} has "
                f"{str(raw.frame[parts[role]].iloc[row])[:40]!r} in {raw.where(row)}, which does "
                "not read like the others. Correct it."
            )
        return values

    if "date" in parts:
        raw.within_days = raw.frame[list(parts.values())[1]].nunique() > 1
        times = to_times(raw, parts["date"], reading).reset_index(drop=True)
        if times.dtype.kind != "M":
            raise InputError(
                f"A time of day needs a date, but {parts['date']!r} holds other codes."
            )
    elif "day" in parts:
        times = pd.to_datetime(
            pd.DataFrame({r: numbers(r) for r in ("year", "month", "day")}), errors="coerce"
        )
        checked("day", times.to_numpy())
    else:
        role = list(parts)[1]
        codes, text = distinct(numbers("year") * 10_000 + numbers(role))
        spelt = text.str[:-4] + "-" + role[0] + text.str[-4:].str.removeprefix("00")
        return _read_as_column(raw, spelt.take(codes), name, reading)
    if "clock" in parts:
        codes, text = distinct(_clock_text(raw.frame[parts["clock"]]))
        checked("clock", np.where(codes < 0, np.nan, 0))
        days = _read_as_column(
            raw,
            ("1970-01-01 " + starts_of(text)).take(codes),
            parts["clock"],
            Reading(),
        )
        return times + (days.reset_index(drop=True) - np.datetime64(0, "us"))
    if "hour" not in parts:
        return times
    hours, minutes = numbers("hour"), numbers("minute") if "minute" in parts else 0
    if "minute" not in parts and (hours.max() < 100 or (hours % 100 > 60).any()):
        count = next((n for n in _PERIODS if hours.max() <= n + n // 24), _PERIODS[-1])
        if (grid := raw.known_grid(reading.freq)) and not (
            _role(parts["hour"]) == "hour" or reading.aggregate
        ):
            count = max(round(1 / grid.days), count) if grid.unit == "clock" else count
        if count > 24 or hours.max() > 24:  # they count on through a change of the clock
            times = settled(times, reading.timezone)
        return times + since_midnight(hours, count, raw, parts["hour"])
    hours, minutes = (hours, minutes) if "minute" in parts else divmod(hours, 100)  # as in 1330
    checked("hour", np.where((hours > 24) | (minutes > 60), np.nan, 0))
    return times + pd.to_timedelta(60 * hours + minutes, "min")


def _read_as_column(raw: RawTable, text: pd.Series, name: str, reading: Reading) -> pd.Series:
    """Read ``text``, which has a value for each row, as if it were a column called ``name``."""
    alone = replace(raw, frame=pd.DataFrame({name: text.array}, raw.frame.index))
    times = to_times(alone, name, replace(reading, time_format=None))
    raw.grid, raw.ends_at_24 = alone.grid, alone.ends_at_24
    return times


def _melt_parts(raw: RawTable, free: Sequence[str]) -> None:
    """Melt a table whose headers are one part of the time: months, quarters or hours beside a
    column of years or dates, or years beside a column of months."""
    frame = raw.frame
    if roles.named_targets(free) or len(free) > 400:
        return

    def headers(pattern: str, least: int) -> list[str]:
        starts = (re.sub(r" ?- ?\d\d?:\d\d$", "", name.lower()) for name in free)
        fits = [
            name for name, start in zip(free, starts, strict=True) if re.fullmatch(pattern, start)
        ]
        return fits if len(fits) >= least else []

    kinds = (
        ("month", headers(MONTH, 4), _YEAR),
        ("quarter", headers(r"(q|qtr|quarter) ?[1-4]", 4), _YEAR),
        ("time", headers(_CLOCK, 4), None),
        ("hour", headers(r"(h|he|hr|hour)[ _]?\d\d?", 24), None),
        ("year", headers(r"[12]\d{3}", 2), rf"{MONTH}|(q|qtr|quarter) ?[1-4]"),
    )
    for role, across, pattern in kinds:
        rest = [column for column in free if column not in across][:30] if across else []
        down = [
            c
            for c in rest
            if (_mostly(frame[c], pattern) if pattern else date_share(frame[c]) > 0.5)
        ]
        down = down or [
            c for c in rest if role == "year" and _role(c) in ("month", "week", "quarter")
        ]
        if down:
            break
    else:
        return
    drop_totals(raw, down[0])
    summaries = [
        c for c in rest if re.fullmatch(r"(grand)?total|sum|annual|ann|mean|average|avg", plain(c))
    ]
    labels = raw.frame.drop(columns=[*across, *summaries])
    if pattern and _role(down[0]) is None:
        part = (
            "year" if role != "year" else "month" if _mostly(frame[down[0]], MONTH) else "quarter"
        )
        labels = labels.rename(columns={down[0]: part})
    values = pd.concat([raw.frame[column] for column in across])
    melted = labels.iloc[np.tile(np.arange(len(labels)), len(across))]
    melted = melted.assign(**{role: np.repeat(across, len(labels)), "y": values.array})
    raw.frame = melted[values.notna().to_numpy()]
    raw.guess(f"The table is wide, with a column for each {role}", "layout")
    if summaries:
        raw.inform(
            "total_columns", f"Left out {listing(summaries)}, a total or mean of the other columns"
        )
