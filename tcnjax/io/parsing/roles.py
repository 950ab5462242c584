"""Which column is the time, the target and the id, where only one reading is plausible."""

import re
from collections.abc import Collection, Sequence
from typing import NoReturn

import pandas as pd

from tcnjax.config import CovariateRoles
from tcnjax.errors import InputError, listing
from tcnjax.io.parsing.numbers import numeric_share, to_numbers
from tcnjax.io.parsing.times import date_share, spells_times
from tcnjax.io.raw import TARGET_NAMES, TIME_NAMES, RawTable, is_text, plain

# For each role, names in falling order of certainty.
_TARGET = (TARGET_NAMES[:1], TARGET_NAMES[1:2], TARGET_NAMES[2:])
_ID = (
    ("uniqueid",),
    ("id", "seriesid", "series", "seriesname"),
    ("item", "sku", "product", "part", "store", "shop", "name", "key", "article", "sensor",
     "meter", "site", "location", "region", "customer", "page"),
)  # fmt: skip


def _best_named(columns: Sequence[str], tiers: Sequence[Collection[str]]) -> list[str]:
    names = {column: plain(column) for column in columns}
    matches = ([column for column in columns if names[column] in tier] for tier in tiers)
    return next((found for found in matches if found), [])


def _refuse(raw: RawTable, role: str, option: str, usual: str, rivals: Sequence[str]) -> NoReturn:
    doubt = f"It could be {listing(rivals)}" if rivals else f"There is no {usual!r}"
    raise InputError(
        f"Cannot tell which column is the {role}. {doubt}; the columns are "
        f"{listing(raw.frame.columns, 20)}. Pass {option} (--{option.replace('_', '-')})."
        + raw.other_header
        * (role == "time" and not rivals)
    )


def _only(raw: RawTable, found: Sequence[str], role: str, option: str, usual: str) -> str:
    if len(found) != 1:
        _refuse(raw, role, option, usual, found)
    if found[0] != usual:
        raw.guess(f"The {role} is column {found[0]!r}", option)
    return found[0]


def time_candidates(raw: RawTable, free: Sequence[str]) -> list[str]:
    """Columns that hold dates, or else are named as a time."""
    if named := _best_named(free, TIME_NAMES[:1]):
        return named
    dated = [column for column in free[:30] if date_share(raw.frame[column]) > 0.5]
    found = _best_named(dated, TIME_NAMES[:2]) or dated or _best_named(free, TIME_NAMES)
    return found or [column for column in free[:30] if spells_times(raw.frame[column])]


def find_time(raw: RawTable, free: Sequence[str]) -> str:
    """The time column among ``free``."""
    return _only(raw, time_candidates(raw, free), "time", "time_col", "ds")


def named_targets(columns: Sequence[str]) -> list[str]:
    """Columns whose name says that they are the target."""
    return _best_named(columns, _TARGET)


def is_named_id(column: str) -> bool:
    """Whether a name is one that ids go by."""
    suffixed = re.search(r"([\W_](id|ID|Id|nbr|no|code|key)|[a-z](Id|ID))$", column)
    return bool(suffixed or _best_named([column], _ID))


def find_target(raw: RawTable, free: Sequence[str], decimal: str | None) -> str:
    """The target among ``free``: by its name, or as the only numbers that are not yes or no."""
    for name in _best_named(raw.nested, _TARGET[:2]) if not named_targets(free) else ():
        raw.need(name, "target")
    numeric = (c for c in free if not is_named_id(c) and numeric_share(raw.frame[c]) > 0.5)
    found = named_targets(free) or list(numeric)
    if len(found) == 1 and not named_targets(found):
        values = to_numbers(raw, found[0], decimal).dropna()
        found = [] if values.isin((0, 1)).all() else found
    return _only(raw, found, "target", "target_col", "y")


def find_log_ids(raw: RawTable, free: Sequence[str], static: Sequence[str]) -> list[str]:
    """The one column that can name the series of a log, in which times say nothing about that."""
    frame = raw.frame
    repeated = [c for c in (*free, *static) if frame[c].nunique() <= max(len(frame) / 2, 1)]
    labels = [
        c for c in free if c in repeated and is_text(frame[c]) and numeric_share(frame[c]) < 1
    ]
    found = _best_named(free, _ID[:1]) or [c for c in repeated if is_named_id(c)] or labels
    if len(found) > 1:
        _refuse(raw, "id", "id_col", "unique_id", found)
    what = f"Series are told apart by {listing(found)}" if found else "There is one series, no id"
    raw.guess(what, "id_col")
    return found


def find_ids(
    raw: RawTable, free: Sequence[str], covariates: CovariateRoles, times: pd.Series
) -> list[str]:
    """The columns that tell the series apart; none if the table is a single series.

    Rows whose time is still open do not count.
    """
    if exact := _best_named(free, _ID[:1]):
        return exact[:1]
    frame = raw.frame[times.notna().to_numpy()] if times.hasnans else raw.frame
    times = times.dropna()
    named = [column for column in (*free, *covariates.labels) if is_named_id(column)]
    labels = [c for c in free if is_text(frame[c]) and numeric_share(frame[c]) < 1]

    def separates(columns: Sequence[str]) -> bool:
        return not frame[list(columns)].assign(**{" time": times.array}).duplicated().any()

    if times.is_unique:
        found = _best_named(named, _ID) or named or [c for c in labels if frame[c].nunique() == 1]
        found = [c for c in found if frame[c].nunique() <= max(len(frame) / 2, 1) or c in named]
        found = found[:1]
    else:
        alone = [c for c in named if separates([c])] or [c for c in labels if separates([c])]
        found = _best_named(alone, _ID[:2]) or alone
        everything = list(dict.fromkeys([*named, *labels, *covariates.groups]))
        if len(found) > 1:
            _refuse(raw, "id", "id_col", "unique_id", found)
        if not found:
            together = (columns for columns in (named, everything) if separates(columns))
            found = next(together, [])
            for column in reversed(found):  # keep only the columns that are needed
                rest = [other for other in found if other != column]
                found = rest if separates(rest) else found
            if covariates.groups:  # an id then reads as a path: state/store/item
                found = [c for c in dict.fromkeys([*covariates.groups, *found]) if c in found]
        if not found and len(rivals := named or labels) == 1:
            found = rivals  # the rows that repeat are then named, or summed
        if not found and (everything or (free and times.duplicated().mean() > 0.05)):
            _refuse(raw, "id", "id_col", "unique_id", everything)
    what = f"Series are told apart by {listing(found)}" if found else "There is one series, no id"
    raw.guess(what, "id_col")
    return found
