"""Which rows of a large table belong together, and into which part they go."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from tcnjax.config import KEYS, Reading, filled
from tcnjax.data.description import on_ignored
from tcnjax.data.history import History
from tcnjax.data.later import id_columns, ids_of
from tcnjax.data.table import standardised
from tcnjax.errors import InputError, listing
from tcnjax.io.budget import for_cells
from tcnjax.io.parsing.columns import Keys, may_lack_id, series_ids
from tcnjax.io.parsing.extras import drop_row_numbers
from tcnjax.io.raw import RawTable, as_text
from tcnjax.notes import tell
from tcnjax.tables.request import Request

T = TypeVar("T")
Chosen = Bool[np.ndarray, " series"] | None


@dataclass(frozen=True)
class Layout:
    """What a table's first rows show."""

    blank: RawTable  # the columns to keep, with no row
    ids: tuple[str, ...]
    time: str | None = None  # if that is one column
    target: str | None = None  # likewise
    steps_per_row: float = 1  # more in a wide table

    @classmethod
    def of(cls, first: RawTable, request: Request) -> Self:
        """Where the ids are a guess, all columns are kept, since more rows may mend it."""
        (long, keys), reading = _standardised(first, request), request.reading
        ids = tuple(filter(None, map(first.find, keys.ids)))
        if not ids or len(ids) < len(keys.ids):
            raise InputError(
                "A table that is too large for memory is cut into parts by its id column, and its "
                f"first rows show none among {listing(first.frame.columns, 20)}. Pass id_col "
                "(--id-col), or save it with a row for each series and time."
            )
        blank, named = first.copy(), list(map(first.find, (*keys.names, *request.covariates.all)))
        drop_row_numbers(blank, named)
        if (request.like or reading.id_col or ids == KEYS[:1]) and first.find(keys.target):
            used = (*named, *map(first.find, keys.time.split(" + ")))
            spare = [c for c in long.frame.columns if c in blank.frame and c not in (*used, *KEYS)]
            blank.frame = blank.frame.drop(columns=spare)
            blank.notes += on_ignored(spare)
        steps = max(len(long.frame) / len(first.frame), 1)
        return cls(without_rows(blank), ids, first.find(keys.time), first.find(keys.target), steps)

    @classmethod
    def of_plan(cls, first: RawTable, keys: Keys, reading: Reading) -> Self | None:
        """None if it has no ids, since the plan then holds for every series."""
        ids = id_columns(first, keys, reading)
        return cls(without_rows(first), tuple(ids)) if ids else None

    def with_rows(self, frame: pd.DataFrame) -> RawTable:
        """Some of the table's rows."""
        return replace(self.blank.copy(), frame=frame, is_part=True)


def without_rows(raw: RawTable) -> RawTable:
    """A copy that holds no value, not even as a category."""
    frame = raw.frame.iloc[:0].copy()
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return replace(raw.copy(), frame=frame)


def _standardised(first: RawTable, request: Request) -> tuple[RawTable, Keys]:
    """The first rows may hold too few dates to show whether the day comes first, and too few
    numbers to show the decimal mark. Neither matters to the layout."""
    failures = []
    for decimal, dayfirst in product((None, "."), (None, True, False)):
        try:
            reading = filled(request.reading, Reading(dayfirst=dayfirst, decimal=decimal))  # type: ignore[arg-type]
            return standardised(first, reading, request.covariates, *request.known)
        except InputError as error:
            failures.append(error)
    raise failures[0]


@dataclass(frozen=True)
class Roster:
    """Each spelling of an id that a table has, with its series' name and part. Rows that have
    no id are in part -1."""

    labels: pd.DataFrame  # the id columns, indexed by the place of a row that has them
    rows: Int[np.ndarray, " series"]
    names: pd.Index
    parts: Int[np.ndarray, " series"]

    @classmethod
    def of(
        cls,
        request: Request,
        layout: Layout,
        labels: pd.DataFrame,
        rows: Int[np.ndarray, " series"],
    ) -> Self:
        """Runs of the sorted ids that fit the budget, both as rows and as forecasts."""
        named = labels.notna().all(axis=1).to_numpy()
        named = named | (
            not may_lack_id(bool(request.reading.aggregate), np.average(~named, weights=rows))
        )
        ids = series_ids(layout.with_rows(labels[named]), layout.ids)
        codes, distinct = pd.factorize(ids)
        order = np.argsort(np.asarray(distinct), kind="stable")
        sizes = np.bincount(codes, rows[named])[order]
        needs = np.maximum(
            request.bytes_for(sizes * layout.steps_per_row),
            for_cells(sizes * layout.blank.frame.shape[1]),
        )
        taken = needs / request.budget.part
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
        self, like: History, layout: Layout, labels: pd.DataFrame, rows: Int[np.ndarray, " series"]
    ) -> "Roster":
        """That of a plan, whose rows go to their series' part. New series go to the last."""
        own = labels.reset_index(drop=True)
        ids = ids_of(raw := layout.with_rows(own), list(layout.ids), like)
        tell(note for note in raw.notes if note.kind == "no_id")
        names = pd.Index(pd.Series(as_text(ids), raw.frame.index).reindex(own.index, fill_value=""))
        first = ~self.names.duplicated()
        found = self.names[first].get_indexer(names)
        parts = np.r_[self.parts[first], self.count - 1][found]
        return Roster(labels, rows, names, np.where(names == "", -1, parts))


class Parts(Protocol):
    """Where the rows are: on this machine's disk, on several hosts' disks, or in Spark."""

    @property
    def layout(self) -> Layout: ...

    @property
    def roster(self) -> Roster: ...

    def each(self, work: Callable[[RawTable], T], chosen: Chosen = None) -> Iterator[T]:
        """Do ``work`` on each part, or on its rows of the ``chosen`` series if it has any."""
