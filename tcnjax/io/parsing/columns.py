"""Giving a raw table the columns ``unique_id``, ``ds``, ``y`` and typed covariates."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcnjax.config import KEYS, CovariateRoles, Reading, limits, names
from tcnjax.errors import InputError, listing
from tcnjax.io.parsing import roles
from tcnjax.io.parsing.extras import drop_row_numbers, drop_totals, drop_units, mask_missing
from tcnjax.io.parsing.numbers import (
    has_only_marks,
    is_code,
    numeric_share,
    to_availability,
    to_numbers,
)
from tcnjax.io.parsing.spread import join_times
from tcnjax.io.parsing.times import looks_like_dates, to_times
from tcnjax.io.parsing.wide import to_long
from tcnjax.io.parsing.zones import in_zone, refuse_skipped, settled
from tcnjax.io.raw import RawTable, as_text, distinct, is_text, plain

ONLY_SERIES = "series"
_ROWS = "number of rows"


@dataclass(frozen=True)
class Keys:
    """What the source called its id, time and target."""

    ids: tuple[str, ...]
    time: str
    target: str

    @property
    def names(self) -> list[str]:
        """All of them."""
        return [*self.ids, self.time, self.target]

    def ids_in(self, raw: RawTable) -> list[str]:
        """The id columns of ``raw``, if it has them all."""
        found = [name for name in map(raw.find, self.ids) if name]
        return found * (len(found) == len(self.ids))

    def are_in(self, raw: RawTable) -> bool:
        """Whether ``raw`` has these columns. A time that was joined may come in its parts."""
        time = raw.find(self.time) or all(map(raw.find, self.time.split(" + ")))
        return bool(time) and all(map(raw.find, (*self.ids, self.target)))


def _check_named(raw: RawTable, reading: Reading, earlier: Keys | None) -> None:
    """Refuse a key column that an option names and the table lacks.

    A table that was read before, or a later one of a model, may have it under its standard name.
    """
    renamed = [*raw.frame.attrs.get("source_columns", ()), *(earlier.names if earlier else ())]
    named = [("id", name) for name in reading.id_col or ()]
    if reading.layout in (None, "long"):  # a wide table has no column for these
        named += [("target", reading.target_col or ""), ("time", reading.time_col or "")]
    for role, name in named:
        if name and not raw.find(name) and plain(name) not in map(plain, (*renamed, *KEYS)):
            for part in re.split("[,+]", name) if role == "time" else [name]:
                raw.need(part, role)


def standardise(
    raw: RawTable, reading: Reading, covariates: CovariateRoles, earlier: Keys | None = None
) -> Keys:
    """Find the roles, and give ``raw`` the standard columns in place."""
    _check_named(raw, reading, earlier)
    claim(raw, covariates.future, "future")
    claim(raw, covariates.past, "past")
    claim(raw, covariates.static, "static")
    claim(raw, covariates.groups, "hierarchy")
    claim(raw, names(covariates.available), "availability")
    drop_units(raw)
    mask_missing(raw, reading)
    reading = join_times(raw, reading, covariates.all)
    chosen = (*(reading.id_col or ()), reading.time_col, reading.target_col, *covariates.all)
    drop_row_numbers(raw, [raw.find(name) for name in chosen if name])
    reading = to_long(raw, reading, covariates.all)
    for role in ("future", "past", "static", "available", "rivals"):
        claim(raw, names(getattr(covariates, role)), role, needed=True)
    claim(raw, covariates.level_columns, "hierarchy", needed=True)
    canonical = set(KEYS) <= set(raw.frame.columns)

    def given(name: str | None, role: str, usual: str) -> str | None:
        if name is None:
            return None
        return usual if canonical and not raw.find(name) else raw.need(name, role)

    time, target = given(reading.time_col, "time", "ds"), given(reading.target_col, "target", "y")
    ids = list(dict.fromkeys(str(given(name, "id", "unique_id")) for name in reading.id_col or ()))
    if reading.id_col is None and canonical:
        ids = [name for name in raw.frame.attrs.get("id_col", ()) if name in raw.frame]

    def free() -> list[str]:
        taken = (time, target, *ids, *covariates.all)
        return [column for column in raw.frame.columns if column not in taken]

    if earlier:
        time = time or raw.find(earlier.time)
        ids = ids or (earlier.ids_in(raw) if reading.id_col is None else [])
        target = target or raw.find(earlier.target)
    time = time or roles.find_time(raw, free())
    if raw.from_text and looks_like_dates(pd.Series([time], dtype="string"))[0]:
        raise InputError(
            f"The first row holds data ({time!r}). Add a header that names the columns."
        )
    drop_totals(raw, time)
    local = to_times(raw, time, reading)
    if reading.aggregate == "count" and not target:
        raw.frame, target = raw.frame.assign(**{_ROWS: 1.0}), _ROWS
    target = target or roles.find_target(raw, free(), reading.decimal)
    if not ids and reading.id_col is None and reading.aggregate:
        ids = roles.find_log_ids(raw, free(), covariates.labels)
    elif not ids and reading.id_col is None:
        ids = roles.find_ids(raw, free(), covariates, settled(local, reading.timezone))
    needed = [name for name in ids if name not in covariates.groups]
    unnamed = lend_ids(raw, needed, bool(reading.aggregate))
    if len({time, target, *ids}) < len(ids) + 2 or {time, target} & set(covariates.all):
        raise InputError("The id, time, target and covariates must be different columns.")
    if reading.aggregate == "count":  # so the target may be any column, such as an order number
        y = pd.Series(np.where(raw.frame[target].isna(), np.nan, 1.0))
    else:
        y = checked_numbers(raw, target, reading.decimal).astype("float64")
    series = series_ids(raw, ids, covariates.groups)
    times = in_zone(raw, local, reading.timezone, series)
    skipped = times.isna().to_numpy()
    refuse_skipped(raw, local, skipped & y.notna().to_numpy(), reading.timezone)
    parts = ids if len(ids) > 1 else [name for name in ids if name in covariates.all]
    others = [c for c in raw.frame.columns if c not in (time, target, *ids, *KEYS)]
    columns = {"unique_id": series, "ds": times, "y": y}
    columns |= {name: _label(raw, name) for name in parts}
    columns |= {name: covariate(raw, name, reading, covariates) for name in others}
    index = raw.frame.index
    raw.frame = pd.DataFrame({k: v.array for k, v in columns.items()}, index=index, copy=False)
    raw.other_times = pd.concat([raw.frame["ds"][unnamed & ~skipped], raw.other_times])
    raw.frame = raw.frame[~(skipped | unnamed)] if (skipped | unnamed).any() else raw.frame
    return Keys(tuple(ids), time, target)


def may_lack_id(is_log: bool, share: float) -> bool:
    """Whether this share of rows without an id is left out. More come from merged cells."""
    return share < (1 if is_log else 0.25)


def lend_ids(raw: RawTable, ids: Sequence[str], is_log: bool) -> np.ndarray:
    """Which rows have no id, such as tips. They borrow one until they are left out."""
    unnamed = np.zeros(len(raw.frame), bool)
    for name in ids:
        empty = _label(raw, name).isna().to_numpy()
        if empty.any() and may_lack_id(is_log, empty.mean()):
            unnamed |= empty
            lent = raw.frame[name].array.take(
                np.where(empty, empty.argmin(), np.arange(len(empty)))
            )
            raw.frame = raw.frame.assign(**{name: lent})
            raw.warn(
                "no_id",
                f"Left out {empty.sum():,} rows with no {name!r}, the first in "
                f"{raw.where(int(np.argmax(empty)))}.",
            )
    if unnamed.all():
        raise InputError(f"No row has all of the ids {listing(ids)}.")
    return unnamed


def claim(raw: RawTable, wanted: Sequence[str], role: str, *, needed: bool = False) -> None:
    """Rename the columns that match ``wanted`` to the spelling that the user gave."""
    found = {(raw.need(name, role) if needed else raw.find(name)): name for name in wanted}
    if found:
        raw.frame = raw.frame.rename(columns=found)


def checked_numbers(raw: RawTable, name: str, decimal: str | None) -> pd.Series:
    """Column ``name`` as finite numbers, or empty cells."""
    values = to_numbers(raw, name, decimal)
    if values.dtype.kind == "f":
        huge = np.abs(values.to_numpy()) > np.float64(limits.MAGNITUDE)
        if huge.any():
            row = int(np.argmax(huge))
            raise InputError(
                f"Column {name!r} has {values.iloc[row]} in {raw.where(row)}; values must be "
                f"finite and within ±{limits.MAGNITUDE:g}. Correct it, or leave the cell empty."
            )
    return values


def series_ids(raw: RawTable, ids: Sequence[str], groups: Sequence[str] = ()) -> pd.Series:
    """One id for each row. Several columns are joined; of these, ``groups`` may be empty."""
    if not ids:
        return pd.Series(ONLY_SERIES, index=raw.frame.index)
    labels = [_label(raw, name) for name in ids]
    for n, (name, label) in enumerate(zip(ids, labels, strict=True)):
        if label.isna().any() and name in groups and len(ids) > 1:  # a short branch of a hierarchy
            codes, values = pd.factorize(label)
            labels[n] = pd.Series([*as_text(values), ""]).take(codes)
        elif label.isna().any():
            where = raw.where(int(np.argmax(label.isna())))
            raise InputError(
                f"The id column {name!r} is empty in {where}. Fill or remove that row."
            )
    if len(ids) == 1:
        return labels[0]
    codes, combinations = pd.MultiIndex.from_arrays(labels).factorize()
    return pd.Series(list(map(joined_id, combinations))).take(codes)


def joined_id(parts: Iterable[object]) -> str:
    """Labels joined by ``/``. Any that they hold is escaped, so different labels stay apart."""
    return "/".join(str(part).replace("\\", "\\\\").replace("/", "\\/") for part in parts)


def _label(raw: RawTable, name: str) -> pd.Series:
    """Text from a file loses its padding. A column that mixes text and numbers becomes text."""
    column = raw.frame[name]
    mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
    if not mixed and not (raw.from_text and is_text(column)):
        return column
    codes, text = distinct(column)
    spaced = text.str.replace("\u00a0", " ")  # a pasted no-break space must not split a series
    values = pd.Series([*(label or None for label in text.mask(spaced.isin(text), spaced)), None])
    return values.take(codes)


def covariate(raw: RawTable, name: str, reading: Reading, covariates: CovariateRoles) -> pd.Series:
    """A column with no key role: numbers if a file spelt numbers, and labels otherwise."""
    column = raw.frame[name]
    if name == covariates.available:
        return to_availability(raw, name, reading.decimal)
    grouping = name in covariates.groups and name not in covariates.static
    if name in covariates.categorical or grouping or not (raw.from_text and is_text(column)):
        return _label(raw, name)
    share = numeric_share(column)
    if share > 0.8 and not (is_code(column) or has_only_marks(column) or plain(name) == "uniqueid"):
        try:
            return to_numbers(raw, name, reading.decimal)
        except InputError as error:
            if name in covariates.all:
                raise InputError(f"{error} If these are labels, pass categorical.") from error
    return _label(raw, name)
