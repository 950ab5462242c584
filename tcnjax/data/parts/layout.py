"""Which rows of a large table belong together, and into which part they go."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tcnjax.config import KEYS, CovariateRoles, Reading
from tcnjax.data.history import History
from tcnjax.data.io.raw import RawTable, as_text
from tcnjax.data.notes import on_ignored
from tcnjax.data.parsing.columns import Keys, series_ids
from tcnjax.data.parsing.extras import drop_row_numbers
from tcnjax.data.parsing.roles import is_named_id
from tcnjax.data.table import standardised
from tcnjax.errors import InputError, listing

T = TypeVar("T")
Chosen = Bool[np.ndarray, " series"] | None


@dataclass(frozen=True)
class Layout:
    """What a table's first rows show."""

    blank: RawTable  # the columns to keep, with no row
    ids: tuple[str, ...]
    time: str | None = None  # if that is one column
    steps_per_row: float = 1  # more in a wide table

    @classmethod
    def of(
        cls, first: RawTable, reading: Reading, covariates: CovariateRoles, like: History | None
    ) -> Self:
        """Where the ids are a guess, all columns are kept, since more rows may mend it."""
        long, keys = _standardised(first, reading, covariates, like)
        ids = tuple(filter(None, map(first.find, keys.ids)))
        if not ids or len(ids) < len(keys.ids):
            raise InputError(
                "A table that is too large for memory is cut into parts by its id column, and its "
                f"first rows show none among {listing(first.frame.columns, 20)}. Pass id_col "
                "(--id-col), or save it with a row for each series and time."
            )
        blank, named = first.copy(), list(map(first.find, (*keys.names, *covariates.all)))
        drop_row_numbers(blank, named)
        if (like or reading.id_col or ids == KEYS[:1]) and first.find(keys.target):
            used = (*named, *map(first.find, keys.time.split(" + ")))
            spare = [c for c in long.frame.columns if c in blank.frame and c not in (*used, *KEYS)]
            blank.frame = blank.frame.drop(columns=spare)
            blank.remarks += on_ignored(spare)
        steps = max(len(long.frame) / len(first.frame), 1)
        return cls(without_rows(blank), ids, first.find(keys.time), steps)

    @classmethod
    def of_plan(cls, first: RawTable, ids: tuple[str, ...]) -> Self | None:
        """By the table's ``ids``, or else the one column that is named as an id. None if there is
        none, since the plan then holds for every series."""
        named = [name for name in first.frame.columns if is_named_id(name)]
        for choice in ([*map(first.find, ids)], [first.find(KEYS[0])], named * (len(named) == 1)):
            if choice and all(choice):
                return cls(without_rows(first), tuple(map(str, choice)))
        return None

    def with_rows(self, frame: pd.DataFrame) -> RawTable:
        """Some of the table's rows."""
        return replace(self.blank.copy(), frame=frame, is_part=True)


def without_rows(raw: RawTable) -> RawTable:
    """A copy that holds no value, not even as a category."""
    frame = raw.frame.iloc[:0].copy()
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return replace(raw.copy(), frame=frame)


def _standardised(
    first: RawTable, reading: Reading, covariates: CovariateRoles, like: History | None
) -> tuple[RawTable, Keys]:
    """The first rows may hold too few dates to show whether the day comes first."""
    known = (None, None) if like is None else (like.grid, like.source.keys)
    try:
        return standardised(first, reading, covariates, *known)
    except InputError:
        for dayfirst in (True, False) if reading.dayfirst is None else ():
            with contextlib.suppress(InputError):
                return standardised(first, replace(reading, dayfirst=dayfirst), covariates, *known)
        raise


@dataclass(frozen=True)
class Roster:
    """Each spelling of an id that a table has, with its series' name and part. A log's rows that
    have no id are in part -1."""

    labels: pd.DataFrame  # the id columns, indexed by the place of a row that has them
    rows: Int[np.ndarray, " series"]
    names: pd.Index
    parts: Int[np.ndarray, " series"]

    @classmethod
    def of(
        cls,
        labels: pd.DataFrame,
        rows: Int[np.ndarray, " series"],
        layout: Layout,
        is_log: bool,
        shares: Callable[[np.ndarray], Float[np.ndarray, " series"]],
    ) -> Self:
        """Runs of the sorted ids. ``shares`` says how much of a part so many rows take."""
        named = labels.notna().all(axis=1).to_numpy() | (not is_log)
        ids = series_ids(layout.with_rows(labels[named]), layout.ids)
        codes, distinct = pd.factorize(ids)
        order = np.argsort(np.asarray(distinct), kind="stable")
        taken = shares(np.bincount(codes, rows[named])[order])
        own = np.empty(len(order), np.int32)
        own[order] = np.unique((np.cumsum(taken) - taken).astype(int), return_inverse=True)[1]
        parts, names = np.full(len(labels), -1, np.int32), np.full(len(labels), "", object)
        parts[named], names[named] = own[codes], as_text(ids)
        return cls(labels, rows, pd.Index(names), parts)

    @property
    def count(self) -> int:
        """The number of parts."""
        return int(self.parts.max()) + 1

    def beside(
        self, labels: pd.DataFrame, rows: Int[np.ndarray, " series"], layout: Layout, like: History
    ) -> "Roster":
        """That of a plan, whose rows go to their series' part. New series go to the last."""
        names = pd.Index(as_text(like.respelt(series_ids(layout.with_rows(labels), layout.ids))))
        first = ~self.names.duplicated()
        found = self.names[first].get_indexer(names)
        return Roster(labels, rows, names, np.append(self.parts[first], self.count - 1)[found])


class Parts(Protocol):
    """Where the rows are: on this machine's disk, or in Spark."""

    @property
    def layout(self) -> Layout: ...

    @property
    def roster(self) -> Roster: ...

    def each(self, work: Callable[[RawTable], T], chosen: Chosen = None) -> Iterator[T]:
        """Do ``work`` on each part, or on its rows of the ``chosen`` series if it has any."""
