"""Series laid out step by step on their grid, still in the user's own units and labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import EllipsisType
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tcnjax.config import CovariateRoles, Reading
from tcnjax.data import ragged
from tcnjax.data.activity import Activity
from tcnjax.data.ragged import Sizes
from tcnjax.data.table import SourceInfo, Table, load_table
from tcnjax.errors import InputError, listing
from tcnjax.io.files import Source
from tcnjax.io.raw import as_text, positions
from tcnjax.times.grid import Grid

Column = np.ndarray | pd.Categorical
C = TypeVar("C", bound=Column)


@dataclass(frozen=True)
class History:
    """Series end to end. Each has ``lengths`` steps up to its last value and ``extents`` in all.

    The steps beyond a series' length hold only what is known ahead. ``labels`` has a row for
    each series: ``unique_id``, the columns that it was joined from, the static covariates, and the
    columns of the hierarchy.
    """

    grid: Grid
    covariates: CovariateRoles
    source: SourceInfo
    labels: pd.DataFrame
    anchors: Sizes
    first_ticks: Sizes
    lengths: Sizes
    extents: Sizes
    y: Float[np.ndarray, " rows"]
    present: Bool[np.ndarray, " rows"]
    columns: dict[str, Column]
    no_holidays_ahead: bool = False  # to forecast as if no holiday or event were to come
    is_part: bool = False  # of a larger table, so that nothing may be learned about an id
    log: pd.DataFrame | None = None  # the rows that the values were made of, for later updates
    table_activity: Activity | None = None  # of the whole table, if these are some of its series

    @classmethod
    def of(cls, table: Table, covariates: CovariateRoles) -> "History":
        """Spread a table's rows over its grid, from each series' first value on."""
        frame, ticks, firsts = table.frame, table.ticks, table.firsts
        y = frame["y"].to_numpy()
        seen, far = ~np.isnan(y), np.iinfo(np.int64).max
        first = np.minimum.reduceat(np.where(seen, ticks, far), firsts)
        last = np.maximum.reduceat(np.where(seen, ticks, -far), firsts)
        empty = first == far
        first[empty], last[empty] = ticks[firsts][empty], ticks[firsts][empty] - 1
        extents = np.maximum.reduceat(ticks, firsts) - first + 1
        source = None
        if extents.sum() != len(frame) or (first != ticks[firsts]).any():
            step = ticks - np.repeat(first, table.sizes)
            source = np.full(extents.sum(), -1, np.int32)
            rows = np.flatnonzero(step >= 0)
            source[(np.repeat(ragged.starts(extents), table.sizes) + step)[rows]] = rows
        labels = frame[["unique_id", *table.source.id_parts]].iloc[firsts].reset_index(drop=True)
        for name in covariates.labels:
            labels[name] = _static(table, name, name in covariates.groups)
        columns = {name: _take(as_column(frame[name]), source) for name in covariates.dynamic}
        present = np.ones(len(y), bool) if source is None else source >= 0
        return cls(
            table.grid, covariates, table.source, labels, table.anchors, first, last - first + 1,
            extents, _take(y, source), present, columns, log=table.log,
        )  # fmt: skip

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def names(self) -> list[str]:
        """Each series' id as text, which is how a model remembers it."""
        return as_text(self.labels["unique_id"])

    def ids(self, series: np.ndarray) -> np.ndarray:
        """The ``names`` of some series, which are given by position or by a mask."""
        return np.array(self.names)[series]

    def positions(self, names: Sequence[str] | pd.Index) -> Sizes:
        """Where each of these series is among its own; -1 for one that it lacks."""
        return pd.Index(self.names).get_indexer(pd.Index(names))

    @cached_property
    def offsets(self) -> Sizes:
        """Each series' first row."""
        return ragged.starts(self.extents)

    @property
    def keys(self) -> pd.DataFrame:
        """The labels that results show: ``unique_id`` and the columns that it was joined from."""
        return self.labels[list(dict.fromkeys(["unique_id", *self.source.id_parts]))]

    @cached_property
    def end(self) -> int:
        """The tick after the latest step of any series."""
        ends = self.first_ticks + self.lengths
        return int(ends[self.lengths > 0].max() if self.lengths.any() else ends.max())

    @property
    def scored(self) -> Bool[np.ndarray, " rows"]:
        """The rows that count in losses and metrics: those with a value, and available."""
        seen = ~np.isnan(self.y)
        if self.covariates.available is None:
            return seen
        return seen & (np.asarray(self.columns[self.covariates.available], float) != 0)

    def activity(self) -> Activity:
        """That of the whole table."""
        return self.table_activity or Activity.of(self.y, self.extents, self.first_ticks)

    def valued_lengths(self) -> Sizes:
        """Each series' steps up to its last value. ``lengths`` is more for one that was carried."""
        lengths = self.lengths.copy()
        last = self.y[(self.offsets + lengths - 1)[lengths > 0]]
        for series in np.flatnonzero(lengths)[np.isnan(last)]:
            seen = np.flatnonzero(~np.isnan(self.y[self.offsets[series] :][: lengths[series]]))
            lengths[series] = seen[-1] + 1 if len(seen) else 0
        return lengths

    def select(self, series: Sizes, extents: Sizes | None = None) -> Self:
        """Take the given series, each cut or padded with empty steps to its ``extents``."""
        extents = self.extents[series] if extents is None else extents
        owner, step = ragged.ranges(extents)
        inside = step < self.extents[series].astype(np.int32)[owner]
        source = np.where(inside, self.offsets[series].astype(np.int32)[owner] + step, -1)
        return replace(
            self,
            labels=self.labels.iloc[series].reset_index(drop=True),
            anchors=self.anchors[series],
            first_ticks=self.first_ticks[series],
            lengths=np.minimum(self.lengths[series], extents),
            extents=extents,
            **self.at_rows(source),
        )

    def at_rows(self, rows: Int[np.ndarray, " rows"]) -> dict[str, Any]:
        """The fields that have a value for each step, at these rows. -1 is an empty one."""
        return {
            "y": _take(self.y, rows),
            "present": (rows >= 0) & self.present[rows] if len(self.present) else rows >= 0,
            "columns": {name: _take(column, rows) for name, column in self.columns.items()},
        }

    def with_series(self, labels: pd.DataFrame, anchors: Sizes, first_ticks: Sizes) -> Self:
        """With further series that have no step yet. ``labels`` has the earlier ones' too."""
        none = np.zeros(len(anchors), np.int64)
        return replace(
            self,
            labels=labels,
            anchors=np.append(self.anchors, anchors),
            first_ticks=np.append(self.first_ticks, first_ticks),
            lengths=np.append(self.lengths, none),
            extents=np.append(self.extents, none),
        )

    def with_steps_ahead(self, steps: int) -> Self:
        """A copy in which each series goes on for so many steps after its last value."""
        return self.select(np.arange(len(self)), self.lengths + steps)

    def with_rows(self, rows: Int[np.ndarray, " rows"], extents: Sizes, dropped: Sizes) -> Self:
        """With only these rows. Each series has ``dropped`` so many steps before its last value."""
        return replace(
            self,
            first_ticks=self.first_ticks + dropped,
            lengths=self.lengths - dropped,
            extents=extents,
            y=self.y[rows],
            present=self.present[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
        )

    def latest(self, steps: int, ahead: int) -> Self:
        """Each series' last ``steps`` up to its last value, and at most so many ``ahead``."""
        cut = np.maximum(self.lengths - steps, 0)
        extents = np.minimum(self.extents, self.lengths + ahead) - cut
        rows = np.repeat(self.offsets + cut, extents) + ragged.ranges(extents)[1]
        return self.with_rows(rows, extents, cut)

    def emptied(self) -> Self:
        """With its grid and its columns, and no series."""
        empty = replace(self.select(np.arange(0)), log=None, table_activity=None)
        for name in empty.labels.select_dtypes("category"):
            empty.labels[name] = empty.labels[name].cat.remove_unused_categories()
        return empty

    def outline(self, names: pd.Index) -> Self:
        """With these series in place of its own, and no steps."""
        none = np.zeros(len(names), np.int64)
        sizes: Any = dict.fromkeys(("anchors", "first_ticks", "lengths", "extents"), none)
        return replace(
            self.emptied(), is_part=False, labels=pd.DataFrame({"unique_id": names}), **sizes
        )

    def with_roles(self, kinds: tuple[str, ...]) -> Self:
        """With only some ``kinds`` of covariate: static, past or future."""
        roles = self.covariates
        kept = {k: getattr(roles, k) * (k in kinds) for k in ("static", "past", "future")}
        labelled = tuple(name for name in roles.categorical if name in sum(kept.values(), ()))
        roles = replace(roles, **kept, categorical=labelled)
        return replace(self, covariates=roles, columns={n: self.columns[n] for n in roles.dynamic})

    def before(self, back: int | Sizes, ahead: int = 0) -> Self:
        """What was known ``back`` steps before each series' end, with ``ahead`` steps of future
        covariates. Series that had not begun by then are left out."""
        lengths = self.lengths - back
        series = np.flatnonzero((lengths > 0) | ((lengths == 0) & (ahead > 0)))
        lengths = lengths[series]
        return self.select(series, lengths + ahead).until(lengths)

    def until(self, lengths: Sizes) -> Self:
        """Empty, in place, all that is not known ahead from each series' step ``lengths`` on."""
        owner, step = ragged.ranges(self.extents)
        hidden = step >= lengths[owner]
        activity = self.table_activity if np.isnan(self.y[hidden]).all() else None
        self.y[hidden] = np.nan
        for name in set(self.columns) - set(self.covariates.future):
            self.columns[name][hidden] = np.nan
        return replace(self, lengths=lengths, table_activity=activity)

    def window(
        self, values: np.ndarray, begin: Sizes, size: int
    ) -> Float[np.ndarray, "series size"]:
        """``size`` steps of per-row ``values`` from step ``begin``; NaN outside a series."""
        step = begin[:, None] + np.arange(size)
        inside = (step >= 0) & (step < self.extents[:, None])
        rows = np.where(inside, self.offsets[:, None] + step, -1)
        return _take(values.astype(float, copy=False), rows)

    def times(self, series: Sizes | EllipsisType, steps: Sizes) -> pd.Index:
        """The times of ``steps`` within ``series``."""
        return self.grid.times(self.first_ticks[series] + steps, self.anchors[series])

    def times_ahead(self, series: Sizes | EllipsisType, leads: Any) -> pd.Index:
        """The times of ``leads``: 0 is the first to forecast, and -1 that of the last value."""
        return self.times(series, self.lengths[series] + leads)

    def find(self, ids: Any) -> Sizes | None:
        """The positions of one id or several; None for None."""
        if ids is None:
            return None
        wanted = pd.Index(as_text(pd.Index(ids if pd.api.types.is_list_like(ids) else [ids])))
        found = self.positions(wanted)
        if (found < 0).any() or not len(found):
            raise InputError(
                f"There is no series {listing(wanted[found < 0])}. The ids are "
                f"{listing(self.names)}."
            )
        return found

    def respelt(self, ids: pd.Series) -> pd.Series:
        """The ids of another table, with 7.0 as 7 where this history has it so."""
        codes, values = pd.factorize(ids)
        given = as_text(values)
        spelt = [
            self.names[n] if n >= 0 else own
            for n, own in zip(positions(self.names, given), given, strict=True)
        ]
        if spelt == given or len(set(spelt)) < len(spelt):
            return ids
        return pd.Series(spelt).take(codes).set_axis(ids.index)

    def values_ahead(self, source: Source, horizon: int) -> Float[np.ndarray, "series horizon"]:
        """The target of another table at the ``horizon`` steps after each series' end."""
        roles = CovariateRoles()
        other = History.of(load_table(source, Reading(), roles, self.grid), roles)
        found = other.positions(self.names)
        other = other.select(found, np.where(found < 0, 0, other.extents[found]))
        return other.window(other.y, self.first_ticks + self.lengths - other.first_ticks, horizon)

    def refuse(self, wrong: Bool[np.ndarray, " rows"], rule: str) -> None:
        """Raise an ``InputError`` that names the first ``wrong`` value, if there is one."""
        if wrong.any():
            row = np.array([np.argmax(wrong)])
            series = np.searchsorted(self.offsets, row, "right") - 1
            time = self.times(series, row - self.offsets[series]).astype(str)[0]
            name = self.names[series[0]]
            raise InputError(f"{rule}, but series {name!r} has {self.y[row[0]]:g} at {time}.")

    def to_frame(self) -> pd.DataFrame:
        """The long table that reads back as this history."""
        series, step = (index[self.present] for index in ragged.ranges(self.extents))
        frame = self.labels.take(series).reset_index(drop=True)
        frame.insert(1, "ds", self.times(series, step))
        frame.insert(2, "y", self.y[self.present])
        return frame.assign(**{name: values[self.present] for name, values in self.columns.items()})


def joined(parts: list[History]) -> History:
    """Histories of different series as one."""
    if len(parts) == 1:
        return parts[0]
    arrays = ("anchors", "first_ticks", "lengths", "extents", "y", "present")
    merged: Any = {name: np.concatenate([getattr(part, name) for part in parts]) for name in arrays}
    columns = pd.concat([pd.DataFrame(part.columns) for part in parts])
    merged["columns"] = {name: as_column(columns[name]) for name in columns.columns}
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    return replace(parts[0], labels=labels, **merged)


def as_column(values: pd.Series) -> Column:
    """Numbers as floats, and anything else as categories."""
    if not pd.api.types.is_numeric_dtype(values):
        return pd.Categorical(values)
    narrow = isinstance(values.dtype, np.dtype) and values.dtype.itemsize <= 2
    return values.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)


