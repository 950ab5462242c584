"""A Sheet to a long frame with the columns ``unique_id``, ``ds``, ``y`` and typed covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcnjax import limits
from tcnjax.data import roles
from tcnjax.data.numbers import is_code, numeric_share, to_numbers
from tcnjax.data.sheet import Sheet, distinct, is_text, plain
from tcnjax.data.times import looks_like_dates, to_times
from tcnjax.data.wide import drop_footer, to_long
from tcnjax.errors import InputError, listing
from tcnjax.options import Reading, names

KEYS = ("unique_id", "ds", "y")
ONLY_SERIES = "series"


@dataclass(frozen=True)
class Covariates:
    """The columns that the user gave a role. ``available`` marks the rows that count."""

    future: tuple[str, ...] = ()
    past: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    available: str | None = None

    def __post_init__(self) -> None:
        for role in ("future", "past", "static", "categorical"):
            object.__setattr__(self, role, names(getattr(self, role)))
        every = self.future + self.past + self.static
        if twice := {name for name in every if every.count(name) > 1}:
            raise InputError(f"Column {listing(twice)} has two roles. Give it one.")
        if keys := set(self.all) & set(KEYS):
            raise InputError(f"{listing(keys)} is the id, time or target; it is not a covariate.")
        if loose := set(self.categorical) - set(every):
            raise InputError(
                f"Name the categorical {listing(loose)} as future, past or static too."
            )

    @property
    def dynamic(self) -> tuple[str, ...]:
        """The columns that have a value at each time."""
        return tuple(dict.fromkeys(self.future + self.past + names(self.available)))

    @property
    def all(self) -> tuple[str, ...]:
        """Every named column."""
        return self.dynamic + self.static


@dataclass(frozen=True)
class Keys:
    """What the source called its id, time and target."""

    ids: tuple[str, ...]
    time: str
    target: str


def standardise(sheet: Sheet, reading: Reading, covariates: Covariates) -> Keys:
    """Find the roles, and give ``sheet`` the standard columns in place."""
    claim(sheet, covariates.future, "future")
    claim(sheet, covariates.past, "past")
    claim(sheet, covariates.static, "static")
    claim(sheet, names(covariates.available), "availability")
    reading = to_long(sheet, reading, covariates.all)
    for role in ("future", "past", "static", "available"):
        claim(sheet, names(getattr(covariates, role)), role, needed=True)
    canonical = set(KEYS) <= set(sheet.frame.columns)

    def given(name: str | None, role: str, usual: str) -> str | None:
        if name is None:
            return None
        return usual if canonical and not sheet.find(name) else sheet.need(name, role)

    time, target = given(reading.time_col, "time", "ds"), given(reading.target_col, "target", "y")
    ids = list(dict.fromkeys(str(given(name, "id", "unique_id")) for name in reading.id_col or ()))
    if not ids and canonical:
        ids = [name for name in sheet.frame.attrs.get("id_col", ()) if name in sheet.frame]

    def free() -> list[str]:
        taken = (time, target, *ids, *covariates.all)
        return [column for column in sheet.frame.columns if column not in taken]

    time = time or roles.find_time(sheet, free())
    if sheet.from_text and looks_like_dates(pd.Series([time], dtype="string"))[0]:
        raise InputError(
            f"The first row holds data ({time!r}). Add a header that names the columns."
        )
    drop_footer(sheet, time)
    times = to_times(sheet, time, reading)
    target = target or roles.find_target(sheet, free(), reading.decimal)
    ids = ids or roles.find_ids(sheet, free(), covariates.static, times)
    if len({time, target, *ids}) < len(ids) + 2 or {time, target} & set(covariates.all):
        raise InputError("The id, time, target and covariates must be different columns.")
    y = checked_numbers(sheet, target, reading.decimal).astype("float64")
    parts = ids if len(ids) > 1 else [name for name in ids if name in covariates.all]
    others = [c for c in sheet.frame.columns if c not in (time, target, *ids, *KEYS)]
    columns = {"unique_id": series_ids(sheet, ids), "ds": times, "y": y}
    columns |= {name: _label(sheet, name) for name in parts}
    columns |= {name: covariate(sheet, name, reading, covariates) for name in others}
    index = sheet.frame.index
    sheet.frame = pd.DataFrame({k: v.array for k, v in columns.items()}, index=index, copy=False)
    return Keys(tuple(ids), time, target)


def claim(sheet: Sheet, wanted: Sequence[str], role: str, *, needed: bool = False) -> None:
    """Give columns the spelling that the user asked for them by."""
    found = {(sheet.need(name, role) if needed else sheet.find(name)): name for name in wanted}
    sheet.frame = sheet.frame.rename(columns=found)


def checked_numbers(sheet: Sheet, name: str, decimal: str | None) -> pd.Series:
    """Column ``name`` as finite numbers, or empty cells."""
    values = to_numbers(sheet, name, decimal)
    if values.dtype.kind == "f":
        huge = np.abs(values.to_numpy()) > np.float64(limits.MAGNITUDE)
        if huge.any():
            row = int(np.argmax(huge))
            raise InputError(
                f"Column {name!r} has {values.iloc[row]} in {sheet.where(row)}; values must be "
                f"finite and within ±{limits.MAGNITUDE:g}. Correct it, or leave the cell empty."
            )
    return values


def series_ids(sheet: Sheet, ids: Sequence[str]) -> pd.Series:
    """One id for each row. Several columns are joined by ``/``, escaping any that they hold."""
    if not ids:
        return pd.Series(ONLY_SERIES, index=sheet.frame.index)
    labels = [_label(sheet, name) for name in ids]
    for name, label in zip(ids, labels, strict=True):
        if label.isna().any():
            where = sheet.where(int(np.argmax(label.isna())))
            raise InputError(
                f"The id column {name!r} is empty in {where}. Fill or remove that row."
            )
    if len(ids) == 1:
        return labels[0]
    codes, combinations = pd.MultiIndex.from_arrays(labels).factorize()
    joined = [
        "/".join(str(part).replace("\\", "\\\\").replace("/", "\\/") for part in combination)
        for combination in combinations
    ]
    return pd.Series(joined).take(codes)


def _label(sheet: Sheet, name: str) -> pd.Series:
    """Text from a file loses its padding. A column that mixes text and numbers becomes text."""
    column = sheet.frame[name]
    mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
    if not mixed and not (sheet.from_text and is_text(column)):
        return column
    codes, text = distinct(column)
    spaced = text.str.replace("\u00a0", " ")  # a pasted no-break space must not split a series
    values = pd.Series([*(label or None for label in text.mask(spaced.isin(text), spaced)), None])
    return values.take(codes)


def covariate(sheet: Sheet, name: str, reading: Reading, covariates: Covariates) -> pd.Series:
    """A column with no key role: numbers if a file spelt numbers, and labels otherwise."""
    column = sheet.frame[name]
    if name in covariates.categorical or not (sheet.from_text and is_text(column)):
        return _label(sheet, name)
    share = numeric_share(column)
    if share > 0.8 and not is_code(column) and plain(name) != "uniqueid":
        try:
            return to_numbers(sheet, name, reading.decimal)
        except InputError as error:
            if name in covariates.all:
                raise InputError(f"{error} If these are labels, pass categorical.") from error
    return _label(sheet, name)
