"""What an order depends on besides demand: each item's stock, lead time and costs."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.config import Reading
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.origins import steps_at, times_in
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, listing
from tcnjax.io.files import Source, read_cells
from tcnjax.io.parsing import roles
from tcnjax.io.parsing.columns import checked_numbers, series_ids
from tcnjax.io.raw import RawTable, as_text, plain
from tcnjax.notes import Note, about, warning

Amounts = Float[np.ndarray, " series"]
_YES_OR_NO = {"": 0, "0": 0, "false": 0, "no": 0, "n": 0, "1": 1, "true": 1, "yes": 1, "y": 1}
_LONGEST = 1e6  # steps


@dataclass(frozen=True)
class Items:
    """A value for each series of a history. Costs and service levels are NaN where not given."""

    on_hand: Amounts
    lead_time: Sizes
    review: Sizes
    service_level: Amounts
    holding_cost: Amounts
    shortage_cost: Amounts
    pack: Amounts  # 0 where any amount can be ordered
    minimum: Amounts
    backorders: Bool[np.ndarray, " series"]

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return replace(self, **{name: values[rows] for name, values in vars(self).items()})

    def check_horizon(self, horizon: int, names: list[str]) -> None:
        """Refuse an item whose order has to last beyond the forecast."""
        reach = self.lead_time + self.review
        if (short := reach > horizon).any():
            raise InputError(
                f"The horizon of {horizon} is too short for {listing(np.array(names)[short], 5)}: "
                f"lead_time and review add up to as many as {reach.max()} steps. Fit with a "
                f"horizon of at least {reach.max()}."
            )


def open_items(
    items: Source, due: Source, encoding: str | None
) -> tuple[RawTable, RawTable | None]:
    """The cells of the two tables for orders."""
    read = partial(read_cells, reading=Reading(encoding=encoding))
    return read(items), None if due is None else read(due, may_be_empty=True)


def read_items(raw: RawTable, history: History) -> tuple[Items, list[Note]]:
    """The items in the order of ``history``, and a note on the columns that were not used.

    If ``history`` is a part of a table, the rows of other series are passed over.
    """
    raw, names = raw.copy(), np.array(history.names)
    known = [field.name for field in fields(Items)]
    ids, used = _ids(raw, history, "items", known)
    if (twice := ids.duplicated()).any():
        raise InputError(f"The items have more than one row for {listing(ids[twice].unique(), 5)}.")
    if ((rows := ids.get_indexer(pd.Index(names))) < 0).any():
        raise InputError(
            f"The items have no row for {listing(names[rows < 0], 5)}. Add one for each series "
            "of the forecast."
        )
    if not history.is_part:
        _series_of(ids, history, "items")

    def refuse(wrong: Bool[np.ndarray, " series"], name: str, rule: str) -> None:
        if wrong.any():
            value = column[name][wrong][0]
            given = "empty" if np.isnan(value) else f"{value:g}"
            raise InputError(f"The {name} of {listing(names[wrong], 5)} {rule}, but is {given}.")

    for name in ("on_hand", "lead_time"):
        raw.need(name, "items'")
    column = {name: _numbers(raw, name)[rows] for name in known if name != "backorders"}
    column["review"] = np.nan_to_num(column["review"], nan=1)
    waits = _yes_or_no(raw, "backorders")[rows]
    refuse(np.isnan(column["on_hand"]), "on_hand", "must be a number")
    refuse((column["on_hand"] < 0) & ~waits, "on_hand", "cannot be negative without backorders")
    for name, least in (("lead_time", 0), ("review", 1)):
        steps = column[name]
        whole = (steps >= least) & (steps < _LONGEST) & (steps == np.rint(steps))
        refuse(~whole, name, f"must be a whole number of steps, at least {least}")
        column[name] = steps.astype(int)
    level, holding, shortage = (column[name] for name in known[3:6])
    refuse((level <= 0) | (level >= 1), "service_level", "must lie between 0 and 1, such as 0.95")
    for name in ("holding_cost", "pack"):
        refuse(column[name] <= 0, name, "must be above 0")
    for name in ("shortage_cost", "minimum"):
        refuse(column[name] < 0, name, "cannot be negative")
    refuse(
        np.isnan(holding) & ~np.isnan(shortage), "holding_cost", "is needed with a shortage_cost"
    )
    refuse(
        np.isnan(shortage) & ~np.isnan(holding), "shortage_cost", "is needed with a holding_cost"
    )
    if (aimless := np.isnan(level) & np.isnan(holding)).any():
        raise InputError(
            f"Give {listing(names[aimless], 5)} a service_level, or a holding_cost and a "
            f"shortage_cost. The items' columns are {listing(raw.frame.columns, 20)}."
        )
    units = [not (history.y[own] % 1 > 0).any() for own in ragged.spans(history.extents)]
    column["pack"] = np.where(np.isnan(column["pack"]), units, column["pack"])
    column["minimum"] = np.nan_to_num(column["minimum"])
    spare = [name for name in raw.frame.columns if name not in (*used, *map(raw.find, known))]
    text = (
        f"Ignored the items' columns {listing(spare)}. Those with a meaning are "
        f"{listing(known, len(known))}."
    )
    return Items(**column, backorders=waits), [warning("ignored_item_columns", text)] * bool(spare)


def read_due(
    raw: RawTable | None, history: History, steps: int
) -> tuple[Float[np.ndarray, "series steps"], list[Note]]:
    """The stock that arrives at each of the ``steps`` after ``history``, and notes."""
    due = np.zeros((len(history), steps))
    if raw is None or (raw := raw.copy()).frame.empty:
        return due, []
    amount = raw.need("quantity", "due stock's")
    ids, used = _ids(raw, history, "due stock", [amount])
    if history.is_part:
        raw.frame, ids = raw.frame[own := ids.isin(history.names)], ids[ids.isin(history.names)]
        if not own.any():
            return due, []
    free = [name for name in raw.frame.columns if name not in (amount, *used)]
    time = raw.find("ds") or raw.find(history.source.keys.time) or roles.find_time(raw, free)
    series, quantity = _series_of(ids, history, "due stock"), _numbers(raw, amount)
    if (wrong := ~(quantity >= 0)).any():
        raise InputError(
            f"The quantity that is due for {ids[wrong][0]!r} "
            f"({raw.where(int(wrong.argmax()))}) must be a number of at least 0."
        )
    times = times_in(raw, time, history, Reading(dayfirst=history.source.dayfirst))
    step = steps_at(history, series, times) - history.lengths[series]
    np.add.at(due, (series[step < steps], step[step < steps].clip(0)), quantity[step < steps])
    return due, about(
        ids[(step < 0) & (quantity > 0)].unique(),
        "overdue",
        "Stock for $ids was due before the forecast begins, and is counted from its first step. "
        "If it is already in on_hand, remove it from due.",
    )


def read_numbers(raw: RawTable, history: History) -> pd.Series:
    """A table of ids and one column of numbers."""
    ids, used = _ids(raw, history, "table", [])
    if len(rest := [name for name in raw.frame.columns if name not in used]) != 1:
        raise InputError(f"Give the ids and one column of numbers, not {listing(raw.frame)}.")
    return pd.Series(_numbers(raw, rest[0]), ids)


def _ids(
    raw: RawTable, history: History, what: str, others: list[str]
) -> tuple[pd.Index, list[str]]:
    """Each row's id as text, and its columns: ``unique_id``, or those of the training table."""
    keys = history.source.keys.ids
    free = [name for name in raw.frame.columns if plain(name) not in map(plain, others)]
    choices: list[list[Any]] = [[raw.find("unique_id")], [raw.find(name) for name in keys]]
    choices += [named] if len(named := list(filter(roles.is_named_id, free))) == 1 else []
    columns = next((names for names in choices if names and all(names)), None)
    if columns is None and len(history) == 1:
        return pd.Index(history.names * len(raw.frame)), []
    if columns is None:
        raise InputError(
            f"Found no 'unique_id' in the {what}, whose columns are {listing(raw.frame, 20)}."
        )
    ids = as_text(series_ids(raw, columns, history.covariates.groups))
    return pd.Index(ids), [*columns, *filter(None, map(raw.find, keys))]