def _take(values: C, source: np.ndarray | None) -> C:
    """``values[source]``, empty where ``source`` is -1."""
    if source is None:
        return values
    if isinstance(values, pd.Categorical):
        return values.take(source, allow_fill=True)
    taken: Any = values[source] if len(values) else np.empty(source.shape)
    taken[source < 0] = np.nan
    return taken


def _static(table: Table, name: str, grouping: bool) -> pd.Series:
    """Each series' one value of column ``name``. Empty cells are passed over."""
    column = table.frame[name]
    codes = pd.factorize(column)[0].astype(np.int32)
    chosen = np.maximum.reduceat(codes, table.firsts)
    differs = (codes >= 0) & (codes != np.repeat(chosen, table.sizes))
    if differs.any():
        series = table.frame["unique_id"].iloc[int(np.argmax(differs))]
        kind, remedy = "static", "Name it as a future or past covariate."
        if grouping:
            kind, remedy = "grouping", "Give each series one label, or add the column to id_col."
        raise InputError(
            f"The {kind} column {name!r} changes within series {str(series)!r}. {remedy}"
        )
    known = np.where(codes >= 0, np.arange(len(codes), dtype=np.int32), 0)
    rows = np.maximum.reduceat(known, table.firsts)
    return column.iloc[np.maximum(rows, table.firsts)].reset_index(drop=True)