def _series_of(ids: pd.Index, history: History, what: str) -> Sizes:
    if ((series := history.positions(ids)) < 0).any():
        raise InputError(
            f"There is no forecast for {listing(ids[series < 0].unique(), 5)} of the {what}. "
            f"Correct the id, or remove its rows. The series are {listing(history.names, 5)}."
        )
    return series


def _numbers(raw: RawTable, name: str) -> Float[np.ndarray, " rows"]:
    if (found := raw.find(name)) is None:
        return np.full(len(raw.frame), np.nan)
    return checked_numbers(raw, found, None).to_numpy(float, na_value=np.nan)


def _yes_or_no(raw: RawTable, name: str) -> Bool[np.ndarray, " rows"]:
    if (found := raw.find(name)) is None:
        return np.zeros(len(raw.frame), bool)
    words = pd.Series(as_text(raw.frame[found])).str.strip().str.lower()
    if (answers := words.map(_YES_OR_NO)).hasnans:
        row = int(answers.isna().argmax())
        raise InputError(f"{name} must be yes or no, but is {words[row]!r} in {raw.where(row)}.")
    return answers.to_numpy(bool)


def check_items(
    items: RawTable, due: RawTable | None, series: History, horizon: int, all_needed: bool
) -> None:
    """Refuse what is wrong in the tables for orders, before any of the ``series`` is forecast."""
    if not all_needed:
        ids = _ids(items, series, "items", [field.name for field in fields(Items)])[0]
        series = series.select(np.unique(_series_of(ids, series, "items")))
    read_items(items, series)[0].check_horizon(horizon, series.names)
    read_due(due, series, 1)
